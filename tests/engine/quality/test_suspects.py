"""Failing sensors are named, and what only looks like a fault is not."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from gfs_stream import Policy, Readings, fit_model
from gfs_stream.base.limits import LARGEST_READING
from gfs_stream.engine.estimation.interface import Marginals
from gfs_stream.engine.live import LiveController
from gfs_stream.engine.quality.monitor import FaultMonitor
from gfs_stream.engine.quality.peers import Peers
from gfs_stream.engine.snapshot import Move

COUNT, TICKS, START, NODE = 16, 400, 60, 5
IDS = tuple(f"room {node}" for node in range(COUNT))
EVERYONE = np.arange(COUNT)


def rooms(ticks, seed):
    """A daily cycle, weather that neighbours share, and a little noise."""
    rng, places = np.random.default_rng(seed), np.linspace(0, 1, COUNT)
    shapes = np.exp(-((places[:, None] - np.linspace(0, 1, 5)) ** 2) / 0.2)
    weather = np.zeros((ticks, 5))
    for tick in range(1, ticks):
        weather[tick] = 0.95 * weather[tick - 1] + rng.normal(0, 0.1, 5)
    days = 2 * np.sin(np.arange(ticks) * 2 * np.pi / 96)[:, None]
    return 20 + 3 * places + days + weather @ shapes.T + rng.normal(0, 0.05, (ticks, COUNT))


def fitted(table):
    return fit_model(Readings(IDS, tuple(map(str, range(len(table)))), table))


@pytest.fixture(scope="module")
def model():
    return fitted(rooms(400, seed=0))


def spoilt(fault, node=NODE, end=TICKS, table=None):
    table = rooms(TICKS, seed=1) if table is None else table
    span, ticks = table[START:end, node], np.arange(end - START)
    span[:] = {
        "stuck": span[0],
        "drifting": span + 0.03 * ticks,
        "offset": span + 3,
        "noisy": span + np.random.default_rng(2).normal(0, 1.5, len(span)),
    }[fault]
    return table


def watched(watch, table, ticks=None):
    """Each tick's suspicions, when nodes take turns of four and the field is exact."""
    found = []
    for tick in ticks or range(len(table)):
        watch.advance(1)
        nodes = EVERYONE[tick % 4 :: 4]
        watch.hear(nodes, table[tick, nodes])
        watch.update(nodes, table[tick], np.zeros(COUNT, bool))
        found.append(watch.suspicions)
    return found


def played(controller, table, first=0):
    asked, fields = [], []
    for tick, row in enumerate(table, first):
        asked.append(nodes := controller.open_tick(tick).nodes)
        controller.report(nodes, row[nodes])
        fields.append(controller.close_tick())
    return asked, fields


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["stuck", "drifting", "offset", "noisy"])
def test_a_fault_is_named_for_what_it_is_and_cleared_when_it_ends(model, fault):
    found = watched(FaultMonitor(IDS, model), spoilt(fault, end=230))
    assert not any(found[:START])
    assert set().union(*found) == {NODE}
    reason, ticks, *_ = found[229][NODE]
    assert reason == fault
    assert 229 - ticks == pytest.approx(START, abs=30 if fault == "drifting" else 10)
    assert not found[-1]


@pytest.mark.parametrize("fault", ["stuck", "noisy"])
def test_some_faults_show_with_no_model(fault):
    found = watched(FaultMonitor(IDS, None), spoilt(fault)[:200])
    assert set().union(*found) == {NODE}
    assert found[-1][NODE].reason == fault


def test_noise_as_small_as_the_weather_between_two_readings_is_found(model):
    table = rooms(TICKS, seed=1)
    table[START:, NODE] += np.random.default_rng(2).normal(0, 0.4, TICKS - START)
    suspects = watched(FaultMonitor(IDS, model), table)[-1]
    assert {node: why.reason for node, why in suspects.items()} == {NODE: "noisy"}


