"""A change point: the step or the ramp that best fits a series, such as a sensor's residuals.

The fit is by weighted least squares on the medians of blocks. A block weighs less when the series
is ragged or the peers disagree in it, as in a plume of smoke.
"""

from typing import NamedTuple

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.engine.quality.detector import quantile
from gfs_stream.engine.quality.peers import medians

_SHORTEST = 24  # readings, of a shift and of what comes before it
_BLOCKS = 100
_EDGE = 6  # readings, on either side of a step
_ENDING = 0.8  # of its gain, that a shape keeps if it ends: a fault seldom mends itself


class Shift(NamedTuple):
    """The series leaves its level in the `steps`, by `size` at the last of them.

    `explained` and `wander` are the standard deviations of the fitted shape and of what it leaves.
    A step that took its time, as a room does to warm, is the only shape that is not sharp.
    """

    kind: str
    steps: Indices
    size: float
    explained: float
    wander: float
    lasts: bool
    is_sharp: bool


def best_shift(series: Floats, discord: Floats) -> Shift | None:
    """None if the series has too few numbers."""
    steps = np.flatnonzero(~np.isnan(series))
    if len(steps) < 4 * _SHORTEST:
        return None
    width = len(steps) // _BLOCKS + 1
    # The oldest few are dropped, so that every block is full.
    steps = steps[len(steps) % width :]
    values = series[steps]
    blocks = values.reshape(-1, width).T
    levels = medians(blocks)
    scatter = medians(np.abs(blocks - levels)) + medians(discord[steps].reshape(-1, width).T)
    weights = 1 / (scatter**2 + np.quantile(scatter, 0.5) ** 2 + 1e-6 * levels.var() + 1e-100)
    weights /= weights.sum()

    # A row for each first block and a column for each last one.
    places = np.arange(len(levels))
    ages = places - places[:, None] + 1
    shapes = np.stack([ages > 0, ages.clip(0)])
    means = np.cumsum(shapes * weights, axis=2)
    variances = np.cumsum(shapes**2 * weights, axis=2) - means**2 + 1e-12
    slopes = np.cumsum(shapes * weights * (levels - weights @ levels), axis=2) / variances
    gains = slopes**2 * variances * (np.minimum(ages, places[:, None]) * width >= _SHORTEST)
    gains[..., :-1] *= _ENDING
    is_ramp, first, last = best = np.unravel_index(gains.argmax(), gains.shape)
    shape = slopes[best] * shapes[is_ramp, first] * (places <= last)
    base = weights @ (levels - shape)
    wander = np.sqrt(weights @ (levels - shape - base) ** 2)

    # An edge is where the cumulative sum of the readings that are past a bar turns.
    size = shape[last]
    excess = (values - base) * np.sign(size)
    bar = min(abs(size) / 2, 2 * wander if is_ramp else np.inf)
    sums = np.append(0, np.sign(excess - bar).cumsum())
    start = int(sums[: (first + 1) * width].argmin())
    stop = (last + 1) * width
    if not (lasts := stop == len(steps)):
        stop += sums[stop - width : stop + width].argmax() - width
    if is_ramp:
        start = min(start, first * width)
        size = levels[last] - base
    jump = quantile(excess[start:][:_EDGE]) - quantile(excess[:start][-_EDGE:])
    return Shift(
        "drifting" if is_ramp else "offset",
        np.arange(steps[start], steps[stop - 1] + 1),
        size,
        np.sqrt(gains[best]),
        wander,
        lasts,
        is_sharp=bool(is_ramp or jump > abs(size) / 2),
    )
