import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import fractional_matrix_power
from scipy.sparse import block_diag, csr_array, eye_array

from gfs_stream import InputError, bandlimited_model, smooth_model
from gfs_stream.engine.sampling import select
from gfs_stream.model.graph import basis, basis_cache, factoring
from gfs_stream.model.graph.basis import lowest_modes
from tests.support.models import network_of, sensor_network


def adjacency(graph):
    return csr_array(nx.to_scipy_sparse_array(graph, dtype=float))


def in_parts(*sizes):
    parts = [
        sensor_network(size, size).weights if size > 1 else csr_array((1, 1)) for size in sizes
    ]
    return csr_array(block_diag(parts))


GRAPHS = {
    "small": lambda: sensor_network(50).weights,
    "sensor": lambda: sensor_network(700).weights,
    "in parts": lambda: in_parts(1, 400, 200, 2),
    "ring": lambda: adjacency(nx.cycle_graph(600)),
    "torus": lambda: adjacency(nx.grid_2d_graph(25, 25, periodic=True)),
    "star": lambda: adjacency(nx.star_graph(600)),
    "small star": lambda: adjacency(nx.star_graph(30)),
    "hypercube": lambda: adjacency(nx.hypercube_graph(9)),
    "copies": lambda: in_parts(*[60] * 9),
    "no edges": lambda: csr_array((500, 500)),
}


def plain_laplacian(weights, operator):
    graph = nx.from_scipy_sparse_array(weights)
    return (nx.laplacian_matrix if operator == "combinatorial" else nx.normalized_laplacian_matrix)(
        graph
    ).toarray()


@pytest.mark.slow
@pytest.mark.parametrize("operator", ["combinatorial", "normalised"])
@pytest.mark.parametrize("name", GRAPHS)
def test_modes_are_the_lowest_orthonormal_and_repeatable(name, operator):
    weights = GRAPHS[name]()
    matrix = plain_laplacian(weights, operator)
    values, vectors = lowest_modes(weights, 20, operator)
    assert values == pytest.approx(np.linalg.eigvalsh(matrix)[:20], abs=1e-8)
    assert np.abs(matrix @ vectors - vectors * values).max() < 1e-6
    assert np.abs(vectors.T @ vectors - np.eye(20)).max() < 1e-8
    assert np.array_equal(lowest_modes(weights, 20, operator).vectors, vectors)


@pytest.mark.parametrize("name", GRAPHS)
def test_a_large_graph_s_order_of_elimination_solves_the_same_system(name, monkeypatch):
    monkeypatch.setattr(factoring, "_FITS_THE_CACHE", 0)
    matrix = basis.laplacian(GRAPHS[name]())
    matrix += 1e-7 * eye_array(matrix.shape[0])
    solve = factoring.solver(matrix)
    columns = np.random.default_rng(0).standard_normal((matrix.shape[0], 3))
    assert np.abs(matrix @ solve(columns) - columns).max() < 1e-5
    assert np.abs(matrix @ solve(columns[:, 0]) - columns[:, 0]).max() < 1e-5


@given(st.integers(1, 40), st.floats(0, 0.3), st.integers(0, 1000))
def test_branch_by_branch_keeps_the_factors_and_finishes_each_branch(size, density, seed):
    matrix = basis.laplacian(adjacency(nx.gnp_random_graph(size, density, seed))) + eye_array(size)
    order = factoring._branch_by_branch(matrix)
    plain = np.linalg.cholesky(matrix.toarray())
    factor = np.linalg.cholesky(matrix[order][:, order].toarray())
    assert factor == pytest.approx(plain[np.ix_(order, order)])
    tree = nx.DiGraph(np.tril(factor, -1))
    for node in tree:
        branch = nx.descendants(tree, node)
        assert branch == set(range(node - len(branch), node))


def test_a_graph_far_from_planar_is_solved_without_factors(monkeypatch):
    weights = adjacency(nx.random_regular_graph(4, 600, seed=0))
    assert basis._would_fill_in(adjacency(nx.random_regular_graph(4, 10_000, seed=0)))
    assert not basis._would_fill_in(adjacency(nx.grid_2d_graph(100, 100)))
    monkeypatch.setattr(basis, "_would_fill_in", lambda _: True)
    monkeypatch.delattr(basis, "solver")
    expected = np.linalg.eigvalsh(plain_laplacian(weights, "combinatorial"))[:10]
    assert lowest_modes(weights, 10).eigenvalues == pytest.approx(expected, abs=1e-8)


