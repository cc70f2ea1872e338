"""Variance calibration: the real squared error over the error that the estimator claims.

A resting node's error is only claimed. Its next reading shows how wrong the claims were: one that
misses by twice what was expected says that they were four times too low, for as long as it rested.

    real = z² · Σ claims / √(1 + b)        scale = Σ real / Σ claims, over recent readings

z is the reading's normalised leave-one-out residual. b is the correlation of a node's successive
residuals: an error that keeps its direction grows faster than a random walk's, so less of it came
early. A node that reports on change is no fair sample, so `SilentError` gives its real error.
"""

import math
from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.estimation.interface import Innovations
from gfs_stream.engine.snapshot import Keys, Stateful

# About so many of the latest readings count, and no fewer ticks. The filter follows the field's
# mood by itself, so a shorter memory would answer each surprise twice.
_READINGS = 1500
_SILENCES = 300  # each sums many ticks, so fewer are as steady
_TICKS = 200
_FIRST_READINGS = 20  # the scale starts at 1, and is trusted once there are more than these
_LARGEST = 30.0  # times its claims that a reading counts for; more would widen `std` for weeks


class Calibrator(Stateful):
    """There is one scale for nodes that rest, and one for nodes that report on change."""

    per_node: ClassVar[Keys] = {"claims": "_claims", "published": "_published"}
    shared: ClassVar[Keys] = {"sums": "_sums"}

    def __init__(self, node_count: int) -> None:
        self._claims = np.zeros(node_count)  # the estimator's, since each node's last reading
        self._published = np.zeros(node_count)  # the same, as they were scaled
        self._sums = np.zeros((2, 3))  # of real errors, claims and readings, for each scale

    def scale(self, on_change: bool = False) -> float:
        """The factor from the estimator's variances to those that are published and planned."""
        real, claims, readings = self._sums[int(on_change)].tolist()
        if not claims > 0:
            return 1.0
        return float(max(real / claims, 1e-3) ** (readings / (readings + _FIRST_READINGS)))

    def calibrated(self, variances: Floats, counted: Mask, on_change: Mask | None) -> Floats:
        """A field's variances, scaled. The `counted` nodes' are kept, to be checked later."""
        scaled = variances * self.scale()
        if on_change is not None:
            scaled = np.where(on_change, variances * self.scale(True), scaled)
        counted = counted & (variances > 0)
        np.add(self._claims, variances, out=self._claims, where=counted)
        np.add(self._published, scaled, out=self._published, where=counted)
        return scaled

    def update(self, innovations: Innovations, ages: Floats, persistence: float) -> float:
        """Take in readings of these `ages`. Returns their real error less the published."""
        nodes, residuals, variances = innovations.only(innovations.variances > 0)
        ratios = residuals**2 / variances / math.sqrt(1 + persistence)
        # A residual says nothing of error that the node shared with the others that were read.
        claims = np.minimum(self._claims[nodes], variances * ages[nodes])
        shared = self.scale() * (self._claims[nodes] - claims)
        # The tick of the reading counts too, or a node that never rests would teach nothing.
        weights = claims + variances / 2
        self._learn(False, ratios * weights, weights)
        return self._settle(nodes, ratios * claims + shared)

    def update_on_change(self, nodes: Indices, real: Floats) -> float:
        """Take in the `real` squared errors of the silences that `nodes` have just ended."""
        self._learn(True, real, self._claims[nodes])
        return self._settle(nodes, real)

    def clear(self, nodes: Indices) -> None:
        """These nodes have been read, and whatever was not checked by now never will be."""
        self._claims[nodes] = self._published[nodes] = 0

    def _settle(self, nodes: Indices, real: Floats) -> float:
        return float((real - self._published[nodes]).sum())

    def _learn(self, on_change: bool, real: Floats, claims: Floats) -> None:
        if not len(claims):
            return
        sums = self._sums[int(on_change)]
        real = np.minimum(real, _LARGEST * self.scale(on_change) * claims)
        sums *= 1 - min(len(claims) / (_SILENCES if on_change else _READINGS), 1 / _TICKS)
        sums += real.sum(), claims.sum(), len(claims)
