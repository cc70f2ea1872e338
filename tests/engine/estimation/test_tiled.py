"""The filter on tiles, against the dense one and against plain sums over its tiles."""

from dataclasses import replace

import numpy as np
import pytest

from gfs_stream import Controller, Policy
from gfs_stream.daemon.core.packing import pack, unpack
from gfs_stream.engine.estimation.combined import CombinedEstimator
from gfs_stream.engine.estimation.interface import ALL, Observations
from gfs_stream.engine.estimation.kalman import KalmanFilter
from gfs_stream.engine.estimation.smoother import smoothed
from gfs_stream.engine.estimation.tiled import TiledFilter
from gfs_stream.engine.live import LiveController
from gfs_stream.engine.offline.planning import make_plan
from gfs_stream.engine.scheduling.greedy import Candidates, ObjectiveTerm, pick
from tests.support.cities import in_tiles
from tests.support.moving import moving_model, play, recording_of

DENSE = moving_model(48)
TILED, OTHERWISE = in_tiles(DENSE, core=12, reach=6), in_tiles(DENSE, core=16, reach=4)
ROWS = recording_of(DENSE, 80)
EVERYONE = np.ones(48, bool)


def fed(estimator, rows):
    for tick, row in enumerate(rows):
        nodes = np.arange(tick % 4, 48, 4)
        estimator.predict(1)
        estimator.update(Observations(nodes, row[nodes]))
    return estimator.posterior()


def test_tiles_that_hold_every_node_choose_and_estimate_as_the_dense_filter_does():
    dense, tiled = (
        play(Controller(model, Policy(10)), ROWS[:20]) for model in (DENSE, in_tiles(DENSE, 12, 48))
    )
    np.testing.assert_array_equal(tiled.read, dense.read)
    np.testing.assert_allclose(tiled.errors, dense.errors, atol=1e-7)
    np.testing.assert_allclose(tiled.stds, dense.stds, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "policy", [Policy(12), Policy(target_error=0.3, learn=False)], ids=["budget", "target"]
)
def test_small_tiles_do_nearly_as_well(policy):
    dense, tiled = (play(Controller(model, policy), ROWS) for model in (DENSE, TILED))
    assert tiled.rmse() < 1.08 * dense.rmse()
    assert tiled.read.sum() < 1.08 * dense.read.sum()
    assert 0.92 < np.mean((np.abs(tiled.errors) < 1.96 * tiled.stds)[~tiled.read]) < 0.98


def test_a_gain_is_what_taking_the_node_removes_and_only_the_nodes_named_change():
    fed(estimator := TiledFilter(TILED), ROWS[:9])
    estimator.predict(1)
    forecast = estimator.forecast(EVERYONE)
    for node in 11, 12, 40, 0:
        gains, error = forecast.gains(), forecast.error
        changed = forecast.take(node)
        assert error - forecast.error == pytest.approx(gains[node], rel=1e-3)
        same = ~np.isin(np.arange(48), changed)
        assert same.any() and (forecast.gains()[same] == gains[same]).all()


class Wholesale:
    """A forecast that says that every gain has changed."""

    def __init__(self, forecast):
        self.forecast, self.gains = forecast, forecast.gains

    @property
    def error(self):
        return self.forecast.error

    def take(self, node):
        self.forecast.take(node)
        return ALL


@pytest.mark.parametrize("goals", [(None, None), (0.2, 0.5)])
def test_picking_from_the_changed_bids_alone_picks_the_same_nodes(goals):
    ids = (*DENSE.ids[:2:-1], "stranger")  # reordered, with three gone and one that no model knows
    rng, picks = np.random.default_rng(0), []
    candidates = Candidates(
        rng.random(46) < 0.9, 1 + rng.random(46), rng.random(46) / 10, rng.random(46) < 0.6
    )
    for wrap in Wholesale, lambda forecast: forecast:
        forecasts = (
            CombinedEstimator(model, ids, Policy(5)).forecast(np.ones(46, bool))
            for model in (TILED, OTHERWISE)
        )
        terms = [ObjectiveTerm(wrap(o), 46, goal) for o, goal in zip(forecasts, goals, strict=True)]
        picks.append(pick(terms, candidates, 2, 30)[0].tolist())
    assert picks[0] == picks[1] and len(set(picks[0])) == len(picks[0]) > 5


