"""The error to expect: from a covariance, from a factor, and of nodes that stand alone."""

import copy
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from gfs_stream.base.arrays import Floats
from gfs_stream.engine.sampling.pool import Pool
from gfs_stream.engine.sampling.sample_set import SampleSet
from gfs_stream.model.field_model import FieldModel


class DenseOutlook:
    """The scores of `sampling.pool`, read from the covariance P of the nodes themselves.

    With W the `weights`, taking k removes uuᵀ from P, where u = P_k/√e_k and e = diag P + noise,
    and lowers the error by r_k/e_k, where r = diag PWP. The noise is part of the field, so k's own
    error falls further, to nothing. P is left as it is: each u is kept with its PWu, so the m-th
    node costs O(mN).
    """

    def __init__(
        self, covariance: Floats, weights: Floats, noise: Floats, step: Callable[[Floats], Floats]
    ) -> None:
        self._covariance, self._weights, self._noise, self._step = covariance, weights, noise, step
        self._e, self._r = (
            covariance.diagonal() + noise,
            np.vecdot(covariance * weights, covariance),
        )
        self._taken, self._echoes = np.empty((2, *covariance.shape))
        self._unread, self._count = weights.copy(), 0

    @property
    def error(self) -> float:
        return float(self._unread @ self._e)

    def gains(self) -> Floats:
        elsewhere = self._r - self._weights * (self._e - self._noise) ** 2
        gains: Floats = np.maximum(elsewhere, 0) / self._e + self._unread * self._e
        return gains

    def take(self, node: int) -> None:
        count, scale = self._count, 1 / math.sqrt(self._e[node])
        taken, echoes = self._taken[:count], self._echoes[:count]
        links = taken[:, node].copy()
        u = self._taken[count] = (self._covariance[node] - links.dot(taken)) * scale
        echo = self._echoes[count] = (self._square[node] - links.dot(echoes)) * scale
        weighted = self._weights * u
        self._r -= u * (2 * (echo - taken.dot(weighted).dot(taken)) - u * u.dot(weighted))
        np.maximum(self._e - u * u, self._noise, out=self._e)
        self._unread[node] = 0
        self._count += 1

    @cached_property
    def _square(self) -> Floats:
        weighted = self._covariance * np.sqrt(self._weights)
        return weighted @ weighted.T

    def later(self) -> "DenseOutlook":
        taken = self._taken[: self._count]
        covariance = self._step(self._covariance - taken.T @ taken)
        return DenseOutlook(covariance, self._weights, self._noise, self._step)


class FactorOutlook:
    """For a model with no memory: every tick starts from the prior. It forms no N×N matrix."""

    def __init__(self, model: FieldModel, capacity: int) -> None:
        self._local = model.local_variance(model.mu)
        self._fresh = Pool(SampleSet(model, capacity), np.ones(len(model.ids), bool))
        self._pool, self._count = self._fresh, 0

    @property
    def error(self) -> float:
        return self._pool.sample.objective + self._local * (len(self._pool.nodes) - self._count)

    def gains(self) -> Floats:
        return np.maximum(self._pool.gains() + self._local, 0)

    def take(self, node: int) -> None:
        if self._pool is self._fresh:
            shared = self._fresh.rows, self._fresh.sample.factor
            self._pool = copy.deepcopy(self._fresh, {id(array): array for array in shared})
        if self._count < len(self._pool.sample.slots):
            self._pool.add(self._count, node)
            self._count += 1

    def later(self) -> "FactorOutlook":
        later = copy.copy(self)
        later._pool, later._count = self._fresh, 0
        return later


class SeparateOutlook:
    """Nodes that say nothing of each other. Each one's variance grows by its `rates` a tick."""

    def __init__(self, variances: Floats, rates: Floats) -> None:
        self._variances, self._rates = variances, rates

    @property
    def error(self) -> float:
        return float(self._variances.sum())

    def gains(self) -> Floats:
        return self._variances

    def take(self, node: int) -> None:
        self._variances[node] = 0

    def later(self) -> "SeparateOutlook":
        return SeparateOutlook(self._variances + self._rates, self._rates)
