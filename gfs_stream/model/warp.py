"""A change of units for fields whose noise depends on their level."""

from dataclasses import dataclass, replace

import numpy as np

from gfs_stream.base.arrays import Floats

_POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_LARGEST = float(np.finfo(np.float64).max)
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
        return _broken_line(readings, self.readings, self.levels)

    def inverse(self, levels: Floats) -> Floats:
        return _broken_line(levels, self.levels, self.readings)

    def slopes(self, levels: Floats) -> Floats:
        """How many of the readings' units one of the model's is worth at each of `levels`."""
        segments = np.searchsorted(self.levels[1:-1], levels)
        return (np.diff(self.readings) / np.diff(self.levels))[segments]

    def backward(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of the unwarped Gaussian, by Gauss–Hermite quadrature."""
        if len(self.levels) == 2:
            slope = np.ptp(self.readings) / np.ptp(self.levels)
            return self.inverse(mean), variance * (slope * self.widening) ** 2
        spread = np.sqrt(np.maximum(variance, 0.0))
        points = mean[..., None] + spread[..., None] * _POINTS
        outcomes = self.inverse(points)
        value = outcomes @ _WEIGHTS
        return value, (outcomes - value[..., None]) ** 2 @ _WEIGHTS * self.widening**2


def widened(warp: PiecewiseWarp | None, widening: float) -> PiecewiseWarp:
    """`warp`, or else the identity, with this `widening`."""
    line = np.array([0.0, 1.0])
    return replace(warp or PiecewiseWarp(line, line), widening=widening)


def _broken_line(at: Floats, xs: Floats, ys: Floats) -> Floats:
    first_slope = (ys[1] - ys[0]) / (xs[1] - xs[0])
    last_slope = (ys[-1] - ys[-2]) / (xs[-1] - xs[-2])
    with np.errstate(over="ignore"):
        beyond = first_slope * np.minimum(at - xs[0], 0) + last_slope * np.maximum(at - xs[-1], 0)
        line: Floats = np.clip(np.interp(at, xs, ys) + beyond, -_LARGEST, _LARGEST)
    return line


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