def test_the_smooth_prior_is_a_power_of_the_shifted_laplacian_as_a_correlation():
    network = sensor_network(80)
    matrix = plain_laplacian(network.weights, "combinatorial")
    expected = fractional_matrix_power(
        matrix + 2 * np.linalg.eigvalsh(matrix)[1] * np.eye(80), -1.5
    )
    spreads = np.sqrt(np.diag(expected))
    factor = smooth_model(network, 10).factor
    assert factor @ factor.T == pytest.approx(expected / np.outer(spreads, spreads))


def test_every_part_of_a_disconnected_graph_is_sampled_and_none_dominates():
    model = smooth_model(network_of(in_parts(1, 60, 30)), 30)
    variances = np.sum(model.factor**2, axis=1)
    assert variances[0] == pytest.approx(variances[1:61].mean())
    assert set(np.digitize(select(model, 30), [1, 61])) == {0, 1, 2}


@pytest.mark.parametrize("weights", [csr_array((1, 1)), csr_array((5, 5)), in_parts(2, 1, 1)])
def test_tiny_networks_have_both_models(weights):
    network, count = network_of(weights), weights.shape[0]
    for model in smooth_model(network, 3), bandlimited_model(network, count):
        assert np.linalg.matrix_rank(model.factor) == count


def test_a_network_too_large_is_refused_with_the_estimate():
    with pytest.raises(InputError, match=r"needs about [\d,.]+ GiB"):
        lowest_modes(csr_array((2_000_000, 2_000_000)), 200_000)


def test_the_cache_is_keyed_by_its_inputs(tmp_path, monkeypatch):
    network = sensor_network(50)
    first = bandlimited_model(network, 5, cache=tmp_path)
    bandlimited_model(network, 6, cache=tmp_path)
    bandlimited_model(network, 5, cache=tmp_path, operator="normalised")
    bandlimited_model(network_of(2 * network.weights), 5, cache=tmp_path)
    smooth_model(network, 5, cache=tmp_path)
    assert len(list(tmp_path.iterdir())) == 5
    monkeypatch.delattr(basis_cache, "lowest_modes")
    assert np.array_equal(bandlimited_model(network, 5, cache=tmp_path).factor, first.factor)


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda data: data[:900], lambda data: data[:1500] + b"oops" + data[1504:]],
)
def test_a_damaged_cache_is_computed_again(tmp_path, damage):
    network = sensor_network(50)
    first = bandlimited_model(network, 5, cache=tmp_path)
    (file,) = tmp_path.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    second = bandlimited_model(network, 5, cache=tmp_path)
    assert np.array_equal(second.factor, first.factor)
    assert "damaged" in second.notes[0]
    assert "Read the basis" in bandlimited_model(network, 5, cache=tmp_path).notes[0]


def test_a_cache_that_cannot_be_written_is_only_a_note(tmp_path):
    (tmp_path / "file").touch()
    model = bandlimited_model(sensor_network(50), 5, cache=tmp_path / "file" / "cache")
    assert "could not be cached" in model.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["by_blocks", "by_arpack"])
def test_each_eigensolver_alone_agrees_with_lapack(monkeypatch, solver):
    weights = in_parts(900, 300, 1)
    monkeypatch.setattr(
        basis, "by_arpack" if solver == "by_blocks" else "by_blocks", lambda *_: None
    )
    values, vectors = np.linalg.eigh(plain_laplacian(weights, "combinatorial"))
    modes = lowest_modes(weights, 40)
    assert modes.eigenvalues == pytest.approx(values[:40], abs=1e-10)
    assert (
        np.abs(modes.vectors @ modes.vectors.T - vectors[:, :40] @ vectors[:, :40].T).max() < 1e-8
    )


@pytest.mark.slow
def test_samples_still_spread_out_with_very_many_nodes_a_mode():
    network = sensor_network(30_000)

    def weakest_mode(model):
        rows = model.factor[select(model, 18)]
        strengths = np.linalg.eigvalsh(rows.T @ rows)
        return strengths[0] / strengths.mean()

    assert weakest_mode(bandlimited_model(network, 6, mu=1 / 99)) < 0.05
    assert weakest_mode(bandlimited_model(network, 6)) > 0.2
