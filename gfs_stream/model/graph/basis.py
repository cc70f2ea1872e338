"""A graph's Laplacian and its lowest eigenvectors.

The null space is known from the components, so the eigensolver works only on what is orthogonal
to it. Every random start is seeded: the same graph always gives the same basis.
"""

import contextlib
import math
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array, diags_array, eye_array
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import ArpackError

from gfs_stream.base.arrays import Floats
from gfs_stream.base.errors import InputError
from gfs_stream.base.machine import one_blas_thread, require_memory
from gfs_stream.model.graph.factoring import solver
from gfs_stream.model.graph.lanczos import by_arpack, by_blocks, most_vectors

Operator: TypeAlias = Literal["combinatorial", "normalised"]

_ALWAYS_DENSE = 400
_SHIFT = 1e-7  # of the mean degree: enough to make the Laplacian definite, too little to slow us


class Modes(NamedTuple):
    """Eigenvalues in rising order, and their orthonormal eigenvectors as the columns."""

    eigenvalues: Floats
    vectors: Floats


def laplacian(weights: csr_array, operator: Operator = "combinatorial") -> csr_array:
    """D − W, or that scaled by D^-½ on both sides. An isolated node has a zero row in both."""
    if operator not in ("combinatorial", "normalised"):
        raise InputError(f"operator must be combinatorial or normalised, not {operator!r}")
    degrees = weights.sum(axis=1).astype(float)
    matrix = diags_array(degrees) - weights
    if operator == "normalised":
        scaling = diags_array(1 / np.sqrt(np.where(degrees > 0, degrees, 1)))
        matrix = scaling @ matrix @ scaling
    return csr_array(matrix)


def lowest_modes(
    weights: csr_array,
    count: int,
    operator: Operator = "combinatorial",
    most_components: int | None = None,
) -> Modes:
    """The `count` lowest modes. The first are one per component, the largest component first.

    `most_components` limits those, so that a graph in many parts keeps some modes that vary.
    """
    node_count = weights.shape[0]
    require_memory(_peak_bytes(node_count, count), f"a basis of {count:,} × {node_count:,}")
    null = _null_space(weights, operator)
    flat_count = min(null.shape[1], count, most_components or count)
    varying_count = min(count - flat_count, node_count - null.shape[1])
    flat_count = count - varying_count

    eigenvalues, vectors = np.zeros(count), np.empty((node_count, count))
    if varying_count:
        matrix = laplacian(weights, operator)
        scale = matrix.diagonal().mean()
        solve = _dense_modes if _suits_dense(node_count, count) else _sparse_modes
        with one_blas_thread():  # its threads spin, and crawl on a busy machine
            values, vectors[:, flat_count:] = solve(matrix / scale, null, varying_count)
        eigenvalues[flat_count:] = np.maximum(values, 0) * scale
    vectors[:, :flat_count] = null[:, :flat_count].toarray()
    return Modes(eigenvalues, vectors)


def _suits_dense(node_count: int, count: int) -> bool:
    """Whether an N×N matrix is tiny, or not much larger than the result."""
    return node_count <= max(_ALWAYS_DENSE, 8 * count)


def _peak_bytes(node_count: int, count: int) -> int:
    if _suits_dense(node_count, count):
        return 8 * 5 * node_count**2
    # The Lanczos vectors, the result, and a planar graph's LU factors.
    return 8 * node_count * (most_vectors(count) + count + 150)


def _null_space(weights: csr_array, operator: Operator) -> csr_array:
    _, component = connected_components(weights > 0, directed=False)
    rank = np.argsort(np.argsort(-np.bincount(component), kind="stable"))[component]
    mass = np.ones(len(rank))
    if operator == "normalised":
        degrees = weights.sum(axis=1)
        mass = np.where(degrees > 0, degrees, 1.0)
    entries = np.sqrt(mass / np.bincount(rank, mass)[rank])
    return csr_array((entries, (np.arange(len(rank)), rank)))


def _dense_modes(matrix: csr_array, null: csr_array, count: int) -> Modes:
    # Lifting the null space above the spectrum keeps it apart from eigenvalues that are near zero.
    ceiling = 3 * matrix.diagonal().max()
    values, vectors = scipy.linalg.eigh((matrix + ceiling * null @ null.T).toarray(), driver="evd")
    # Within a repeated eigenvalue, and in sign, LAPACK's choice depends on the machine. The
    # projections of fixed vectors do not.
    starts = np.flatnonzero(np.diff(values, prepend=-1) > 1e-12 * ceiling)
    rng = np.random.default_rng(0)
    for start, end in zip(starts, [*starts[1:], len(values)], strict=True):
        if start < count:
            space, kept = vectors[:, start:end], min(end, count) - start
            turn, triangle = np.linalg.qr(space.T @ rng.standard_normal((len(values), kept)))
            vectors[:, start : start + kept] = space @ (turn * np.sign(np.diag(triangle)))
    return Modes(values[:count], vectors[:, :count])


def _sparse_modes(matrix: csr_array, null: csr_array, count: int) -> Modes:
    # With neighbours close in memory, ordering and solving are several times faster.
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    matrix, null = matrix[order][:, order], null[order]
    modes = None
    if _would_fill_in(matrix):
        with contextlib.suppress(ArpackError):
            ceiling = 2 * matrix.diagonal().max()
            values, vectors = by_arpack(lambda x: ceiling * x - matrix @ x, null, count)
            modes = Modes(ceiling - values, vectors)
    if modes is None:
        solve = solver(matrix + _SHIFT * eye_array(len(order)))
        values, vectors = by_blocks(solve, null, count) or by_arpack(solve, null, count)
        modes = Modes(1 / values - _SHIFT, vectors)
    signs = np.copysign(1, np.random.default_rng(1).standard_normal(len(order)) @ modes.vectors)
    np.multiply(modes.vectors, signs, out=modes.vectors)
    return Modes(modes.eigenvalues, modes.vectors[np.argsort(order)])


def _would_fill_in(banded: csr_array) -> bool:
    """Whether the graph is far from planar. Such a graph has small paths, and needs no inverse."""
    entries = banded.tocoo()
    band = np.abs(entries.row - entries.col).max()
    return bool(band > max(3000, 20 * math.sqrt(banded.shape[0])))
