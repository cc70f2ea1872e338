"""Telling from its readings that one id stands for two sensors."""

import numpy as np

from gfs_stream.base.arrays import Floats

READINGS_JUDGED = 24


def two_levels(values: Floats) -> tuple[float, float] | None:
    """The two levels between which consecutive readings keep leaping, if they do.

    The gap must dwarf the spread on either side of it, and the smallest step that the sensor can
    show, so that neither noise nor a last digit that flickers counts.
    """
    distinct = np.unique(values)
    if len(values) < READINGS_JUDGED or len(distinct) < 4:
        return None
    gaps = np.diff(distinct)
    is_upper = values > distinct[gaps.argmax()]
    lower = values[~is_upper]
    upper = values[is_upper]
    spreads = np.array([lower.std(), upper.std()])
    leaps = np.count_nonzero(np.diff(is_upper))
    if 3 * leaps < len(values) or not 0 < spreads.min() <= spreads.max() < gaps.max() / 8:
        return None
    return float(np.median(lower)), float(np.median(upper))
