"""The sampled nodes S, with the two matrices that every score is read from.

With F the factor, G = FFᵀ + μI and W = FᵀF:

    inverse     G_S⁻¹
    covariance  Σ = I − F_Sᵀ G_S⁻¹ F_S, the posterior covariance of the field's coefficients
    objective   J = tr(WΣ), the total posterior variance

An exchange is two Sherman–Morrison steps, one node out and one in. The paper replaces a row and
then a column; that is the same update, but its intermediate matrix can be singular.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dger

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.base.machine import require_memory
from gfs_stream.model.field_model import FieldModel

EMPTY = -1
_CHANGES_PER_CHECK = 1000
_DISAGREEMENT = 1e-9


class Effect(NamedTuple):
    """What a node's joining or leaving does: Σ falls by `sign`·uuᵀ and J by `sign`·`value`.

    The node's columns of A = FΣFᵀ and B = FΣWΣFᵀ are F·`u` and FΣ·`weighted`, up to one scale.
    """

    u: Floats
    weighted: Floats
    value: float
    sign: int


class SampleSet:
    """A fixed number of slots, each empty or holding a node. An empty slot's rows are zero."""

    def __init__(self, model: FieldModel, capacity: int) -> None:
        self.factor = model.factor
        self.mu = model.mu
        node_count, width = self.factor.shape
        require_memory(8 * 6 * (capacity**2 + width**2), f"a budget of {capacity:,}")
        self.slots: Indices = np.full(capacity, EMPTY, np.intp)
        self.contains: Mask = np.zeros(node_count, bool)
        self.rows: Floats = np.zeros((capacity, width))
        self.inverse: Floats = np.zeros((capacity, capacity))
        self.covariance: Floats = np.eye(width)
        self.gram: Floats = self.factor.T @ self.factor
        self.objective = float(np.trace(self.gram))
        weights = self.gram.diagonal().copy()
        rounding = 1e-10 * weights.max()
        self._weights = weights if np.abs(self.gram - np.diag(weights)).max() <= rounding else None
        self._orthonormal = np.abs(self.gram - np.eye(width)).max() <= rounding
        self.drift = 0.0
        self._changes_to_check = _CHANGES_PER_CHECK

    @property
    def nodes(self) -> Indices:
        """The members, in the order of their slots."""
        return self.slots.compress(self.slots != EMPTY)

    @property
    def stale(self) -> bool:
        """Whether it is time to `refactor`."""
        return self._changes_to_check <= 0

    def weigh(self, vectors: Floats) -> Floats:
        """`vectors` @ W. W is the identity for the paper's model, and diagonal for the smooth."""
        if self._orthonormal:
            return vectors
        return vectors @ self.gram if self._weights is None else vectors * self._weights

    def leaving(self, slot: int) -> Effect:
        """The effect that emptying `slot` would have."""
        # This is Σf/√(μ − q), without that difference's cancellation.
        column = self.inverse[slot]
        return self._effect(column.dot(self.rows) / math.sqrt(column[slot]), -1)

    def remove(self, slot: int) -> Effect:
        """Empty `slot`, by one Sherman–Morrison update."""
        effect = self.leaving(slot)
        column = self.inverse[slot].copy()
        _add_outer(self.inverse, -1 / column[slot], column)
        self.inverse[slot] = self.inverse[:, slot] = self.rows[slot] = 0
        self.contains[self.slots[slot]] = False
        self.slots[slot] = EMPTY
        return self._apply(effect)

    def add(self, slot: int, node: int) -> Effect:
        """Put `node` in the empty `slot`: the block-inverse lemma of Algorithm 1."""
        row = self.factor[node]
        u = self.covariance.dot(row)
        pivot = self.mu + max(float(row.dot(u)), 0.0)
        links = self.rows.dot(row)
        column = self.inverse.dot(links)
        # The pivot can be had from either matrix, so comparing the two is a free check on both.
        if abs(self.mu + row.dot(row) - links.dot(column) - pivot) > _DISAGREEMENT * pivot:
            self._changes_to_check = 0
        column[slot] = -1
        _add_outer(self.inverse, 1 / pivot, column)
        self.slots[slot] = node
        self.rows[slot] = row
        self.contains[node] = True
        return self._apply(self._effect(u / math.sqrt(pivot), 1))

    def load(self, nodes: Indices) -> None:
        """Hold exactly `nodes`."""
        self.slots[:] = EMPTY
        self.rows[:] = 0
        self.contains[:] = False
        self.slots[: len(nodes)] = nodes
        self.rows[: len(nodes)] = self.factor[nodes]
        self.contains[nodes] = True
        self.refactor()
        self.drift = 0.0

    def refactor(self) -> None:
        """Compute both matrices afresh, and note how far the kept inverse had drifted."""
        empty = self.slots == EMPTY
        fresh = _shifted_inverse(self.rows @ self.rows.T, self.mu)
        fresh[empty, empty] = 0
        self.drift = float(np.abs(fresh - self.inverse).max() / (np.abs(fresh).max() or 1))
        self.inverse = fresh
        self.covariance = self.mu * _shifted_inverse(self.rows.T @ self.rows, self.mu)
        self.objective = float(np.vdot(self.gram, self.covariance))
        self._changes_to_check = _CHANGES_PER_CHECK

    def _effect(self, u: Floats, sign: int) -> Effect:
        weighted = self.weigh(u)
        return Effect(u, weighted, float(u.dot(weighted)), sign)

    def _apply(self, effect: Effect) -> Effect:
        _add_outer(self.covariance, -effect.sign, effect.u)
        self.objective -= effect.sign * effect.value
        self._changes_to_check -= 1
        return effect


def _add_outer(symmetric: Floats, scale: float, vector: Floats) -> None:
    """In place: the transpose of a C-ordered array is the Fortran array that BLAS wants."""
    # Keywords would double the cost.
    dger(scale, vector, vector, 1, 1, symmetric.T, True, True, True)


def _shifted_inverse(gram: Floats, shift: float) -> Floats:
    gram[np.diag_indices_from(gram)] += shift
    inverse = scipy.linalg.inv(gram, overwrite_a=True, check_finite=False)
    return np.ascontiguousarray((inverse + inverse.T) / 2)
