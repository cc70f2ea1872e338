"""Stuck: the same value for far longer than the node has ever kept one, while its peers moved.

A quiet room's peers are quiet too, and a coarse or cached reading has been kept for long before. A
node at the end of its range may be saturated, as a full car park is, so then its peers count only
as they move back into that range.
"""

import numpy as np

from gfs_stream.engine.suspects.signs import Evidence, Sign, typical

_READINGS, _TICKS = 6, 24
_LONGER = 3.0  # times the longest that it has kept a value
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
        at_bottom, at_top = readings <= self._range[0, nodes], readings >= self._range[1, nodes]
        moved = np.where(at_bottom == at_top, highest - lowest, highest - first)
        moved = np.where(at_top > at_bottom, first - lowest, moved)
        quanta = np.nan_to_num(self._quanta[nodes], nan=typical(self._quanta))
        sigmas = np.where(at_bottom | at_top, _SIGMAS_AT_AN_END, _SIGMAS)
        longest = np.maximum(self._longest[nodes], typical(self._longest))
        self.shown[nodes] |= (
            enough
            & (self.ticks[nodes] >= np.maximum(_TICKS, _LONGER * longest))
            & (moved > np.maximum(_QUANTA * quanta, sigmas * seen.usual[same]))
        )

    def _note_changes(self, seen: Evidence) -> None:
        changed = seen.steps != 0
        nodes, readings = seen.nodes[changed], seen.readings[changed]
        kept = np.where(self.shown[nodes], self.ticks[nodes].clip(max=_TICKS), self.ticks[nodes])
        self._longest[nodes] = np.maximum(_FADING * self._longest[nodes], kept)
        self._quanta[nodes] = np.fmin(self._quanta[nodes], np.abs(seen.steps[changed]))
        readings = np.where(seen.far[changed], np.nan, readings)
        self._range[0, nodes] = np.fmin(self._range[0, nodes], readings)
        self._range[1, nodes] = np.fmax(self._range[1, nodes], readings)
        self._expected[:, nodes] = seen.expected[changed]
        self._counts[nodes] = self.ticks[nodes] = self.shown[nodes] = 0
