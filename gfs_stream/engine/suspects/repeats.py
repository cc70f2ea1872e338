"""Stuck: the same value for far longer than the node has ever kept one, while its peers moved.

A quiet room's peers are quiet too, and a coarse or cached reading has been kept for long before. A
node on a whole number at the end of its range may be saturated, as a full car park is, so then its
peers count only as they move back into that range.
"""

import numpy as np

from gfs_stream.base.arrays import Mask
from gfs_stream.engine.suspects.signs import Evidence, Sign, typical

_READINGS, _TICKS = 6, 24
_LONGER = 3.0  # times the longest that it has kept a value
_PATIENCE_WITH_THE_DEAD = 8  # times longer again, for a node that has never moved
_FADING = 0.998  # of that record, per change
_QUANTA = 4.0  # the peers must have moved by so many of the node's smallest steps
_SIGMAS, _SIGMAS_AT_AN_END = 0.25, 1.5


class Repeats(Sign):
    per_node = (*Sign.per_node, "_counts", "_longest", "_quanta", "_range", "_expected")

    def __init__(self, node_count: int) -> None:
        super().__init__(node_count)
        self._counts, self._longest = np.zeros((2, node_count))
        self._quanta, self._range = np.full(node_count, np.nan), np.full((2, node_count), np.nan)
        self._expected = np.zeros((3, node_count))  # at first, lowest and highest, since a change

    @property
    def quantum(self) -> float:
        """The smallest step that the typical node has taken."""
        return typical(self._quanta)

    @property
    def brewing(self) -> Mask:
        few = (self._counts > 1) & ((self._counts < _READINGS) | (self.ticks < _TICKS))
        brewing: Mask = few & (self.ticks >= _LONGER * self._longest)
        return brewing

    def update(self, seen: Evidence) -> None:
        same = seen.steps == 0
        self._note_changes(seen)
        if not same.any():
            return
        nodes, readings, expected = seen.nodes[same], seen.readings[same], seen.expected[same]
        self._counts[nodes] += 1
        self.ticks[nodes] += seen.gaps[same]
        self._expected[1, nodes] = np.minimum(self._expected[1, nodes], expected)
        self._expected[2, nodes] = np.maximum(self._expected[2, nodes], expected)
        if not (enough := self._counts[nodes] >= _READINGS).any():
            return

        first, lowest, highest = self._expected[:, nodes]
        is_whole = readings == np.round(readings)
        at_bottom = is_whole & (readings <= self._range[0, nodes])
        at_top = is_whole & (readings >= self._range[1, nodes])
        moved = np.where(at_bottom, highest - first, highest - lowest)
        moved = np.where(at_top, np.minimum(first - lowest, moved), moved)
        quanta = np.nan_to_num(self._quanta[nodes], nan=self.quantum)
        sigmas = np.where(at_bottom | at_top, _SIGMAS_AT_AN_END, _SIGMAS)
        longest = np.maximum(self._longest[nodes], typical(self._longest))
        left_behind = moved > np.maximum(_QUANTA * quanta, sigmas * seen.usual[same])
        # A model that has only known a node dead expects it to stand still.
        dead = np.isnan(self._quanta[nodes]) & (self.quantum > 0)
        patience = np.select([left_behind, dead], [1, _PATIENCE_WITH_THE_DEAD], np.inf)
        overdue = self.ticks[nodes] >= patience * np.maximum(_TICKS, _LONGER * longest)
        self.shown[nodes] |= enough & overdue

    def _note_changes(self, seen: Evidence) -> None:
        changed = seen.steps != 0
        nodes, readings = seen.nodes[changed], seen.readings[changed]
        # A fault sets no record, but a node that is named again and again earns ever more patience.
        most = np.where(
            self.shown[nodes], np.maximum(_TICKS, _LONGER * self._longest[nodes]), np.inf
        )
        kept = np.minimum(self.ticks[nodes], most)
        self._longest[nodes] = np.maximum(_FADING * self._longest[nodes], kept)
        self._quanta[nodes] = np.fmin(self._quanta[nodes], np.abs(seen.steps[changed]))
        readings = np.where(seen.far[changed], np.nan, readings)
        self._range[0, nodes] = np.fmin(self._range[0, nodes], readings)
        self._range[1, nodes] = np.fmax(self._range[1, nodes], readings)
        self._expected[:, nodes] = seen.expected[changed]
        self._counts[nodes] = self.ticks[nodes] = self.shown[nodes] = 0
