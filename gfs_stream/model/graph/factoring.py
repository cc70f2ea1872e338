"""Solving with a sparse, symmetric, definite matrix.

Minimum degree eliminates nodes from all over the graph by turns, and SuperLU's symmetric mode keeps
that order, so on a large graph nearly every step misses the cache. Finishing each branch of the
elimination tree before the next gives the same factors, permuted, in much less time.
"""

import numpy as np
from scipy.sparse import csc_array, csr_array, tril
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import spilu, splu

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.model.graph.lanczos import Transform

_FITS_THE_CACHE = 30_000  # nodes
# Minimum degree without pivoting suits a definite matrix; the default fills in far more.
_ORDERING = "MMD_AT_PLUS_A"
_NO_PIVOTING = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}


def solver(matrix: csr_array) -> Transform:
    """Multiplication by the inverse of `matrix`."""
    if matrix.shape[0] <= _FITS_THE_CACHE:
        plain: Transform = splu(matrix.tocsc(), _ORDERING, **_NO_PIVOTING).solve
        return plain
    order = _by_least_degree(matrix.tocsc())
    order = order[_branch_by_branch(matrix[order][:, order])]
    back = np.argsort(order)
    # Narrow panels suit sparse factors. Above 20, either setting overruns a buffer in SuperLU.
    factors = splu(
        matrix[order][:, order].tocsc(), "NATURAL", relax=8, panel_size=4, **_NO_PIVOTING
    )

    def solve(columns: Floats) -> Floats:
        solved: Floats = factors.solve(columns.T.take(order, axis=-1).T)
        return solved.T.take(back, axis=-1).T

    return solve


def _by_least_degree(matrix: csc_array) -> Indices:
    """SciPy gives the ordering only with factors, so ask for ones that drop every entry."""
    factors = spilu(matrix, np.inf, 1, permc_spec=_ORDERING, relax=1, panel_size=1, **_NO_PIVOTING)
    return np.argsort(factors.perm_c)


def _branch_by_branch(matrix: csr_array) -> Indices:
    """A postorder of the elimination tree.

    A node is the parent of the latest node of each group of earlier ones that it touches. Those
    groups are the same in a spanning forest that prefers early edges, which has far fewer to visit.
    """
    size = matrix.shape[0]
    edges = tril(matrix, -1, format="coo")
    edges.data = edges.row.astype(float)
    forest = minimum_spanning_tree(edges).tocoo()
    earlier, later = np.minimum(forest.row, forest.col), np.maximum(forest.row, forest.col)
    by_time = np.argsort(later)
    # One more node stands above the roots of all the components.
    parents, latest, spans = [size] * size, list(range(size)), [1] * size
    for node, joining in zip(earlier[by_time].tolist(), later[by_time].tolist(), strict=True):
        while latest[node] != node:
            latest[node], node = joining, latest[node]
        parents[node] = latest[node] = joining
        spans[joining] += spans[node]
    # Each node comes last in its branch, whose places it hands out to its children from the end.
    places, ends = [0] * size, [0] * size + [size]
    for node in reversed(range(size)):
        places[node] = ends[node] = ends[parents[node]] - 1
        ends[parents[node]] -= spans[node]
    return np.argsort(places)
