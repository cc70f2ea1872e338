"""The largest eigenpairs of a definite operator, outside a known null space.

ARPACK takes one vector at a time, and on a large graph spends most of its time reading its basis
from memory. Block Lanczos reads it once for eight vectors, and is tried first. It has no cure for
a breakdown or a much-repeated eigenvalue, and leaves those to ARPACK. Every start is seeded.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, eigsh

from gfs_stream.base.arrays import Floats
from gfs_stream.base.machine import in_chunks
from gfs_stream.model.scan import LARGE

Transform: TypeAlias = Callable[[Floats], Floats]
"""Applies the operator to a vector, or to each column of a matrix."""

_BLOCK = 8
_CHUNK = 2048
_TOLERANCE = 1e-10
_LARGE_TOLERANCE = 1e-7  # far finer than any reading, where the last digits would take seconds
_RESTARTS = 500


def most_vectors(count: int) -> int:
    """How many vectors block Lanczos may hold to find `count` pairs."""
    return _BLOCK * (count // 2 + 20)


def by_blocks(transform: Transform, null: csr_array, count: int) -> tuple[Floats, Floats] | None:
    """Eigenvalues, largest first, and eigenvectors as columns; None if in any doubt."""
    (size, known), limit = null.shape, min(most_vectors(count), null.shape[0] // 2)
    if known > count:
        return None
    rows = np.empty((known + limit, size))  # pages are only claimed as they are written
    rows[:known] = null.T.toarray()
    basis, projected = rows[known:], np.zeros((limit, limit))
    block = np.random.default_rng(0).standard_normal((_BLOCK, size))
    for end in range(0, limit - _BLOCK + 1, _BLOCK):
        last, recent = slice(max(0, end - _BLOCK), end), slice(max(0, end - 2 * _BLOCK), end)
        # The last two blocks hold nearly all that must go, so one pass over the rest is enough.
        near, far = _remove(block, basis[recent]), _remove(block, rows[: known + end])
        if end:
            projected[last, recent] = near
            projected[last, :end] += far[:, known:]
        spread, turn = np.linalg.eigh(block @ block.T)
        if spread[0] < 1e-10 * (spread[-1] + np.vdot(near, near)):
            return None

        if end >= 2 * count and end % (2 * _BLOCK) == 0:
            values, mixes = np.linalg.eigh(projected[:end, :end])
            values, mixes = values[::-1][:count], mixes[:, ::-1][:, :count]
            residuals = np.linalg.norm((turn * np.sqrt(spread)).T @ mixes[last], axis=0)
            if (residuals < (_TOLERANCE if size < LARGE else _LARGE_TOLERANCE) * values).all():
                # A block sees at most its own size of copies of an eigenvalue.
                if (values[_BLOCK - 1 :] > (1 - 1e-7) * values[: max(0, count - _BLOCK + 1)]).any():
                    return None
                return values, _combine(basis[:end], np.ascontiguousarray(mixes))

        fresh = np.matmul((turn / np.sqrt(spread)).T, block, out=basis[end : end + _BLOCK])
        if spread[0] < 1e-3 * spread[-1]:  # rounding has left these short of orthonormal
            fresh[:] = np.linalg.inv(np.linalg.cholesky(fresh @ fresh.T)) @ fresh
        block = np.ascontiguousarray(transform(fresh.T).T)
    return None


def _remove(block: Floats, rows: Floats) -> Floats:
    """Make `block` orthogonal to `rows`, in place. Returns what was taken off."""
    size = block.shape[1]
    shares = np.empty((-(-size // _CHUNK), len(block), len(rows)))

    def measure(part: slice) -> None:
        shares[part.start // _CHUNK] = (rows[:, part] @ block[:, part].T).T

    in_chunks(measure, size, _CHUNK)
    overlap: Floats = shares.sum(axis=0)

    def subtract(part: slice) -> None:
        block[:, part] -= overlap @ rows[:, part]

    in_chunks(subtract, size, _CHUNK)
    return overlap


def _combine(rows: Floats, mixes: Floats) -> Floats:
    columns = np.empty((rows.shape[1], mixes.shape[1]))
    in_chunks(
        lambda part: np.matmul(rows[:, part].T, mixes, out=columns[part]), len(columns), _CHUNK
    )
    return columns


def by_arpack(transform: Transform, null: csr_array, count: int) -> tuple[Floats, Floats]:
    """Eigenvalues, largest first, and eigenvectors as columns."""
    size, null_rows = null.shape[0], null.T.tocsr()
    rng = np.random.default_rng(0)

    def largest(wanted: int, known: Floats, tolerance: float) -> tuple[Floats, Floats]:
        def project(x: Floats) -> Floats:
            x = x - null @ (null_rows @ x)
            return x - known @ (x @ known) if known.size else x

        values, vectors = eigsh(
            LinearOperator((size, size), lambda x: project(transform(project(x))), dtype=float),
            wanted,
            which="LA",
            v0=project(rng.standard_normal(size)),
            ncv=2 * wanted + 20,
            tol=tolerance,
            maxiter=_RESTARTS,
            rng=rng,
        )
        return values, vectors

    values, vectors = largest(count, np.empty((size, 0)), _TOLERANCE)
    # One vector can miss copies of a repeated eigenvalue, so look again beyond what was found.
    while largest(1, vectors, 1e-2)[0][0] > values.min() * (1 + 1e-7):
        more_values, more_vectors = largest(max(1, count // 4), vectors, _TOLERANCE)
        values = np.concatenate([values, more_values])
        kept = np.argsort(values, kind="stable")[-count:]
        values, vectors = values[kept], np.hstack([vectors, more_vectors])[:, kept]
    return values[::-1], vectors[:, ::-1]
