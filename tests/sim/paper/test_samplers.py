"""Each sampler against its definition, evaluated afresh for every candidate."""

import numpy as np
import pytest
from scipy.sparse import block_diag, csgraph, csr_array

from gfs_sim.paper import samplers
from gfs_sim.paper.cutoff import SpectralProxy
from gfs_sim.world.graphs import generate
from gfs_stream.base.errors import InputError
from tests.sim.paper.exact import lowest_proxy_mode, whole_weights

NODES, BANDWIDTH, BUDGET = 60, 8, 20


@pytest.fixture(params=[("sensor", 0, 1.0), ("cube", 1, 0.7), ("community", 2, 0.8)], ids=str)
def case(request):
    family, seed, share = request.param
    rng = np.random.default_rng(seed)
    laplacian = csr_array(csgraph.laplacian(generate(family, NODES, rng).weights))
    return laplacian, *np.linalg.eigh(laplacian.toarray()), rng.random(NODES) < share


def assert_greedy(nodes, online, cost):
    assert len(set(nodes)) == BUDGET
    assert online[nodes].all()
    for count, node in enumerate(nodes):
        chosen = list(nodes[:count])
        least = min(cost([*chosen, other]) for other in set(np.flatnonzero(online)) - set(chosen))
        assert cost([*chosen, node]) == pytest.approx(least, rel=1e-10)


def test_e_optimal_maximises_the_smallest_singular_value(case):
    _, _, vectors, online = case
    basis = vectors[:, :BANDWIDTH]
    nodes = samplers.e_optimal(basis, BUDGET, online)
    assert_greedy(nodes, online, lambda rows: -np.linalg.svdvals(basis[rows]).min())


def test_mfn_minimises_the_norm_of_the_pseudo_inverse(case):
    _, _, vectors, online = case
    basis = vectors[:, :BANDWIDTH]
    nodes = samplers.mfn(basis, BUDGET, online)
    assert_greedy(nodes, online, lambda rows: np.sum(np.linalg.svdvals(basis[rows]) ** -2.0))


def test_mia_minimises_the_truncated_neumann_sum(case):
    laplacian, eigenvalues, _, online = case
    low_pass = samplers.chebyshev_low_pass(laplacian, eigenvalues[BANDWIDTH - 1])

    def neumann_trace(rows):
        step = np.eye(len(rows)) - low_pass[np.ix_(rows, rows)]
        return sum(np.trace(np.linalg.matrix_power(step, power)) for power in range(11))

    assert_greedy(samplers.mia(low_pass, BUDGET, online), online, neumann_trace)


def test_the_filter_is_the_order_25_chebyshev_fit_to_the_sigmoid(case):
    laplacian, eigenvalues, vectors, _ = case
    edge, top = eigenvalues[BANDWIDTH - 1], eigenvalues[-1]
    angles = np.pi * (np.arange(26) + 0.5) / 26
    sigmoid = (1 - np.tanh(15 * (top / 2 * (np.cos(angles) + 1) - edge))) / 2
    coefficients = np.cos(np.outer(np.arange(26), angles)) @ sigmoid / 13
    coefficients[0] /= 2
    places = np.arccos(np.clip(2 * eigenvalues / top - 1, -1, 1))
    response = np.cos(np.outer(places, np.arange(26))) @ coefficients
    np.testing.assert_allclose(
        samplers.chebyshev_low_pass(laplacian, edge), vectors * response @ vectors.T, atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "share"), [(0, 1.0), (1, 0.7)])
def test_spectral_proxies_follow_exact_arithmetic(seed, share):
    weights = whole_weights(40, seed)
    online = np.random.default_rng(seed).random(40) < share
    nodes = samplers.spectral_proxies(SpectralProxy(weights), 12, online)
    assert nodes[0] == np.flatnonzero(online)[0]
    for count in range(1, 12):
        _, signal = lowest_proxy_mode(weights, np.isin(np.arange(40), nodes[:count]))
        assert nodes[count] == np.argmax(np.abs(signal) * online)


def test_spectral_proxies_visit_every_component_first_and_can_take_every_node():
    weights = csr_array(block_diag([whole_weights(10, seed) for seed in range(3)]))
    nodes = samplers.spectral_proxies(SpectralProxy(weights), 30, np.ones(30, bool))
    assert sorted(nodes[:3] // 10) == [0, 1, 2]
    assert sorted(nodes) == list(range(30))


def test_random_nodes_are_distinct_online_and_uniform():
    online = np.arange(10) % 2 == 0
    rng = np.random.default_rng(0)
    draws = np.array([samplers.random_nodes(2, online, rng) for _ in range(2000)])
    assert np.all(draws[:, 0] != draws[:, 1])
    np.testing.assert_allclose(np.bincount(draws.ravel(), minlength=10), 800 * online, rtol=0.1)


def test_a_budget_above_the_online_nodes_is_refused():
    with pytest.raises(InputError, match="cannot sample 3 of 2 online nodes"):
        samplers.mfn(np.eye(3), 3, np.array([True, True, False]))
