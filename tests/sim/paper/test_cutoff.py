import networkx as nx
import numpy as np
import pytest

from gfs_sim.paper import cutoff
from gfs_sim.paper.cutoff import SpectralProxy, good_initial_availability
from gfs_sim.world.availability import initial_availability
from gfs_sim.world.graphs import generate
from gfs_stream.base.types import Network
from tests.sim.paper.exact import lowest_proxy_mode, whole_weights


def network_of(graph):
    return Network(tuple(map(str, graph)), nx.to_scipy_sparse_array(graph, dtype=float))


@pytest.mark.parametrize("share", [0.1, 0.5, 0.8])
def test_the_cutoff_matches_exact_arithmetic(share):
    weights = whole_weights(40, 3)
    sampled = initial_availability(40, share, np.random.default_rng(0))
    expected, _ = lowest_proxy_mode(weights, sampled)
    assert SpectralProxy(weights).cutoff(sampled) == pytest.approx(expected, rel=1e-4)


def test_the_cutoff_is_zero_with_a_component_unsampled_and_infinite_with_nothing_unsampled():
    proxy = SpectralProxy(network_of(nx.disjoint_union(nx.path_graph(4), nx.path_graph(4))).weights)
    assert proxy.cutoff(np.arange(8) < 4) == 0
    assert proxy.cutoff(np.arange(8) < 5) > 0
    assert proxy.cutoff(np.arange(8) < 8) == np.inf


def test_the_first_draw_is_kept_exactly_when_it_beats_the_fifth_lowest_of_fifty():
    network = generate("sensor", 40, np.random.default_rng(0))
    proxy = SpectralProxy(network.weights)
    redrawn = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        first = initial_availability(40, 0.8, rng)
        others = np.random.default_rng(rng.integers(2**63))
        bound = sorted(proxy.cutoff(initial_availability(40, 0.8, others)) for _ in range(50))[4]
        online = good_initial_availability(network, 0.8, np.random.default_rng(seed))
        assert online.sum() == 32
        assert proxy.cutoff(online) > bound
        assert np.array_equal(online, first) == (proxy.cutoff(first) > bound)
        redrawn += not np.array_equal(online, first)
    assert 0 < redrawn < 15


@pytest.mark.parametrize("p0", [0, 0.5, 1])
@pytest.mark.parametrize(
    "graph",
    [
        nx.empty_graph(2),
        nx.empty_graph(40),
        nx.complete_graph(40),
        nx.disjoint_union(nx.cycle_graph(38), nx.empty_graph(2)),
    ],
    ids=["two nodes", "no edges", "complete", "strays"],
)
def test_awkward_graphs_and_shares_still_get_a_set(graph, p0):
    online = good_initial_availability(network_of(graph), p0, np.random.default_rng(0))
    assert online.sum() == p0 * len(graph)


@pytest.mark.parametrize(("node_count", "p0"), [(cutoff.MAX_TESTED_NODES + 1, 0.8), (1000, 0.4)])
def test_a_costly_test_is_skipped(node_count, p0, monkeypatch):
    monkeypatch.delattr(cutoff, "SpectralProxy")
    network = network_of(nx.path_graph(node_count))
    np.testing.assert_array_equal(
        good_initial_availability(network, p0, np.random.default_rng(0)),
        initial_availability(node_count, p0, np.random.default_rng(0)),
    )
