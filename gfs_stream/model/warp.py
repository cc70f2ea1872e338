"""A change of units for fields whose noise depends on their level."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gfs_stream.base.arrays import Floats, Indices

WARP_POWERS = (0.5, 0.25, 0.0)  # ever stronger
_POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_LARGEST = 1e150  # far beyond any reading, and far enough from overflowing
_KNOTS = 48
_MARGIN = 0.15


@dataclass(frozen=True, eq=False)
class PiecewiseWarp:
    """The broken line through (`readings`, `levels`), both strictly increasing.

    It runs straight on past both ends. So, unlike a logarithm, it takes any reading, and unlike an
    exponential, its inverse cannot blow up an uncertain estimate.

    `widening` multiplies the standard deviation on the way back. It makes up for what no change of
    units mends: heavy tails, and selection favouring the nodes where the model flatters itself.
    """

    readings: Floats
    levels: Floats
    widening: float = 1.0

    def forward(self, readings: Floats) -> Floats:
        segments = self._segments(self.readings, readings)
        rises = _bounded(readings) - self.readings[segments]
        return self.levels[segments] + rises / self._slopes[segments]

    def inverse(self, levels: Floats) -> Floats:
        segments = self._segments(self.levels, levels)
        rises = _bounded(levels) - self.levels[segments]
        return self.readings[segments] + rises * self._slopes[segments]

    def slopes(self, levels: Floats) -> Floats:
        """How many of the readings' units one of the model's is worth at each of `levels`."""
        return self._slopes[self.levels[1:-1].searchsorted(levels)]

    def backward(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of the unwarped Gaussian, by Gauss–Hermite quadrature."""
        if len(self.levels) == 2:
            return self.inverse(mean), variance * (self._slopes[0] * self.widening) ** 2
        spread = np.sqrt(np.maximum(variance, 0.0))
        points = mean[..., None] + spread[..., None] * _POINTS
        outcomes = self.inverse(points)
        value = outcomes @ _WEIGHTS
        return value, (outcomes - value[..., None]) ** 2 @ _WEIGHTS * self.widening**2

    @cached_property
    def _slopes(self) -> Floats:
        return np.diff(self.readings) / np.diff(self.levels)

    @staticmethod
    def _segments(knots: Floats, points: Floats) -> Indices | int:
        return knots[1:-1].searchsorted(points) if len(knots) > 2 else 0


def widened(warp: PiecewiseWarp | None, widening: float) -> PiecewiseWarp:
    """`warp`, or else the identity, with this `widening`."""
    line = np.array([0.0, 1.0])
    return replace(warp or PiecewiseWarp(line, line), widening=widening)


def _bounded(values: Floats) -> Floats:
    return np.minimum(np.maximum(values, -_LARGEST), _LARGEST)  # np.clip takes thrice as long


def power_warp(readings: Floats, power: float) -> PiecewiseWarp | None:
    """A Box–Cox curve over the range of `readings`: 0.5 is a square root, 0 a logarithm.

    Its origin lies a little below the lowest readings, not at zero, so it does not depend on the
    units. None when the readings hardly vary.
    """
    low, high = np.nanquantile(readings, [0.001, 1.0])
    width = np.nanmean(readings) - low
    if not width > 1e-9 * max(abs(low), abs(high)):
        return None
    above_origin = np.geomspace(_MARGIN, _MARGIN + (high - low) / width, _KNOTS)
    levels = (above_origin**power - 1) / power if power else np.log(above_origin)
    return PiecewiseWarp(low + width * (above_origin - _MARGIN), levels)
