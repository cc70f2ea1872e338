import dataclasses
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gfs_stream import Controller, Policy
from gfs_stream.engine.sampling import objective, select
from gfs_stream.engine.sampling.exchange import WORTH_WAKING
from gfs_stream.engine.sampling.pool import Pool
from gfs_stream.engine.sampling.rounds import HUGE
from gfs_stream.engine.sampling.sample_set import SampleSet
from gfs_stream.engine.sampling.sampler import Sampler
from gfs_stream.model.scan import LARGE
from tests.support import literal
from tests.support.models import arbitrary_model, paper_model, wave_model


def churn(count, epsilon, ticks, seed=0):
    rng = np.random.default_rng(seed)
    online = rng.random(count) < 0.8
    for _ in range(ticks):
        yield online
        online = online ^ (rng.random(count) < epsilon)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("most_exchanges", [0, 2, 50])
def test_paper_order_picks_the_sets_of_the_printed_algorithms(seed, most_exchanges):
    model, budget = paper_model(50, 6, seed), 5 + seed
    g = literal.shifted_filter(model.factor, model.mu)
    controller = Controller(model, Policy(budget, exchange="paper", max_exchanges=most_exchanges))
    chosen, improved = None, 0
    for tick, online in enumerate(churn(50, 0.1, 25, seed)):
        available = np.flatnonzero(online).tolist()
        if chosen is None:
            chosen, inverse = literal.gfs(g, budget, available)
        else:
            chosen, inverse = literal.gfs_ne(g, chosen, inverse, available, most_exchanges)
        controller.set_availability(np.arange(50), online)
        selection = controller.open_tick(tick)
        controller.report(selection.nodes, np.ones(budget))
        assert selection.nodes.tolist() == chosen
        improved += selection.improved
    assert (improved > 0) == (most_exchanges > 0)


def test_the_kept_inverse_survives_ten_thousand_exchanges_without_a_refactoring():
    model, rng = paper_model(300, 20), np.random.default_rng(0)
    sample = SampleSet(model, 50)
    sample.load(np.arange(50))
    for slot in rng.integers(50, size=10_000):
        sample.remove(slot)
        sample.add(slot, rng.choice(np.flatnonzero(~sample.contains)))
    fresh = np.linalg.inv(literal.shifted_filter(model.factor[sample.slots], model.mu))
    assert np.abs(sample.inverse - fresh).max() < 1e-8
    assert sample.objective == pytest.approx(
        literal.total_variance(model.factor, model.mu, sample.slots)
    )


def test_a_damaged_inverse_is_noticed_and_replaced():
    model, online = paper_model(), np.ones(60, bool)
    sampler = Sampler(model, 10)
    sampler.update(online)
    sampler.sample.inverse *= 1.001
    online[sampler.sample.nodes[0]] = False
    sampler.update(online)
    fresh = np.linalg.inv(literal.shifted_filter(model.factor[sampler.sample.slots], model.mu))
    assert sampler.sample.drift > 1e-4
    assert sampler.sample.inverse == pytest.approx(fresh)


@pytest.mark.parametrize("budget", [3, 6, 20])
def test_theorem_2_the_two_traces_differ_by_a_constant(budget):
    model = paper_model()
    nodes = select(model, budget)
    sample = SampleSet(model, budget)
    sample.load(nodes)
    rows = model.factor[nodes]
    small_trace = np.trace(np.linalg.inv(rows.T @ rows + model.mu * np.eye(6)))
    assert np.trace(sample.inverse) == pytest.approx(small_trace + (budget - 6) / model.mu)
    assert sample.objective == pytest.approx(model.mu * small_trace)


@given(st.integers(0, 1000), st.integers(1, 12), st.integers(1, 12))
def test_closed_form_scores_hold_for_any_factor(seed, width, size):
    model = arbitrary_model(16, width, seed)
    sample = SampleSet(model, size)
    pool = Pool(sample, np.ones(16, bool))
    for slot in range(size):
        pool.add(slot, slot)
    pool.remove(0)
    pool.add(0, 15)

    def gain(nodes):
        before, after = (
            literal.total_variance(model.factor, model.mu, s) for s in (sample.nodes, nodes)
        )
        return pytest.approx(before - after, rel=1e-6, abs=1e-7)

    assert pool.gains()[14] == gain([*sample.nodes, 14])
    assert pool.exchange_gains(size - 1)[14] == gain([*sample.nodes[:-1], 14])


def test_best_order_takes_the_best_pair_and_stops_when_none_is_worthwhile():
    model, online = arbitrary_model(30), np.ones(30, bool)

    def best_neighbour(nodes):
        pairs = itertools.product(nodes, set(range(30)) - nodes)
        return min((nodes - {j} | {k} for j, k in pairs), key=variance)

    def variance(nodes):
        return literal.total_variance(model.factor, model.mu, nodes)

    sampler = Sampler(model, 8, max_exchanges=1)
    sampler.load(np.arange(8))
    nodes = set(range(8))
    while sampler.update(online) == (0, 1):
        assert set(sampler.sample.nodes) == best_neighbour(nodes)
        nodes = best_neighbour(nodes)
    assert nodes != set(range(8))
    assert variance(best_neighbour(nodes)) > (1 - WORTH_WAKING) * variance(nodes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make_model", "budget"),
    [(lambda: paper_model(1000, 50), 150), (lambda: wave_model(3 * LARGE), 72)],
    ids=["the paper's settings", "a shortlist"],
)
def test_exchanges_stay_as_good_as_selecting_from_scratch(make_model, budget):
    model = make_model()
    sampler, ratios = Sampler(model, budget, max_exchanges=50), []
    for tick, online in enumerate(churn(len(model.ids), 0.02, 100)):
        sampler.update(online)
        nodes = sampler.sample.nodes
        assert len(set(nodes)) == budget and online[nodes].all()
        if tick % 5 == 4:
            ratios.append(
                objective(model, nodes) / objective(model, select(model, budget, online=online))
            )
    assert np.mean(ratios) <= 1.002


def test_a_shortlist_takes_a_unique_node_back_at_once_and_survives_a_regional_outage():
    model = wave_model(2 * LARGE)
    model.factor[:, -1] = np.arange(2 * LARGE) == 77  # a mode that only one node sees
    online = np.arange(2 * LARGE) != 77
    sampler = Sampler(model, 60, max_exchanges=50, include=[5])
    sampler.update(online)
    sampler.update(online)
    sampler.update(online := np.ones(2 * LARGE, bool))
    assert {5, 77} <= set(sampler.sample.nodes)

    sampler.update(online := model.factor[:, 1] > 0)
    scratch = select(model, 60, online=online, include=[5])
    assert online[sampler.sample.nodes].all()
    assert sampler.sample.objective <= 1.002 * objective(model, scratch)


@pytest.mark.slow
def test_a_huge_first_selection_is_as_good_as_algorithm_1_and_finds_what_one_node_sees():
    count = HUGE + 50_000
    model = dataclasses.replace(wave_model(count, 16), mu=16 / (5 * count))
    # A large group with a mode of its own hides node 77, with another, from the first round.
    model.factor[:, -2:] = 0
    model.factor[-30_000:, -2], model.factor[77, -1] = 0.01, 1
    online = np.arange(count) % 20 != 0
    exact = Sampler(model, 48, order="paper", include=[5, 20])
    exact.update(online)
    nodes = select(model, 48, online=online, include=[5, 20])
    assert len(set(nodes)) == 48 and online[nodes].all() and nodes[0] == 5 and 77 in nodes
    assert objective(model, nodes) <= 1.005 * exact.sample.objective
