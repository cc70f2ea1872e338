"""The backtest: what it may see, and what it measures."""

import functools

import numpy as np
import pytest
from scipy.sparse import csr_array

from gfs_sim.backtest.methods import InverseDistance
from gfs_sim.backtest.sweep import sweep
from gfs_sim.backtest.trial import METHODS, WITHOUT_MEMORY, Backtest, Settings
from gfs_stream.base.errors import InputError
from gfs_stream.network import Network, read_network, read_readings
from tests.support.histories import site

SITE = site(24)
VALUES = SITE.draw(120, gaps=0.05)


@functools.cache
def model():
    backtest = Backtest(SITE.readings(VALUES), SITE.network, Settings())
    backtest.prepare()
    return backtest.learned


def prepared(values=VALUES, **settings):
    """Every test has the same earlier rows, so one fit serves them all."""
    backtest = Backtest(SITE.readings(values), SITE.network, Settings(**settings))
    assert np.array_equal(backtest.history.values, VALUES[:60], equal_nan=True)
    backtest.learned = model()
    return backtest


def everything(steps):
    return [(nodes, field and field.values, field and field.std) for nodes, field, _ in steps]


@pytest.mark.slow
def test_only_the_earlier_rows_are_learned_from():
    backtest = Backtest(
        SITE.readings(np.vstack([VALUES[:60], -VALUES[60:]])), SITE.network, Settings()
    )
    backtest.prepare()
    np.testing.assert_array_equal(backtest.learned.factor, model().factor)


@pytest.mark.parametrize("method", WITHOUT_MEMORY)
def test_unsampled_cells_are_never_seen(method):
    steps = list(prepared(epsilon=0.05).steps(method, 6))
    poisoned = VALUES.copy()
    for row, (nodes, *_) in zip(poisoned[60:], steps, strict=True):
        row[np.setdiff1d(np.arange(24), nodes)] *= -1000
    again = prepared(poisoned, epsilon=0.05).steps(method, 6)
    np.testing.assert_equal(everything(again), everything(steps))


@pytest.mark.parametrize("method", WITHOUT_MEMORY)
def test_the_future_is_never_seen(method):
    changed = VALUES.copy()
    changed[80:] = 50 + SITE.draw(40, seed=1, gaps=0.5)
    first, second = (everything(prepared(v).steps(method, 6)) for v in (VALUES, changed))
    np.testing.assert_equal(first[:20], second[:20])
    assert not np.allclose(first[20][1], second[20][1])


@pytest.mark.slow
@pytest.mark.parametrize("method", [*WITHOUT_MEMORY, "turns-held"])
@pytest.mark.parametrize("budget", [2, 6, 23])
def test_outages_include_and_exclude_hold_in_every_tick(method, budget):
    backtest = prepared(include=("n3", "n4"), exclude=("n0", "n9"), epsilon=0.03)
    assert backtest.online.mean() < 0.8
    for (nodes, *_), online in zip(backtest.steps(method, budget), backtest.online, strict=True):
        allowed = set(np.flatnonzero(online)) - {0, 9}
        assert {3, 4} & allowed <= set(nodes) <= allowed
        assert len(set(nodes)) == len(nodes) == min(budget, len(allowed))


@pytest.mark.parametrize(("memory", "blind_ticks"), [(False, 1), (True, 0)])
def test_the_score_matches_a_plain_count(memory, blind_ticks):
    values = VALUES.copy()
    values[70] = np.nan
    backtest = prepared(values, epsilon=0.02, memory=memory)
    steps = list(backtest.steps("learned", 6))
    cells = [
        (field.values[node] - row[node], field.std[node])
        for (nodes, field, _), row in zip(steps, values[60:], strict=True)
        for node in range(24)
        if field is not None and node not in nodes and not np.isnan(row[node])
    ]
    errors, std = np.array(cells).T
    woken = sum(len(set(steps[t].nodes) - set(steps[t - 1].nodes)) for t in range(1, 60))
    score = backtest.score("learned", 6)
    assert (score.scored, score.blind_ticks, score.wakes) == (len(cells), blind_ticks, woken / 59)
    assert score.rmse == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert score.mae == pytest.approx(np.mean(np.abs(errors)))
    assert score.expected_rmse == pytest.approx(np.sqrt(np.mean(std**2)))
    assert score.coverage == pytest.approx(np.mean(np.abs(errors) < 1.959964 * std))
    fields = np.array([field.values if field else np.full(24, np.nan) for _, field, _ in steps])
    squares = (fields - values[60:]) ** 2
    turns = np.bincount(np.concatenate([nodes for nodes, *_ in steps]), minlength=24)
    cold = int(np.ceil(2 * 24 * 60 / turns.sum()))
    assert score.rmse_all == pytest.approx(np.sqrt(np.nanmean(squares)))
    assert score.worst == pytest.approx(np.sqrt(np.nanmax(squares)))
    assert score.steady_rmse_all == pytest.approx(np.sqrt(np.nanmean(squares[cold:])))
    assert (score.sent, score.measured) == (turns.sum(), turns.sum())
    assert score.duties == pytest.approx(turns / 60)


