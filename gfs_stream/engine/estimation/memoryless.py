"""A model with no dynamics, as an `Estimator`: each tick's field comes from its own readings.

A graph model's variances have no unit, so its forecast is scaled by the mean squared leave-one-out
residual over the mean variance of recent ticks.
"""

import math
from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import NO_NODES, Floats, Indices
from gfs_stream.engine.estimation.forecasts import FactorForecast
from gfs_stream.engine.estimation.interface import (
    NO_INNOVATIONS,
    UNKNOWN,
    Estimate,
    Estimator,
    Innovations,
    Marginals,
    Observations,
)
from gfs_stream.engine.estimation.reconstruction import Reconstructor
from gfs_stream.engine.policy import Policy
from gfs_stream.engine.snapshot import Keys, Move, Snapshot
from gfs_stream.model.field_model import FieldModel

# About so many of the latest readings count, and no fewer ticks. More would be slower but steadier.
_READINGS = 300
_TICKS = 10
_SETTLED = 30  # readings, before which no residual is capped
_LARGEST = 100.0  # times the usual squared residual; beyond, one reading would wake the network


class Memoryless(Estimator):
    """`wild` are the nodes whose readings the tick's others contradicted."""

    remembers = False
    shared: ClassVar[Keys] = {"squares": "_squares", "readings": "_readings"}
    parts: ClassVar[Keys] = {"noise": "_noise_level"}

    def __init__(self, model: FieldModel, policy: Policy) -> None:
        self._count = len(model.ids)
        self._reconstructor = Reconstructor(model, policy.beta, reject_wild=policy.reject_wild)
        self._noise_level = self._reconstructor.noise_level
        self._forecast = FactorForecast(model, min(policy.budget or self._count, self._count))
        self._estimate: Estimate | None = None
        self._squares = 0.0
        self._readings = 0.0

    @property
    def wild(self) -> Indices:
        """Of the last update."""
        return NO_NODES if self._estimate is None else self._estimate.wild

    @property
    def scale(self) -> float:
        """From the forecast's unit to the readings'. It errs high while the readings are few."""
        if self._readings < 2:
            return math.sqrt(UNKNOWN)
        return self._squares / self._readings * (1 + 2 / math.sqrt(self._readings))

    def predict(self, ticks: float) -> None:
        """The last field says nothing of the next."""
        self._estimate = None

    def update(self, observations: Observations) -> Innovations:
        """The variances returned are zero, since this estimator calibrates itself."""
        self._estimate = None
        if not len(observations.nodes):
            return NO_INNOVATIONS
        self._estimate = self._reconstructor.estimate(observations.nodes, observations.readings)
        innovations = self._reconstructor.innovations()
        self._learn_scale(innovations)
        return innovations._replace(variances=np.zeros(len(innovations.nodes)))

    def posterior(self) -> Marginals:
        """All NaN in a tick with no readings."""
        if self._estimate is None:
            return Marginals.unknown(self._count)
        return Marginals(self._estimate.values.copy(), self._estimate.std**2)

    def forecast(self, weights: Floats) -> FactorForecast:
        """Every node counts."""
        return self._forecast.later()

    def snapshot(self) -> Snapshot:
        """The βs tell what kind of model the scales were measured with."""
        return super().snapshot() | {"betas": self._noise_level.betas}

    def restore(self, stored: Snapshot, move: Move) -> None:
        """Another kind of model measures its scales afresh."""
        if np.array_equal(stored["betas"], self._noise_level.betas):
            super().restore(stored, move)

    def _learn_scale(self, innovations: Innovations) -> None:
        if not len(innovations.nodes) or not (unit := float(innovations.variances.mean())) > 0:
            return
        squares = innovations.residuals**2 / unit
        if self._readings > _SETTLED and self._squares > 0:
            usual = self._squares / self._readings * np.maximum(innovations.variances / unit, 1)
            squares = np.minimum(squares, _LARGEST * usual)
        memory = 1 - min(len(squares) / _READINGS, 1 / _TICKS)
        self._squares = memory * self._squares + float(squares.sum())
        self._readings = memory * self._readings + len(squares)
