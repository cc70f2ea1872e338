"""How fast each battery runs down: a straight line through its recent levels."""

from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.engine.snapshot import Keys, Stateful

_DAY = 86_400
_MEMORY = 30.0  # days
_CHARGED = 10.0  # percent above the line: another battery
_LEAST_FALL = 2.0  # percent, since levels come in whole numbers
_LEAST_CONFIDENCE = 3.0  # standard errors


class BatteryTrends(Stateful):
    """`sums` are weighted: of 1, t, t², y, t·y and y², with t in days before the latest report."""

    per_node: ClassVar[Keys] = {"sums": "_sums", "reported_at": "_reported_at"}

    def __init__(self, node_count: int) -> None:
        self._sums = np.zeros((6, node_count))
        self._reported_at = np.zeros(node_count)

    def observe(self, nodes: Indices, percent: Floats, now: float) -> None:
        """`now` is in seconds."""
        gap = (now - self._reported_at[nodes]) / _DAY
        level = self._line(nodes)[0]
        is_anew = (gap < 0) | (percent > level + _CHARGED)
        kept = self._sums[:, nodes] * np.where(is_anew, 0, np.exp(-np.abs(gap) / _MEMORY))
        n, t, tt, y, ty, yy = kept
        tt = tt - 2 * gap * t + gap**2 * n  # each earlier t is now t − gap
        ty = ty - gap * y
        t = t - gap * n
        self._sums[:, nodes] = n + 1, t, tt, y + percent, ty, yy + percent**2
        self._reported_at[nodes] = now

    def days_left(self, now: float) -> Floats:
        """NaN until a battery has been seen to fall."""
        days = np.full(len(self._reported_at), np.nan)
        nodes = np.flatnonzero(self._sums[0])
        level, slope, is_falling = self._line(nodes)
        nodes = nodes[is_falling]
        since = (now - self._reported_at[nodes]) / _DAY
        days[nodes] = np.maximum(level[is_falling] / -slope[is_falling] - since, 0)
        return days

    def _line(self, nodes: Indices) -> tuple[Floats, Floats, Indices]:
        """Its level at the latest report, its slope, and which of `nodes` clearly fall."""
        n, t, tt, y, ty, yy = self._sums[:, nodes]
        with np.errstate(all="ignore"):
            spread = tt - t * t / n
            slope = np.where(spread > 1e-18, (ty - t * y / n) / spread, 0)
            explained = slope**2 * spread
            scatter = (yy - y * y / n - explained) / (n - 2)
            fall = -slope * np.sqrt(12 * spread / n)  # over the time that the reports span
            is_clear = (n > 2) & (explained > _LEAST_CONFIDENCE**2 * scatter)
            return (y - slope * t) / n, slope, np.flatnonzero(is_clear & (fall >= _LEAST_FALL))
