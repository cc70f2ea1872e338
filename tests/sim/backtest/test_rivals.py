"""The rivals, against the short scripts that they stand for."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gfs_sim.backtest.rivals import RIVALS, Rivals, last_values

NOBODY = np.empty(0, int)


def walk(seed, gaps=0.1, included=NOBODY, excluded=NOBODY):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(41, 7)).cumsum(axis=0)
    rows[1:][rng.random((40, 7)) < gaps] = np.nan
    return Rivals(rows[0], rows[1:], np.isfinite(rows[1:]), included, excluded)


@settings(max_examples=15)
@given(st.integers(0, 999), st.integers(1, 6), st.floats(0.1, 3), st.integers(1, 48))
def test_both_match_a_plain_script(seed, budget, threshold, heartbeat):
    rivals = walk(seed)
    queue, in_turns, on_change = list(range(7)), rivals.start.copy(), rivals.start.copy()
    turns = rivals.steps(rivals.in_turns(budget))
    changes = rivals.steps(rivals.on_change(threshold, heartbeat))
    ages = np.zeros(7)
    for row, turn, change in zip(rivals.readings, turns, changes, strict=True):
        for node in [node for node in queue if not np.isnan(row[node])][:budget]:
            in_turns[node] = row[node]
            queue.remove(node)
            queue.append(node)
        ages += 1
        moved = [
            node
            for node in range(7)
            if abs(row[node] - on_change[node]) > threshold
            or (ages[node] >= heartbeat and not np.isnan(row[node]))
        ]
        ages[moved] = 0
        on_change[moved] = row[moved]
        np.testing.assert_array_equal(turn.estimate.values, in_turns)
        np.testing.assert_array_equal(change.estimate.values, on_change)
        assert change.nodes.tolist() == moved


def test_send_on_change_fills_its_budget_and_measures_always():
    rivals = walk(0, gaps=0, included=np.array([1]), excluded=np.array([2]))
    score = rivals.score("send-on-change", rivals.within("send-on-change", 3))
    assert 0.95 * 120 <= score.sent <= 120
    assert (score.measured, score.duties[1:3]) == (6 * 40, (1, 0))


@pytest.mark.parametrize("rival", RIVALS)
def test_a_rival_is_tuned_to_just_hold_a_target(rival):
    rivals = walk(1)
    assert 0.9 < rivals.score(rival, rivals.sends(rival, rivals.tuned(rival, 1.0))).rmse_all <= 1.0


def test_they_start_from_the_last_plausible_readings():
    history = np.random.default_rng(0).normal(size=(30, 3))
    history[-1, 0], history[-1, 1], history[:, 2] = np.nan, -9999, np.nan
    np.testing.assert_array_equal(last_values(history), [*history[-2, :2], np.nan])
