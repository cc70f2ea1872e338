"""The error to expect: from a covariance, from a factor, and of nodes that stand alone."""

import copy
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from gfs_stream.base.arrays import Floats
from gfs_stream.engine.estimation.interface import ALL, Some
from gfs_stream.engine.sampling.pool import Pool
from gfs_stream.engine.sampling.sample_set import SampleSet
from gfs_stream.model.field_model import FieldModel


class DenseForecast:
    """The scores of `sampling.pool`, read from the covariance P of the nodes themselves.

    With W the `weights` and n the `noise`, taking k removes uuᵀ from P, where u = P_k/√e_k and
    e = diag P + n. The noise is part of the field, so k's own error falls to nothing, and the whole
    by r_k/e_k + 2W_k·n_k, where r = diag PWP − Wn². PWP loses uvᵀ + vuᵀ, v = PWu − ½(uᵀWu)·u.
    Both matrices are left as they are and each u and v is kept, so the m-th node costs O(mN).
    """

    def __init__(
        self, covariance: Floats, weights: Floats, noise: Floats, step: Callable[[Floats], Floats]
    ) -> None:
        self._covariance = covariance
        self._weights = weights
        self._noise = noise
        self._step = step
        self._e = covariance.diagonal() + noise
        self._own = 2 * weights * noise
        self._unread = weights.copy()
        self._count = 0
        self._us = np.empty((0, len(noise)))  # a row for each node taken, and spare rows
        self._vs = np.empty((0, len(noise)))

    @property
    def error(self) -> float:
        """The squared error, summed over the nodes."""
        return float(self._unread.dot(self._e))

    def gains(self, nodes: Some = ALL) -> Floats:
        """How far a reading of each of `nodes` would lower `error`."""
        gains: Floats = self._r / self._e
        gains += self._own
        return np.maximum(gains, 0.0, out=gains)[nodes]

    def take(self, node: int) -> Some:
        """Count on a reading of `node`. Returns the nodes whose gains have changed."""
        if self._count == len(self._us):
            spare = np.empty((max(3 * self._count, 32), len(self._e)))
            self._us = np.concatenate([self._us, spare])
            self._vs = np.concatenate([self._vs, spare])
        us = self._us[: self._count]
        vs = self._vs[: self._count]
        scale = 1 / math.sqrt(self._e[node])
        u = scale * (self._covariance[node] - us[:, node].dot(us))
        v = scale * (self._square[node] - us[:, node].dot(vs) - vs[:, node].dot(us))
        v -= 0.5 * scale * v[node] * u
        self._us[self._count] = u
        self._vs[self._count] = v
        self._r -= 2 * u * v
        np.maximum(self._e - u * u, self._noise, out=self._e)
        self._unread[node] = 0
        self._count += 1
        return ALL

    def later(self) -> "DenseForecast":
        """The next tick's forecast."""
        taken = self._us[: self._count]
        covariance = self._step(self._covariance - taken.T @ taken)
        return DenseForecast(covariance, self._weights, self._noise, self._step)

    @cached_property
    def _square(self) -> Floats:
        weighted = self._covariance * np.sqrt(self._weights)
        return weighted @ weighted.T

    @cached_property
    def _r(self) -> Floats:
        return self._square.diagonal() - self._weights * self._noise**2


class FactorForecast:
    """For a model with no memory: every tick starts from the prior. It forms no N×N matrix."""

    def __init__(self, model: FieldModel, capacity: int) -> None:
        self._local = model.local_variance(model.mu)
        self._fresh = Pool(SampleSet(model, capacity), np.ones(len(model.ids), bool))
        self._pool = self._fresh
        self._count = 0

    @property
    def error(self) -> float:
        """The squared error, summed over the nodes."""
        return self._pool.sample.objective + self._local * (len(self._pool.nodes) - self._count)

    def gains(self, nodes: Some = ALL) -> Floats:
        """How far a reading of each of `nodes` would lower `error`."""
        return np.maximum(self._pool.gains()[nodes] + self._local, 0)

    def take(self, node: int) -> Some:
        """Count on a reading of `node`. Returns the nodes whose gains have changed."""
        if self._pool is self._fresh:
            shared = self._fresh.rows, self._fresh.sample.factor
            self._pool = copy.deepcopy(self._fresh, {id(array): array for array in shared})
        if self._count < len(self._pool.sample.slots):
            self._pool.add(self._count, node)
            self._count += 1
        return ALL

    def later(self) -> "FactorForecast":
        """The next tick's forecast."""
        later = copy.copy(self)
        later._pool = self._fresh
        later._count = 0
        return later


class SeparateForecast:
    """Nodes that say nothing of each other. Each one's variance grows by its `rates` a tick."""

    def __init__(self, variances: Floats, rates: Floats) -> None:
        self._variances = variances
        self._rates = rates

    @property
    def error(self) -> float:
        """The squared error, summed over the nodes."""
        return float(self._variances.sum())

    def gains(self, nodes: Some = ALL) -> Floats:
        """How far a reading of each of `nodes` would lower `error`."""
        return self._variances[nodes]

    def take(self, node: int) -> Some:
        """Count on a reading of `node`. Returns the nodes whose gains have changed."""
        self._variances[node] = 0
        return np.array([node])

    def later(self) -> "SeparateForecast":
        """The next tick's forecast."""
        return SeparateForecast(self._variances + self._rates, self._rates)
