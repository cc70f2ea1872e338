"""Finding the readings in a history that are not measurements: -9999, a probe's 85, a glitch.

One of them would swamp a covariance. But real fields have jams and smog, and a model must learn
those, so the rules are far wider than a test for Gaussian outliers.
"""

import warnings

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.base.natures import Nature, failure_codes

# An empty stretch this wide, relative to the range of everything inside it, ends the real values.
_GAP = 1.0
_GAP_BEFORE_A_REPEATED_VALUE = 0.4
# A glitch is this many times the 90th percentile of departures; 13σ if they are Gaussian.
_GLITCH = 8.0


def implausible(values: Floats) -> Mask:
    """Which cells of a time × node table (NaN where missing) to leave out."""
    codes = failure_codes(values.T, Nature())
    sentinels: Mask = np.array(codes, dtype=bool).reshape(values.T.shape).T
    sentinels |= _beyond_a_gap(np.where(sentinels, np.nan, values))
    return sentinels | _glitches(np.where(sentinels, np.nan, values))


def _beyond_a_gap(values: Floats) -> Mask:
    # Among distinct values a sentinel counts once, however much of the table it fills.
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(distinct) < 10:
        return np.zeros(values.shape, np.bool_)
    tail = len(distinct) // 10
    highest = _last_before_gap(distinct[tail:], counts[tail:], tail)
    lowest = -_last_before_gap(-distinct[::-1][tail:], counts[::-1][tail:], tail)
    beyond: Mask = (values < lowest) | (values > highest)
    for node in np.flatnonzero(beyond.any(axis=0)):
        own = np.unique(values[np.isfinite(values[:, node]), node])
        outside = np.count_nonzero((own < lowest) | (own > highest))
        if outside > max(2, len(own) / 2):  # The node lives out there, as on a mountain top.
            beyond[:, node] = False
    return beyond


def _last_before_gap(ascending: Floats, counts: Indices, tail: int) -> float:
    gap = np.where(counts[-tail:] >= 3, _GAP_BEFORE_A_REPEATED_VALUE, _GAP)
    inner, outer = ascending[-tail - 1 : -1], ascending[-tail:]
    with np.errstate(over="ignore"):
        cut = outer - inner > gap * (inner - ascending[0])
    return float(inner[cut.argmax()] if cut.any() else outer[-1])


def _glitches(values: Floats) -> Mask:
    """Cells far from what their node and their time step suggest, by the standards of both."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Empty rows and columns give NaN.
        departure = values - np.nanmedian(values, axis=0)
        departure -= np.nanmedian(departure, axis=1, keepdims=True)
        departure = np.abs(departure - np.nanmedian(departure, axis=0))
        overall = np.nanquantile(departure, 0.9)
        usual = np.maximum(np.nanquantile(departure, 0.9, axis=0, method="lower"), overall)
        glitch: Mask = (departure > _GLITCH * usual) & (overall > 0)
        rows = glitch.any(axis=1)
        if rows.any():
            that_step = np.nanquantile(departure[rows], 0.9, axis=1, keepdims=True, method="lower")
            glitch[rows] &= departure[rows] > _GLITCH * that_step
    return glitch
