"""The day, measured in ticks. Only its length matters, not when it begins."""

from typing import NamedTuple

import numpy as np

from gfs_stream.base.arrays import Floats

HARMONICS = 3  # more would follow a heating timer, but need more days to learn
_SECONDS = 86_400
_FEWEST_TICKS = 2 * HARMONICS + 1  # in a day, for its harmonics to be told apart
_NOMINAL_TICKS = 24.0
_MEMORY = 0.85  # a day's weight against the next one's
_DOUBT = 0.5  # days in which nothing moved, that count beside those seen


class Day(NamedTuple):
    """Without a `cycle`, `ticks` is only a scale of time for what fades."""

    ticks: float
    cycle: bool

    @staticmethod
    def of(tick: float | None) -> "Day":
        """For ticks of so many seconds. Daily readings, and those with no clock, have no cycle."""
        if tick is None or tick * _FEWEST_TICKS > _SECONDS:
            return Day(_NOMINAL_TICKS, cycle=False)
        return Day(_SECONDS / tick, cycle=True)

    def harmonics(self, times: Floats | float) -> Floats:
        """Sines and cosines along a new last axis, or zeros if there is no cycle."""
        angles = np.multiply.outer(times, 2 * np.pi / self.ticks * np.arange(1, HARMONICS + 1))
        waves = np.concatenate([np.sin(angles), np.cos(angles)], axis=-1)
        return waves if self.cycle else np.zeros_like(waves)


def usual_moves(table: Floats, day: Day, further: int) -> Floats:
    """Each row's move from the one before, as earlier days had it, and so many `further` rows.

    The `day` is in rows. Without a cycle, and on the first day, the moves are 0.
    """
    length = len(table) + further
    usual = np.zeros((length, table.shape[1]))
    if not day.cycle or day.ticks >= length:
        return usual
    moves = np.full(usual.shape, np.nan)
    moves[1 : len(table)] = np.diff(table, axis=0)
    width = round(day.ticks)
    sums, weights = np.zeros((2, width, table.shape[1]))
    for start in range(width, length, width):
        yesterday = moves[start - width : start]
        seen = ~np.isnan(yesterday)
        sums = np.where(seen, _MEMORY * sums + yesterday, sums)
        weights = np.where(seen, _MEMORY * weights + 1, weights)
        usual[start : start + width] = (sums / (weights + _DOUBT))[: length - start]
    return usual


def trailing_mean(table: Floats, span: float) -> Floats:
    """The mean of the `span` rows that end with each row. Gaps do not count."""
    seen = ~np.isnan(table)
    sums = np.cumsum([np.where(seen, table, 0), seen], axis=1)
    width = max(round(span), 1)
    sums[:, width:] = sums[:, width:] - sums[:, :-width]
    means: Floats = sums[0] / np.maximum(sums[1], 1)
    return means
