"""`fit` learns how a field moves, and the model file keeps it."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from gfs_stream import InputError, Readings, fit_model, load_model, save_model
from gfs_stream.base.clock import clock_of
from tests.support.moving import moving_model, recording_of

TRUE = moving_model(8, noise=0.01)
ROWS = recording_of(TRUE, 1500)


def history(steps, values=None):
    start = datetime(2025, 1, 1)
    times = tuple((start + timedelta(minutes=5 * int(step))).isoformat() for step in steps)
    return Readings(TRUE.ids, times, ROWS[steps] if values is None else values)


def change_variance(dynamics, lag):
    moved = 2 * (dynamics.modes**2 @ (1 - dynamics.persistence**lag) + dynamics.noise)
    return moved.mean()


@pytest.mark.parametrize("stretch", [1500, 4], ids=["whole", "four rows in every thirty"])
def test_the_changes_are_learned_and_a_gap_is_not_a_step(stretch, tmp_path):
    steps = np.flatnonzero(np.arange(1500) % 30 < stretch)
    save_model(fit_model(history(steps)), tmp_path / "m")
    dynamics = load_model(tmp_path / "m").dynamics
    assert dynamics.step == 300
    for lag in 1, 3, 8:
        expected = change_variance(TRUE.dynamics, lag)
        assert change_variance(dynamics, lag) == pytest.approx(expected, rel=0.3)


def test_a_short_history_does_without_and_says_so():
    model = fit_model(history(np.arange(12)))
    assert model.dynamics is None
    assert any("no memory" in note for note in model.notes)


def test_sensors_that_are_never_seen_together_are_refused():
    alone = np.where(np.arange(400)[:, None] % 8 == np.arange(8), ROWS[:400], np.nan)
    with pytest.raises(InputError, match=r"almost never seen together.*--step"):
        fit_model(history(np.arange(400), alone))


@pytest.mark.parametrize(
    ("times", "step", "ticks"),
    [
        (["2025-01-01", "2025-01-02", "2025-01-03", "2025-01-06"], 86400, [0, 1, 2, 5]),
        (["2025-10-26T02:00:00+02:00", "2025-10-26T02:00:00+01:00"], 3600, [0, 1]),
        (["2025-01-01", "2025-02-01", "2025-03-01", "2025-04-01"], 31 * 86400, [0, 1, 2, 3]),
        (["10", "20", "50"], None, [0, 1, 4]),
        (["23:00", "00:00", "01:00"], None, [0, 1, 2]),
        (["7"], None, [0]),
    ],
)
def test_the_clock_behind_the_times(times, step, ticks):
    clock = clock_of(times)
    assert (clock.step, clock.ticks.tolist()) == (step, ticks)
