"""Offsets and drifts, by a CUSUM on each node's residual r from its peers, in standard deviations:

    c ← max(c + ticks · clip(|r| − 3.5, −2, 1), 0),    and a node is found when c reaches 96

Sound nodes leave their peers too, in a meeting, a jam or a plume of smoke, so a fault must last and
must not be on its way back. One that left in a single leap and has kept its distance is found
sooner, and nearer. A residual that has long been steady is the node's new normal.
"""

from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.quality.detector import Detector, Evidence
from gfs_stream.engine.snapshot import Keys

# Each of these trades a later alarm for fewer false ones.
_SIGMAS = 4.5
_TICKS = 96
_LEAP_SIGMAS = 2.5
_LEAP_TICKS = 48
_RAGGED = 3.0  # standard deviations between two residuals: a drift is smooth, and a plume is not
_STEADY = 0.4  # of a leap, that the residual may stray by
_WAVERING = 1.5  # what a tick beyond that takes off
_RETURNING = 0.9  # of its largest residual: a fault does not come back by itself, and an event does
_SIZE_RATE = 0.3  # per reading, of the smoothed residual
_PEAK_MEMORY = 0.999  # per tick
_LONGEST_GAP = 8  # ticks that one reading can vouch for

_NEAR = 2.0  # standard deviations, within which a reading agrees with its peers
_NEAR_READINGS = 3  # in a row, that clear a node; fewer would make the verdict flicker
_ASTRAY = 1.5  # standard deviations, from which a fault is taken to have begun
_NORMAL_TICKS = 288  # sooner would hide a fault from someone who looks once a day


class BiasDetector(Detector):
    """`leaps` is the residual that a node leapt to and has kept, or 0."""

    per_node: ClassVar[Keys] = Detector.per_node | {
        "leaps": "leaps",
        "kept": "_kept",
        "away": "_cusum",
        "near": "_near",
        "size": "_size",
        "peak": "_peak",
        "plateau": "_plateau",
        "plateau_ticks": "_plateau_ticks",
    }

    def __init__(self, node_count: int) -> None:
        super().__init__(node_count)
        self.leaps, self._kept, self._cusum, self._near = np.zeros((4, node_count))
        self._size, self._peak, self._plateau, self._plateau_ticks = np.zeros((4, node_count))

    @property
    def pending(self) -> Mask:
        """The nodes that a few more readings may name."""
        pending: Mask = (self.leaps != 0) | (self._cusum > 0)
        return pending

    def update(self, seen: Evidence) -> None:
        """A node is cleared once it agrees with its peers again."""
        nodes = seen.nodes
        sizes = np.abs(seen.residuals)
        vouched = np.minimum(seen.gaps, _LONGEST_GAP)
        same_side = seen.residuals * (seen.residuals - seen.residual_steps) > 0
        astray = same_side & (sizes > _ASTRAY * seen.usual)
        self.ticks[nodes] = astray * self.ticks[nodes] + seen.gaps
        size = self._size[nodes] = self._size[nodes] + _SIZE_RATE * (sizes - self._size[nodes])
        near = self._near[nodes] = (sizes < _NEAR * seen.usual) * (self._near[nodes] + 1)
        if near.all() and not (self.pending | self.found)[nodes].any():
            return

        ragged = np.abs(seen.residual_steps) > np.maximum(_RAGGED * seen.usual, sizes / 10)
        pace = np.where(ragged, -2, np.clip(sizes / seen.allowed - _SIGMAS + 1, -2, 1))
        self._cusum[nodes] = same_side * np.clip(self._cusum[nodes] + pace * vouched, 0, _TICKS)
        self._follow_leaps(seen, sizes, vouched)
        peak = self._peak[nodes] * self.pending[nodes] * _PEAK_MEMORY**vouched
        self._peak[nodes] = np.maximum(peak, size)
        lasted = (self._cusum[nodes] >= _TICKS) | (self._kept[nodes] >= _LEAP_TICKS)
        found = self.found[nodes] | (lasted & (size > _RETURNING * peak))
        self.found[nodes] = found & (near < _NEAR_READINGS)

        plateau = self._plateau[nodes]
        steady = found & (np.abs(seen.residuals - plateau) < _NEAR * seen.allowed + sizes / 10)
        self._plateau[nodes] = np.where(steady, plateau, seen.residuals)
        self._plateau_ticks[nodes] = steady * (self._plateau_ticks[nodes] + seen.gaps)

    def accept_steady(self) -> tuple[Indices, Floats]:
        """Clear the nodes whose offset has long been steady. Returns them, and their offsets."""
        nodes = np.flatnonzero(self._plateau_ticks >= _NORMAL_TICKS)
        for state in self.found, self.leaps, self._kept, self._cusum, self._plateau_ticks:
            state[nodes] = 0
        return nodes, np.sign(self._plateau[nodes]) * self._size[nodes]

    def _follow_leaps(self, seen: Evidence, sizes: Floats, vouched: Floats) -> None:
        nodes = seen.nodes
        residuals = seen.residuals
        # A reading that is alone in its tick drags the peers along, so the next shows more.
        leaps = self.leaps[nodes]
        is_new = (self._kept[nodes] == 0) & (residuals * leaps > leaps**2)
        leaps = np.where(is_new, residuals, leaps)
        steady = np.abs(residuals - leaps) < _STEADY * np.abs(leaps)
        least_step = np.maximum(_LEAP_SIGMAS * seen.usual, sizes / 2)
        leapt = sizes > _LEAP_SIGMAS * seen.allowed
        leapt &= seen.residual_steps * np.sign(residuals) > least_step
        # The field follows a leap part of the way at first, so the peers may waver now and then.
        kept = self._kept[nodes] + vouched * np.where(steady, 1, -_WAVERING)
        lasts = steady | ((kept > 0) & (residuals * np.sign(leaps) > _LEAP_SIGMAS * seen.usual))
        self._kept[nodes] = lasts * np.minimum(kept, _LEAP_TICKS)
        self.leaps[nodes] = np.where(lasts | self.found[nodes], leaps, leapt * residuals)
