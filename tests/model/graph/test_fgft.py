import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csgraph, csr_array

from gfs_sim.world.graphs import generate
from gfs_stream.base.errors import InputError
from gfs_stream.model.graph.fgft import MAX_NODES, fgft_basis


def sensor_laplacian(node_count, seed=0):
    weights = generate("sensor", node_count, np.random.default_rng(seed)).weights
    return csr_array(csgraph.laplacian(weights))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(2, 40), st.integers(1, 300), st.integers(0, 99))
def test_any_truncation_is_orthogonal_and_reports_its_true_error(node_count, rotations, seed):
    laplacian = sensor_laplacian(node_count, seed)
    basis = fgft_basis(laplacian, node_count, rotations)
    vectors, dense = basis.vectors, laplacian.toarray()
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(node_count), atol=1e-12)
    np.testing.assert_allclose(basis.eigenvalues, np.diag(vectors.T @ dense @ vectors), atol=1e-12)
    assert np.all(np.diff(basis.eigenvalues) >= 0)
    residual = dense - vectors * basis.eigenvalues @ vectors.T
    assert basis.error == pytest.approx(np.linalg.norm(residual) / np.linalg.norm(dense), abs=1e-12)
    assert basis.rotations == rotations or basis.error < 1e-12


def test_one_rotation_removes_the_largest_entry():
    laplacian = sensor_laplacian(30)
    dense = laplacian.toarray()
    off_diagonal = dense - np.diag(np.diag(dense))
    left = np.sum(off_diagonal**2) - 2 * np.max(off_diagonal**2)
    assert fgft_basis(laplacian, 5, 1).error ** 2 == pytest.approx(left / np.sum(dense**2))


def test_enough_rotations_give_the_eigenvectors():
    laplacian = sensor_laplacian(40)
    eigenvalues, vectors = np.linalg.eigh(laplacian.toarray())
    basis = fgft_basis(laplacian, 6, 10**6)
    assert basis.rotations < 10**4
    assert basis.vectors.flags.c_contiguous
    np.testing.assert_allclose(basis.eigenvalues, eigenvalues[:6], atol=1e-12)
    np.testing.assert_allclose(np.abs(basis.vectors.T @ vectors[:, :6]), np.eye(6), atol=1e-9)


def test_the_default_is_six_n_log_n_rotations():
    assert fgft_basis(sensor_laplacian(100), 5).rotations == 2764


@pytest.mark.parametrize("unit", [2.0**-600, 2.0**600])
def test_the_unit_of_the_weights_does_not_matter(unit):
    laplacian = sensor_laplacian(30)
    plain, scaled = fgft_basis(laplacian, 4), fgft_basis(laplacian * unit, 4)
    np.testing.assert_allclose(scaled.vectors, plain.vectors, atol=1e-9)
    assert scaled.error == pytest.approx(plain.error)


@pytest.mark.parametrize(
    "graph",
    [
        nx.empty_graph(1),
        nx.empty_graph(5),
        nx.star_graph(19),
        nx.complete_graph(20),
        nx.disjoint_union(nx.cycle_graph(6), nx.path_graph(5)),
    ],
    ids=["one node", "no edges", "star", "complete", "two parts"],
)
def test_degenerate_graphs_converge(graph):
    laplacian = csr_array(nx.laplacian_matrix(graph))
    basis = fgft_basis(laplacian, len(graph), 10**5)
    np.testing.assert_allclose(
        basis.eigenvalues, np.linalg.eigvalsh(laplacian.toarray()), atol=1e-10
    )


@pytest.mark.parametrize(
    ("node_count", "bandwidth", "rotations", "cause"),
    [
        (MAX_NODES + 1, 5, None, "limited to 4,000 nodes"),
        (10, 0, None, "bandwidth"),
        (10, 11, None, "bandwidth"),
        (10, 5, 0, "rotations"),
    ],
)
def test_bad_sizes_are_refused(node_count, bandwidth, rotations, cause):
    with pytest.raises(InputError, match=cause):
        fgft_basis(csr_array((node_count, node_count)), bandwidth, rotations)
