"""The paper's fast graph Fourier transform: a truncated Jacobi diagonalisation of the Laplacian.

A Givens rotation of the nodes (p, q) zeroes the entry (p, q). Rotations of disjoint pairs commute,
so they are applied in layers of up to N/2, large entries first (the parallel form of Le Magoarou,
Gribonval and Tremblay). Their product Ṽ is orthogonal however early it is cut short, and its
columns, sorted by the diagonal of ṼᵀLṼ, stand in for the eigenvectors.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.base.errors import InputError

# The rotations fill the matrix in, so memory grows as N² and time a little faster.
MAX_NODES = 4000
# Relative to the Laplacian's largest entry, anything smaller is rounding.
_NEGLIGIBLE = 1e-14


@dataclass(frozen=True, eq=False)
class ApproximateBasis:
    """Orthonormal `vectors` (N×K, C order) and their ascending Rayleigh quotients, `eigenvalues`.

    `rotations` is the number applied: fewer than asked only if nothing was left to rotate.
    `error` is ‖L − ṼΛ̃Ṽᵀ‖/‖L‖ in the Frobenius norm, over all N columns of Ṽ: the share of the
    Laplacian still off the diagonal, 0 for an exact basis. It is what the paper minimises. It does
    not bound the error of the K vectors kept, which is usually much larger.
    """

    vectors: Floats
    eigenvalues: Floats
    rotations: int
    error: float


def default_rotations(node_count: int, multiple: int = 6) -> int:
    """The paper's J = 6·N·ln N, or another multiple of N·ln N."""
    return math.ceil(multiple * node_count * math.log(node_count))


def fgft_basis(
    laplacian: csr_array, bandwidth: int, rotations: int | None = None
) -> ApproximateBasis:
    """Approximate the `bandwidth` lowest modes of a symmetric operator by Givens rotations."""
    node_count = laplacian.shape[0]
    if node_count > MAX_NODES:
        raise InputError(
            f"the FGFT basis is limited to {MAX_NODES:,} nodes and this network has "
            f"{node_count:,}: use the exact basis"
        )
    if not 1 <= bandwidth <= node_count:
        raise InputError(f"the bandwidth must be from 1 to {node_count}, not {bandwidth}")
    if rotations is None:
        rotations = default_rotations(node_count)
    elif rotations < 1:
        raise InputError(f"the number of rotations must be at least 1, not {rotations}")

    matrix = laplacian.toarray().astype(np.float64, copy=False)
    scale = float(np.abs(matrix).max()) or 1.0
    matrix /= scale
    layers: list[csr_array] = []
    applied = 0
    while applied < rotations:
        pairs = _next_pairs(matrix)[: rotations - applied]
        if not len(pairs):
            break
        layer = _rotation_layer(matrix, pairs)
        matrix = layer @ (layer @ matrix).T
        layers.append(layer)
        applied += len(pairs)

    diagonal = matrix.diagonal().copy()
    lowest = np.argsort(diagonal, kind="stable")[:bandwidth]
    vectors = np.zeros((node_count, bandwidth))
    vectors[lowest, np.arange(bandwidth)] = 1
    for layer in reversed(layers):
        vectors = layer.T @ vectors

    whole = float(np.linalg.norm(matrix)) or 1.0
    np.fill_diagonal(matrix, 0)
    error = float(np.linalg.norm(matrix)) / whole
    return ApproximateBasis(np.ascontiguousarray(vectors), diagonal[lowest] * scale, applied, error)


def _next_pairs(matrix: Floats) -> Indices:
    """Disjoint pairs of nodes to rotate, a row per pair.

    In order of their largest entries, the nodes each take their strongest partner still free.
    That is close to sorting all N² entries, at a small part of the cost.
    """
    sizes = np.abs(matrix)
    np.fill_diagonal(sizes, 0)
    largest = sizes.max(axis=1)
    order = np.argsort(-largest, kind="stable")
    free = np.ones(len(matrix))
    pairs: list[tuple[int, int]] = []
    # Filling a layer with small entries spends rotations on little. But every layer costs O(N²),
    # so one that would be nearly empty (a hub holds all the large entries) is topped up.
    for floor, most in ((largest.max() / 2, len(matrix)), (0, len(matrix) // 8)):
        floor = max(floor, _NEGLIGIBLE)
        for node in order[largest[order] > floor].tolist():
            if len(pairs) >= most:
                break
            if free[node]:
                partner = int((sizes[node] * free).argmax())
                if free[partner] and sizes[node, partner] > floor:
                    free[node] = free[partner] = 0
                    pairs.append((node, partner))
    return np.array(pairs, np.intp)


def _rotation_layer(matrix: Floats, pairs: Indices) -> csr_array:
    """The orthogonal R for which R·matrix·Rᵀ is zero at each of the disjoint `pairs`."""
    p, q = pairs.T
    gap = matrix[p, p] - matrix[q, q]
    # Of the angles that zero the entry take the smallest, for which Jacobi's method converges.
    angle = np.arctan2(2 * matrix[p, q] * np.where(gap < 0, -1, 1), np.abs(gap)) / 2
    nodes = np.arange(len(matrix))
    cosines = np.ones(len(matrix))
    cosines[p] = cosines[q] = np.cos(angle)
    entries = np.concatenate([cosines, np.sin(angle), -np.sin(angle)])
    places = (np.concatenate([nodes, p, q]), np.concatenate([nodes, q, p]))
    return csr_array((entries, places), shape=matrix.shape)