def test_a_reading_has_one_innovation_however_many_tiles_hold_it():
    fed(estimator := TiledFilter(TILED), ROWS[:12])
    nodes = np.arange(0, 48, 2)
    estimator.predict(1)
    innovations = estimator.update(Observations(nodes, np.where(nodes == 12, 500, ROWS[12, nodes])))
    assert sorted(innovations.nodes) == nodes.tolist()
    assert innovations.nodes[np.abs(innovations.residuals).argmax()] == 12
    assert np.abs(estimator.posterior().values - ROWS[12])[np.arange(48) != 12].max() < 2


def test_what_a_node_said_is_forgotten_in_every_tile():
    fields = []
    for offset in 0, 1.0:
        estimator, nodes = TiledFilter(TILED), np.arange(48)
        estimator.update(Observations(nodes, ROWS[0] + offset * (nodes == 12)))
        estimator.forget(np.array([12]))
        estimator.predict(1)
        fields.append(estimator.posterior().values)
    assert np.abs(fields[0] - fields[1]).max() < 0.03


def test_a_stored_snapshot_carries_on_exactly():
    first, second = LiveController(TILED, Policy(12)), LiveController(TILED, Policy(12))
    play(first, ROWS[:15])
    second.restore(unpack(pack(first.snapshot()), 2**30))
    runs = [play(controller, ROWS[15:25], first_tick=15) for controller in (first, second)]
    np.testing.assert_array_equal(runs[0].read, runs[1].read)
    np.testing.assert_allclose(runs[0].errors, runs[1].errors, atol=1e-9)


@pytest.mark.parametrize(("old", "new"), [(DENSE, TILED), (TILED, DENSE), (TILED, OTHERWISE)])
def test_a_belief_is_carried_between_forms(old, new):
    earlier, later = (
        KalmanFilter(model) if model is DENSE else TiledFilter(model) for model in (old, new)
    )
    before = fed(earlier, ROWS[:16])
    later.restore(earlier.snapshot(), None)
    after = later.posterior()
    unread = np.arange(48) % 4 != 3
    assert np.abs(after.values - before.values).max() < 0.3 < np.abs(DENSE.mean - ROWS[15]).mean()
    np.testing.assert_allclose(
        after.variances[unread] ** 0.5, before.variances[unread] ** 0.5, rtol=0.2
    )


def test_gaps_are_filled_nearly_as_by_the_dense_smoother():
    gaps, reports = np.random.default_rng(0).random((40, 48)) < 0.7, []
    table = np.where(gaps, np.nan, ROWS[:40])
    dense, tiled = (
        smoothed(DENSE, table),
        smoothed(TILED, table, None, lambda *r: reports.append(r)),
    )
    errors = [np.sqrt(np.mean((values - ROWS[:40])[gaps] ** 2)) for values, _ in (dense, tiled)]
    assert errors[1] < 1.05 * errors[0]
    assert tiled[1][gaps].mean() == pytest.approx(dense[1][gaps].mean(), rel=0.2)
    assert reports[-1] == (len(reports), len(reports))


@pytest.mark.slow
def test_plans_and_appointments_look_ahead_through_tiles():
    dense, tiled = (make_plan(model, Policy(12)).errors[-1] for model in (DENSE, TILED))
    assert tiled == pytest.approx(dense, rel=0.05)
    due = np.zeros(48, int)

    def sleepers(tick, selection):
        nodes = np.flatnonzero(due <= tick)
        due[nodes] = selection.next_reports[nodes]
        return nodes

    woken = play(Controller(TILED, policy := Policy(12)), ROWS[:50])
    asleep = play(Controller(TILED, replace(policy, control="ahead")), ROWS[:50], sleepers)
    assert asleep.read[10:].sum(axis=1).max() <= 12 and asleep.rmse() < 1.1 * woken.rmse()
