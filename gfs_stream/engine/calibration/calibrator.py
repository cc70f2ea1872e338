"""Variance calibration: the real squared error over the error that the estimator claims.

A resting node's error is only claimed, and its next reading checks that claim. With z the reading's
normalised leave-one-out residual, and a the ticks for which its node had rested,

    scale(a) = the mean of z² over recent readings of about that age

since a model that is right about the next tick may be wrong about the next hour. A reading that
misses by more than its scale says that its node's error was higher for as long as it rested:

    excess = (z² / scale(a) − 1) · Σ published variances

Where successive residuals have a correlation b, an error keeps its direction, so most of it comes
late in a rest and the reading overstates it. z² is divided by (1 + b)^0.3 for that.

A node that reports on change is no fair sample, so it has a scale of its own, from `SilentError`.
"""

from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.estimation.interface import Innovations
from gfs_stream.engine.snapshot import Keys, Stateful

_AGES = np.array([1.0, 8, 32])  # a reading counts for the two nearest; more would chase bursts
_PLACES = np.arange(len(_AGES), dtype=float)
# About so many of the latest readings count, and no fewer ticks. The filter follows the field's
# mood by itself, so a shorter memory would answer each surprise twice.
_READINGS = 300
_TICKS = 100
_FIRST_READINGS = 10  # what the scale of 1 counts for, before there are readings of an age
_LATENESS = 0.3  # higher saves readings on smooth fields, but understates the error of bursts
_LARGEST = 100.0  # times its scale that a reading counts for; more would widen `std` for weeks


class Calibrator(Stateful):
    """Ages are the ticks since each node's last reading."""

    per_node: ClassVar[Keys] = {"claims": "_claims", "published": "_published"}
    shared: ClassVar[Keys] = {"sums": "_sums", "silent_sums": "_silent_sums"}

    def __init__(self, node_count: int) -> None:
        self._claims = np.zeros(node_count)  # the estimator's, since each node's last reading
        self._published = np.zeros(node_count)  # the same, as they were scaled
        self._sums = np.zeros((2, len(_AGES)))  # of z², and of readings
        self._silent_sums = np.zeros(3)  # of real errors, claims and silences

    def scales(self, ages: Floats) -> Floats:
        """The factors from the estimator's variances to those that are published and planned."""
        squares, readings = self._sums + _FIRST_READINGS
        return np.interp(ages, _AGES, squares / readings)

    def scale(self, variances: Floats, ages: Floats, counted: Mask, silent: Mask | None) -> None:
        """Scale a field's variances in place, and keep the `counted` nodes' to check later."""
        scales = self.scales(ages)
        if silent is not None:
            scales[silent] = self._silent_scale
        counted = counted & (variances > 0)
        np.add(self._claims, variances, out=self._claims, where=counted)
        variances *= scales
        np.add(self._published, variances, out=self._published, where=counted)

    def update(self, innovations: Innovations, ages: Floats, persistence: float = 0) -> float:
        """Take in the readings of resting nodes. Returns their excess."""
        nodes, residuals, variances = innovations.only(innovations.variances > 0)
        if not len(nodes):
            return 0.0
        ages = ages[nodes]
        scales = self.scales(ages)
        ratios = residuals**2 / (variances * scales * (1 + persistence) ** _LATENESS)
        places = np.interp(ages, _AGES, _PLACES)
        shares = np.maximum(1 - np.abs(places - _PLACES[:, None]), 0)
        readings = shares.sum(axis=1)
        self._sums *= 1 - np.minimum(readings / _READINGS, 1 / _TICKS)
        self._sums += shares @ (scales * np.minimum(ratios, _LARGEST)), readings
        # A residual says nothing of error that the node shared with the others that were read.
        checked = np.minimum(self._published[nodes], variances * scales * ages)
        return float((ratios - 1) @ checked)

    def update_on_change(self, nodes: Indices, real: Floats) -> float:
        """Take in the `real` squared errors of silences that have ended. Returns their excess."""
        claims = self._claims[nodes]
        tempered = np.minimum(real, _LARGEST * self._silent_scale * claims)
        self._silent_sums *= 1 - min(len(nodes) / _READINGS, 1 / _TICKS)
        self._silent_sums += tempered.sum(), claims.sum(), len(nodes)
        return float((real - self._published[nodes]).sum())

    def clear(self, nodes: Indices) -> None:
        """These nodes have been read, and whatever was not checked by now never will be."""
        self._claims[nodes] = self._published[nodes] = 0

    @property
    def _silent_scale(self) -> float:
        real, claims, silences = self._silent_sums.tolist()
        if not claims > 0:
            return 1.0
        return float(max(real / claims, 1e-3) ** (silences / (silences + _FIRST_READINGS)))
