"""Offset or drifting: a node that stays far to one side of what its peers say.

Sound nodes do that too, in a meeting, a jam or a plume of smoke, so it must last. One that left in
a single leap and has kept its distance since is named sooner, and nearer: little in nature does so.
"""

import numpy as np

from gfs_stream.base.arrays import Mask
from gfs_stream.engine.suspects.signs import Evidence, Sign

_SIGMAS, _TICKS = 4.5, 96
_RAGGED = 3.0  # standard deviations between two misses: a drift is smooth, and a plume is not
_LEAP_SIGMAS, _LEAP_TICKS = 2.5, 48
_STEADY = 0.4  # of a leap, that the miss may stray by
_WAVERING = 1.5  # what a tick beyond that takes off
_RETURNING = 0.9  # of its furthest miss: a fault does not come back by itself, and an event does
_SIZE_RATE, _PEAK_MEMORY = 0.3, 0.999
_LONGEST_GAP = 8  # ticks that one reading can vouch for
_NEAR, _NEAR_READINGS = 2.0, 3  # standard deviations, and readings in a row, that clear a node
_ASTRAY = 1.5


class Departures(Sign):
    """`leaps` is the miss that a node leapt to and has kept, or 0."""

    per_node = (*Sign.per_node, "leaps", "_kept", "_away", "_near", "_size", "_peak")

    def __init__(self, node_count: int) -> None:
        super().__init__(node_count)
        self.leaps, self._kept, self._away, self._near = np.zeros((4, node_count))
        self._size, self._peak = np.zeros((2, node_count))

    @property
    def brewing(self) -> Mask:
        brewing: Mask = (self.leaps != 0) | (self._away > 0)
        return brewing

    def update(self, seen: Evidence) -> None:
        nodes, misses, sizes = seen.nodes, seen.misses, np.abs(seen.misses)
        vouched, shown = np.minimum(seen.gaps, _LONGEST_GAP), self.shown[nodes]
        same_side = misses * (misses - seen.miss_steps) > 0
        ragged = np.abs(seen.miss_steps) > np.maximum(_RAGGED * seen.usual, sizes / 10)
        pace = np.where(ragged, -2, np.clip(sizes / seen.allowed - _SIGMAS + 1, -2, 1))
        away = self._away[nodes] = same_side * np.clip(
            self._away[nodes] + pace * vouched, 0, _TICKS
        )

        # A reading that is alone in its tick drags the peers along, so the next shows more.
        leaps = self.leaps[nodes]
        is_new = (self._kept[nodes] == 0) & (misses * leaps > leaps**2)
        leaps = np.where(is_new, misses, leaps)
        steady = np.abs(misses - leaps) < _STEADY * np.abs(leaps)
        leapt = (sizes > _LEAP_SIGMAS * seen.allowed) & (
            seen.miss_steps * np.sign(misses) > np.maximum(_LEAP_SIGMAS * seen.usual, sizes / 2)
        )
        # The field follows a leap part of the way at first, so the peers may waver now and then.
        kept = self._kept[nodes] + vouched * np.where(steady, 1, -_WAVERING)
        lasts = steady | ((kept > 0) & (misses * np.sign(leaps) > _LEAP_SIGMAS * seen.usual))
        kept = self._kept[nodes] = lasts * np.minimum(kept, _LEAP_TICKS)
        self.leaps[nodes] = np.where(lasts | shown, leaps, leapt * misses)

        near = self._near[nodes] = (sizes < _NEAR * seen.usual) * (self._near[nodes] + 1)
        size = self._size[nodes] = self._size[nodes] + _SIZE_RATE * (sizes - self._size[nodes])
        peak = self._peak[nodes] * self.brewing[nodes] * _PEAK_MEMORY**vouched
        self._peak[nodes] = np.maximum(peak, size)
        named = ((away >= _TICKS) | (kept >= _LEAP_TICKS)) & (size > _RETURNING * peak)
        self.shown[nodes] = (named | shown) & (near < _NEAR_READINGS)
        astray = same_side & (sizes > _ASTRAY * seen.usual)
        self.ticks[nodes] = astray * self.ticks[nodes] + seen.gaps
