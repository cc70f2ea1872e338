"""The zero-order hold: each node keeps its last reading, as a random walk would on average.

    value = last reading        variance = rate · age

A node's rate is the mean of its squared changes per tick, drawn towards that of all nodes.
"""

import math
from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats
from gfs_stream.engine.estimation.forecasts import SeparateForecast
from gfs_stream.engine.estimation.interface import (
    UNKNOWN,
    Estimator,
    Innovations,
    Marginals,
    Observations,
)
from gfs_stream.engine.snapshot import Keys

_MEMORY = 0.95  # per reading of a node; shorter follows its moods, but makes its rate noisy
_POOLED_READINGS = 4  # what the other nodes count for; more helps a newcomer, but blurs nodes
_LARGEST = 100.0  # a squared change counts up to so many times the usual, so one leap soon fades
_LONGEST = 1e6  # ticks


class ZeroOrderHold(Estimator):
    """A node that has never reported stands at the others' mean. Values wrap round at `period`."""

    per_node: ClassVar[Keys] = {
        "values": "values",
        "ages": "ages",
        "counts": "counts",
        "squares": "_squares",
        "weights": "_weights",
    }

    def __init__(self, node_count: int, period: float | None = None) -> None:
        self.values = np.full(node_count, np.nan)
        self.ages = np.zeros(node_count)
        self.counts = np.zeros(node_count, np.int64)
        self._squares = np.zeros(node_count)
        self._weights = np.zeros(node_count)
        self._period = period

    def predict(self, ticks: float) -> None:
        """Every reading grows older."""
        self.ages = np.minimum(self.ages + ticks, _LONGEST)

    def update(self, observations: Observations) -> Innovations:
        """A node's residual is its change since its last reading."""
        nodes, readings, _ = observations
        changes = readings - self.values[nodes]
        if self._period is not None:
            changes = (changes + self._period / 2) % self._period - self._period / 2
        ages = np.maximum(self.ages[nodes], 1)
        rates = self.rates[nodes]
        again = self.counts[nodes] > 0
        squares = np.fmin(changes**2 / ages, np.where(rates > 0, _LARGEST * rates, np.inf))
        self._squares[nodes] = _MEMORY * self._squares[nodes] + np.where(again, squares, 0)
        self._weights[nodes] = _MEMORY * self._weights[nodes] + again
        self.values[nodes] = readings
        self.ages[nodes] = 0
        self.counts[nodes] += 1
        return Innovations(nodes, changes, rates * ages).only(again & (rates >= 0))

    def posterior(self) -> Marginals:
        """A variance is NaN until some node has reported twice."""
        values = self.values.copy()
        variances = np.where(self.ages > 0, self.rates * self.ages, 0)
        heard = self.counts > 0
        if (count := np.count_nonzero(heard)) < len(heard):
            spread = np.var(values[heard], ddof=1) * (1 + 1 / count) if count > 1 else math.nan
            values[~heard] = values[heard].mean() if count else math.nan
            variances[~heard] = spread + variances[heard].sum() / max(count, 1)
        return Marginals(values, variances)

    def forecast(self, weights: Floats) -> SeparateForecast:
        """A node of which nothing is known is worth more than any other."""
        variances = np.fmin(self.posterior().variances, UNKNOWN)
        return SeparateForecast(variances * weights, np.fmin(self.rates, UNKNOWN) * weights)

    @property
    def rates(self) -> Floats:
        """The variance that a tick adds at each node."""
        weight = self._weights.sum()
        pooled = self._squares.sum() / weight if weight else math.nan
        rates: Floats = self._squares + _POOLED_READINGS * pooled
        return rates / (self._weights + _POOLED_READINGS)
