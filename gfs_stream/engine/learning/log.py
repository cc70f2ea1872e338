"""The latest readings that were believed, a row per tick, to learn from."""

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Singles
from gfs_stream.engine.snapshot import Move, Snapshot, Stateful

MOST_TICKS = 2000  # more would know more of the field's moods, but make a refit slower
_FEWEST_TICKS = 600
_MOST_CELLS = 300_000  # a refit holds some twenty tables of the log's size
_LONGEST_GAP = 100  # ticks; a longer one is shortened, or it would push everything else out


class Log(Stateful):
    """A ring of rows, in single precision and counted from the first reading ever taken."""

    def __init__(self, node_count: int) -> None:
        length = min(max(_MOST_CELLS // max(node_count, 1), _FEWEST_TICKS), MOST_TICKS)
        self._ring: Singles = np.full((length, node_count), np.nan, np.float32)
        self._has_readings = np.zeros(length, bool)
        self._written = 0
        self._origin = np.nan

    def __len__(self) -> int:
        return min(self._written, len(self._ring))

    @property
    def experience(self) -> int:
        """The ticks of which the log knows something."""
        return int(np.count_nonzero(self._has_readings))

    def append(self, nodes: Indices, readings: Floats) -> None:
        """Add a tick."""
        if len(readings) and np.isnan(self._origin):
            self._origin = float(np.median(readings))
        row = self._written % len(self._ring)
        self._ring[row] = np.nan
        self._ring[row, nodes] = self._offsets(readings)
        self._has_readings[row] = len(nodes) > 0
        self._written += 1

    def skip(self, ticks: int) -> None:
        """Add ticks that were missed."""
        for _ in range(min(ticks, _LONGEST_GAP)):
            self.append(np.empty(0, np.intp), np.empty(0))

    def bridge(self, nodes: Indices, starts: Floats, ends: Floats, gaps: Floats) -> None:
        """Fill silences with straight lines, from `gaps` ticks ago to the tick to be added next."""
        for node, start, end, gap in zip(nodes.tolist(), starts, ends, gaps.tolist(), strict=True):
            rows = self._latest(int(gap) - 1)
            line = end + (start - end) * np.arange(len(rows), 0, -1) / gap
            self._ring[rows, node] = self._offsets(line)
            self._has_readings[rows] = True

    def retract(self, node: int, ticks: int) -> None:
        """Take back what a failing node said in the latest `ticks` rows."""
        self._ring[self._latest(ticks), node] = np.nan

    def shift(self, node: int, offset: float) -> None:
        """Move a node's past to where it now lives."""
        self._ring[:, node] += self._offsets(np.array(offset + self._origin))

    def table(self) -> Floats:
        """Oldest first, with NaN where a node was not read."""
        table: Floats = self._ring[self._latest(len(self))].astype(float) + self._origin
        return table

    def snapshot(self) -> Snapshot:
        """The stored rows are sparse."""
        offsets = self._ring[self._latest(len(self))]
        read = ~np.isnan(offsets)
        return {
            "origin": np.array(self._origin),
            "lengths": read.sum(axis=1, dtype=np.int32),
            "nodes": read.nonzero()[1].astype(np.int32),
            "offsets": offsets[read],
        }

    def restore(self, stored: Snapshot, move: Move) -> None:
        """The readings of nodes that have left are dropped."""
        places = np.full(max(stored["nodes"].max(initial=0), move.old.max(initial=0)) + 1, -1)
        places[move.old] = move.new
        self._origin = stored["origin"].item()
        self._written = min(len(stored["lengths"]), len(self._ring))
        rows = np.repeat(np.arange(-len(stored["lengths"]), 0) + self._written, stored["lengths"])
        nodes = places[stored["nodes"]]
        kept = (rows >= 0) & (nodes >= 0)
        self._ring[:] = np.nan
        self._ring[rows[kept], nodes[kept]] = stored["offsets"][kept]
        self._has_readings[:] = ~np.isnan(self._ring).all(axis=1)

    def _latest(self, ticks: int) -> Indices:
        return np.arange(self._written - min(ticks, len(self)), self._written) % len(self._ring)

    def _offsets(self, readings: Floats) -> Floats:
        return np.minimum(np.maximum(readings - self._origin, -1e30), 1e30)
