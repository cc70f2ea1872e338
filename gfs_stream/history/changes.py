"""Logs that have a row only when a value changes: how long a value holds, and how surely."""

from collections.abc import Iterable

import numpy as np

from gfs_stream.base.arrays import Floats, Mask
from gfs_stream.history.series import HOUR


def only_changes(sensors: Iterable[Floats]) -> bool:
    """Whether values often move by their last digit, up and down, and yet never stay the same."""
    same = up = down = 0
    for changes in map(np.diff, sensors):
        if (sizes := np.abs(changes[changes != 0])).size:
            smallest = changes[np.abs(changes) < 1.5 * sizes.min()]
            same += (smallest == 0).sum()
            # Any sensor has one smallest change.
            up += max((smallest > 0).sum() - 1, 0)
            down += max((smallest < 0).sum() - 1, 0)
    return bool(min(up, down) >= 10 and same <= (up + down) / 100)


def are_mostly_hourly(rows: Floats) -> bool:
    """Whether hourly means, into which a recorder turns its older rows, cover most of the time."""
    gaps = np.diff(rows)
    return bool(HOUR * (gaps == HOUR).sum() > gaps[gaps < HOUR].sum())


def lasting(ticks: Floats, values: Floats, end: float) -> Mask:
    """Which rows' values hold until the next row, or until the `end` of the log.

    An hourly mean does not. Nor does a value whose silence is far beyond its sensor's usual ones,
    which for a regular series is any missed row. Only 0 lasts as long as it likes, as at night.
    """
    silences = np.diff(ticks, append=end)
    on_the_hour = ticks % HOUR == 0
    is_mean = np.convolve(on_the_hour, [1, 2, 1])[1:-1] > 2
    longest = np.inf
    if (usual := silences[:-1][~is_mean[:-1]]).size >= 10:
        median, long = np.quantile(usual, [0.5, 0.9])
        longest = 1.5 * median + 10 * (long - median)
    return np.asarray(~is_mean & ((silences <= longest) | (values == 0)) & ~np.isnan(values))


def held_variance(values: Floats) -> float:
    """A sensor that is silent may have moved by anything up to its usual change."""
    sizes = np.abs(np.diff(values))
    # One that has never changed is known no better than its last digit, taken to be a tenth.
    return float(np.median(sizes[sizes > 0]) if (sizes > 0).any() else 0.1) ** 2 / 3