def test_a_sensor_that_was_dead_all_through_the_history_is_named():
    history, table = rooms(400, seed=0), rooms(250, seed=1)
    history[:, NODE] = table[:, NODE] = 21.0
    assert watched(FaultMonitor(IDS, fitted(history)), table)[-1][NODE].reason == "stuck"


def test_neighbours_that_fail_together_neither_hide_each_other_nor_frame_the_rest(model):
    table = spoilt("offset", 6, table=spoilt("offset", 5, table=spoilt("drifting", 4)))
    found = watched(FaultMonitor(IDS, model), table)
    assert set().union(*found) == found[-1].keys() == {4, 5, 6}


def test_a_refit_that_has_absorbed_a_drift_does_not_hide_it(model):
    table, watch = spoilt("drifting"), FaultMonitor(IDS, model)
    assert not any(watched(watch, table, range(130)))
    watch.adopt(fitted(table), TICKS)
    assert list(watched(watch, table, range(130, 230))[-1]) == [NODE]


def lookalikes():
    table, ticks = rooms(TICKS, seed=1), np.arange(TICKS)
    one, rng = EVERYONE == NODE, np.random.default_rng(3)
    yield "heat wave", table + np.clip((ticks[:, None] - START) / 10, 0, 15)
    yield "cold front", table - 10 * (ticks[:, None] > START)
    yield "meeting", table + 4 * one * ((ticks > START) & (ticks < START + 30))[:, None]
    plumes = np.resize([0, 0, 0, 0, 9, 90, 40, 9], TICKS // 4).repeat(4) * (ticks >= 128)
    yield "plumes", table + one * plumes[:, None]
    yield "coarse", np.round(table / 2) * 2
    yield "cached", np.where(one, table[ticks // 20 * 20], table)
    yield "still night", table[np.where((ticks > START) & (ticks < 300), START, ticks)].round(1)
    yield "full", np.where(one, np.minimum(table, 22), table)
    yield "showers", (rng.random(table.shape) < 0.03) * rng.integers(1, 6, table.shape) / 5
    yield "freezer", table - 40 * one


@pytest.mark.slow
@pytest.mark.parametrize(("name", "table"), list(lookalikes()), ids=list(dict(lookalikes())))
def test_what_only_looks_like_a_fault_is_not_named(model, name, table):
    assert not any(watched(FaultMonitor(IDS, None), table))
    if name not in ("showers", "freezer"):  # the model is of other things
        assert not any(watched(FaultMonitor(IDS, model), table))


def test_the_consensus_is_the_median_of_the_best_correlated_nodes_regressions(model):
    covariance = model.factor @ model.factor.T + model.mu * np.eye(COUNT)
    correlations = covariance[NODE] / np.sqrt(covariance.diagonal() * covariance[NODE, NODE])
    means, variances = model.mean, covariance.diagonal()
    if model.warp is not None:
        means, variances = model.warp.backward(means, variances)
    field, peers = rooms(50, seed=4)[-1], Peers(COUNT)
    opinions = means[NODE] + correlations * np.sqrt(variances[NODE] / variances) * (field - means)
    best = np.argsort(-correlations)[1:8]
    field[best[0]] = np.nan
    peers.learn(model, IDS, np.ones(COUNT, bool), trust=1)
    assert peers.consensus(np.array([NODE]), field[None], np.array([0]))[0] == pytest.approx(
        np.median(opinions[best[1:]])
    )


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.lists(st.floats(-LARGEST_READING, LARGEST_READING), min_size=1, max_size=5),
    st.integers(0, 9),
)
@example([0.0, 1.52262584846701e77, 0.0, 1.0], 0)
def test_any_readings_leave_finite_stand_ins_and_most_nodes_trusted(values, seed):
    table, watch = np.random.default_rng(seed).choice(values, (40, COUNT)), FaultMonitor(IDS, None)
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        assert max(map(len, watched(watch, table))) <= COUNT / 3
        assert np.isfinite(watch.stand_ins(EVERYONE, Marginals(table[-1], np.ones(COUNT)))).all()


def test_a_model_that_the_user_puts_in_clears_a_sensor_that_was_moved(model):
    table, before = spoilt("offset"), FaultMonitor(IDS, model)
    watched(before, table, range(200))
    for standard, suspects in (model, [NODE]), (fitted(table[START:]), []):
        after = FaultMonitor(IDS, standard)
        after.restore(before.snapshot(), Move(EVERYONE, EVERYONE))
        assert after.suspicions[NODE][:3] == before.suspicions[NODE][:3]
        assert list(watched(after, table, range(200, 240))[-1]) == suspects


@pytest.mark.slow
def test_a_replaced_suspect_is_estimated_from_the_others_and_asked_until_it_recovers(model):
    truth, table = rooms(TICKS, seed=1), spoilt("offset", end=250)
    policy = Policy(target_error=0.2, learn=False, replace_suspects=True)
    controller = LiveController(model, policy)
    played(controller, table[:150])
    # A reload that turns the nodes' order round.
    turned, node = LiveController(model, policy, ids=IDS[::-1]), COUNT - 1 - NODE
    turned.take_over(controller)
    asked, fields = played(turned, table[150:250, ::-1], 150)

    assert all(field.suspect.tolist() == [node] for field in fields)
    assert turned.status.quantities[""].suspects[node].reason == "offset"
    errors = np.array([field.values[node] for field in fields]) - truth[150:250, NODE]
    std = np.array([field.std[node] for field in fields])
    assert np.mean(np.abs(errors) < 2 * std) > 0.85 and std.max() < 1
    assert 8 <= sum(node in nodes for nodes in asked) <= 14
    assert np.mean([len(nodes) for nodes in asked]) < COUNT / 6
    assert not turned.silent.any() and turned.status.quantities[""].holds_target

    _, fields = played(turned, table[250:310, ::-1], 250)
    assert not len(fields[-1].suspect)
    assert fields[-1].values[node] == pytest.approx(truth[309, NODE], abs=0.5)


@pytest.mark.slow
def test_what_a_suspect_said_since_it_failed_is_not_learned(model):
    controller = LiveController(model, Policy(budget=4, learn=True))
    _, fields = played(controller, spoilt("stuck")[:200])
    assert fields[-1].suspect.tolist() == [NODE]
    logged = controller._quantities[0].learner.log.table()[:, NODE]
    assert np.isfinite(logged[: START - 10]).any() and np.isnan(logged[START + 8 :]).all()


def test_a_probe_that_sends_its_failure_code_is_a_suspect_and_not_silent(model):
    table, controller = rooms(100, seed=1), LiveController(model, Policy(budget=4))
    table[20:, NODE] = -127
    _, fields = played(controller, table)
    assert controller.status.quantities[""].suspects[NODE].reason == "implausible"
    assert not controller.silent.any()
    assert min(field.values.min() for field in fields) > 10


@pytest.mark.slow
def test_a_user_who_rejects_no_reading_is_told_of_a_suspect_but_still_gets_its_word(model):
    table = spoilt("offset")[:150]
    asked, fields = played(LiveController(model, Policy(budget=4, reject_wild=False)), table)
    last = max(tick for tick, nodes in enumerate(asked) if NODE in nodes)
    assert fields[last].suspect.tolist() == [NODE]
    assert fields[last].values[NODE] == pytest.approx(table[last, NODE], abs=1)


@pytest.mark.parametrize("lasts", [False, True])
def test_a_surprise_is_checked_before_it_is_believed(model, lasts):
    table, controller = rooms(32, seed=1), LiveController(model, Policy(budget=4))
    played(controller, table[:30])
    nodes = controller.open_tick(30).nodes
    node = int(nodes[0])
    table[30 : 31 + lasts, node] += 30
    controller.report(nodes, table[30, nodes])
    field = controller.close_tick()
    assert field.wild.tolist() == [node] and field.values[node] < 30
    assert table[30, node] - field.values[node] < 1.96 * field.std[node]

    (asked,), (field,) = played(controller, table[31:], 31)
    assert node in asked
    assert field.values[node] == pytest.approx(table[31, node], abs=0.5)
    assert not len(field.suspect)
