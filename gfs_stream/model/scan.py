"""Passes over the rows of a factor, at the speed of memory."""

import weakref
from collections.abc import Callable

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask, Singles
from gfs_stream.base.machine import in_chunks
from gfs_stream.model.field_model import FieldModel

LARGE = 8192  # from this many nodes on, a tick avoids O(NK²) work
_CHUNK_ENTRIES = 100_000  # stays in a core's cache between two products
_BLOCK = 128
_BLOCKS_PER_CHUNK = 48


def products(rows: Floats, *vectors: Floats) -> list[Floats]:
    """`rows @ vector` for each vector, reading the rows from memory once."""
    if len(rows) < LARGE:
        return [rows.dot(vector) for vector in vectors]
    results = [np.empty(len(rows)) for _ in vectors]

    def multiply(part: slice) -> None:
        for vector, result in zip(vectors, results, strict=True):
            np.dot(rows[part], vector, out=result[part])

    for_row_chunks(multiply, rows)
    return results


def for_row_chunks(work: Callable[[slice], object], rows: Floats) -> None:
    in_chunks(work, len(rows), max(256, _CHUNK_ENTRIES // rows.shape[1]))


class Scan:
    """A single-precision copy of a large factor, for products with several vectors at once.

    A node's row is `[f − centre, 1]`: centring keeps the digits that tell nodes apart. The rows
    are stored transposed in blocks, which BLAS multiplies without first copying them.
    """

    def __init__(self, factor: Floats) -> None:
        self._node_count, width = factor.shape
        self.centre: Floats = factor.mean(axis=0)
        self._blocks: Singles = np.zeros((-(-len(factor) // _BLOCK), width + 1, _BLOCK), np.float32)
        self._blocks[:, -1] = 1
        for block, start in zip(self._blocks, range(0, len(factor), _BLOCK), strict=True):
            rows = factor[start : start + _BLOCK] - self.centre
            block[:-1, : len(rows)] = rows.T

    def field(self, z: Floats, offset: float) -> Floats:
        """F·z + offset, to seven digits of its variation about the mean."""
        size = np.abs(z).max() or 1.0  # readings may be far outside single precision's range
        direction = np.append(z / size, 0).astype(np.float32)
        result = np.empty((len(self._blocks), _BLOCK))
        level = self.centre @ z + offset

        def combine(part: slice) -> None:
            np.multiply(direction @ self._blocks[part], size, out=result[part], dtype=float)
            result[part] += level

        in_chunks(combine, len(self._blocks), 2 * _BLOCKS_PER_CHUNK)
        return result.ravel()[: self._node_count]

    def weighted_squares(self, directions: Floats, weights: Floats) -> Singles:
        """For each node, Σᵢ weightsᵢ·(directionsᵢ · row)²."""
        directions32, weights32 = (
            directions.astype(np.float32, order="C"),
            weights.astype(np.float32),
        )
        result = np.empty((len(self._blocks), _BLOCK), np.float32)

        def add_up(part: slice) -> None:
            projections = directions32 @ self._blocks[part]
            np.matmul(weights32, np.square(projections, out=projections), out=result[part])

        in_chunks(add_up, len(self._blocks), _BLOCKS_PER_CHUNK)
        return result.ravel()[: self._node_count]

    def most_aligned(self, vectors: Floats, among: Mask) -> Indices:
        """For each vector, about 128 nodes of `among` with the largest |vector · f|."""
        directions = np.column_stack([vectors, vectors @ self.centre])
        lengths = np.linalg.norm(directions, axis=1, keepdims=True)
        directions32 = (directions / np.maximum(lengths, 1e-300)).astype(np.float32)
        allowed = np.zeros((len(self._blocks), 1, _BLOCK), np.float32)
        allowed.ravel()[: self._node_count] = among
        alignment = np.empty((len(self._blocks), len(vectors), _BLOCK), np.float32)

        def align(part: slice) -> None:
            out = np.matmul(directions32, self._blocks[part], out=alignment[part])
            np.multiply(np.abs(out, out=out), allowed[part], out=out)

        in_chunks(align, len(self._blocks), _BLOCKS_PER_CHUNK)
        # The best node of each position in a block costs far less than sorting, and is as useful.
        lanes = alignment.reshape(len(self._blocks), -1)
        best = lanes.max(axis=0)
        blocks, lane = np.divmod(np.flatnonzero(lanes == np.where(best > 0, best, -1)), len(best))
        _, first = np.unique(lane, return_index=True)
        nodes: Indices = blocks[first] * _BLOCK + lane[first] % _BLOCK
        return nodes


_scans: weakref.WeakKeyDictionary[FieldModel, Scan] = weakref.WeakKeyDictionary()


def scan_of(model: FieldModel) -> Scan:
    """The one `Scan` that selection and reconstruction share."""
    if model not in _scans:
        _scans[model] = Scan(model.factor)
    return _scans[model]