def test_nodes_take_turns_unless_memory_is_off_and_no_cap_is_set():
    def busiest(**settings):
        return prepared(**settings).score("learned", 6).busiest

    assert busiest() < 0.45
    assert busiest(memory=False, max_duty=0.3) < 0.45
    assert busiest(memory=False) > 0.9


def test_a_sentinel_is_rejected_when_sampled_and_not_scored_otherwise():
    values = VALUES.copy()
    values[100, :2] = -9999
    clean, spoiled = (prepared(v, include=("n0",), exclude=("n1",)) for v in (VALUES, values))
    score = spoiled.score("learned", 8)
    assert score.wild == pytest.approx(1 / (60 * 8))
    assert score.rmse == pytest.approx(clean.score("learned", 8).rmse, rel=0.05)


def test_inverse_distance_is_shepards_mean():
    nodes, readings = np.array([2, 5, 11]), np.array([1.0, 4.0, 9.0])
    points = SITE.network.positions.coordinates
    pull = 1 / ((points[0] - points[nodes]) ** 2).sum(axis=1)
    values = InverseDistance(SITE.network)(nodes, readings).values
    assert values[0] == pytest.approx(pull @ readings / pull.sum())
    np.testing.assert_allclose(values[nodes], readings)


def test_inverse_distance_follows_edges_when_there_are_no_positions():
    weights = np.zeros((4, 4))
    weights[0, 1], weights[1, 2] = 1, 0.5
    network = Network(tuple("abcd"), csr_array(weights + weights.T))
    values = InverseDistance(network)(np.array([0, 2]), np.array([10.0, 20.0])).values
    np.testing.assert_allclose(values, [10, (10 + 20 / 4) / 1.25, 20, 15])


@pytest.mark.parametrize("enough", [1, 5, 19])
def test_the_smallest_budget_meets_the_target_and_one_fewer_does_not(enough):
    backtest = prepared(methods=["learned"], memory=False, ticks=30)
    target = backtest.score("learned", enough).rmse
    method, budget = sweep(backtest, target_error=target).best
    assert backtest.score(method, budget).rmse <= target
    assert budget == 1 or backtest.score(method, budget - 1).rmse > target
    assert budget <= enough


def test_given_budgets_are_the_only_ones_tried():
    result = sweep(prepared(methods=["smooth"]), [9, 4], target_error=100)
    assert list(result.curves["smooth"]) == [4, 9]
    assert result.best == ("smooth", 4)


def test_with_nothing_to_learn_from_the_graph_models_still_run():
    backtest = Backtest(SITE.readings(VALUES), SITE.network, Settings(train=0))
    backtest.prepare()
    assert backtest.methods == list(METHODS[1:])
    assert backtest.score("random", 6).scored > 0
    assert backtest.score("turns-held", 6).rmse > 0
    with pytest.raises(InputError, match="cannot learn from the first 0 rows"):
        Backtest(SITE.readings(VALUES), None, Settings(train=0)).prepare()


def test_a_backtest_that_scored_nothing_is_an_error():
    values = VALUES.copy()
    values[60:][np.arange(60)[:, None] % 24 != np.arange(24)] = np.nan
    with pytest.raises(InputError, match=r"nothing could be scored.*--step"):
        sweep(prepared(values, ticks=30), [3])


@pytest.mark.parametrize("name", ["molene", "noaa_tmax"])
def test_on_real_networks_the_learned_model_leads_and_is_honest(real_data, name):
    network = read_network(real_data / name / "nodes.csv")
    readings = read_readings(real_data / name / "readings.csv")
    backtest = Backtest(readings, network, Settings(("learned", "random", "turns-held"), ticks=200))
    backtest.prepare()
    learned, random, held = (backtest.score(m, len(network.ids) // 4) for m in backtest.methods)
    assert learned.rmse < 0.9 * min(random.rmse, held.rmse)
    assert learned.busiest < 0.36
    assert 0.90 <= learned.coverage <= 0.98
    assert learned.wild < 0.01
