"""The latest readings that were used, a row per tick, to learn from."""

from collections import deque

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Singles
from gfs_stream.engine.snapshot import Move, Snapshot, Stateful

MOST_TICKS = 2000
_FEWEST_TICKS, _MOST_CELLS = 600, 300_000  # a refit holds some twenty tables of the log's size


class Log(Stateful):
    """Rows are kept sparse, and in single precision from the first reading ever taken."""

    def __init__(self, node_count: int) -> None:
        self._node_count, self._origin = node_count, np.nan
        length = min(max(_MOST_CELLS // max(node_count, 1), _FEWEST_TICKS), MOST_TICKS)
        self._rows: deque[tuple[Indices, Singles]] = deque(maxlen=length)

    def __len__(self) -> int:
        return len(self._rows)

    def append(self, nodes: Indices, readings: Floats) -> None:
        if np.isnan(self._origin) and len(readings):
            self._origin = float(np.median(readings))
        offsets = np.clip(readings - self._origin, -1e30, 1e30).astype(np.float32)
        self._rows.append((nodes, offsets))

    def skip(self, ticks: int) -> None:
        """A long gap is shortened, or it would push everything else out."""
        for _ in range(min(ticks, MOST_TICKS // 20)):
            self.append(np.empty(0, np.intp), np.empty(0))

    def retract(self, node: int, ticks: int) -> None:
        """Take back what a failing node said in the latest `ticks` rows."""
        for row in range(max(len(self._rows) - ticks, 0), len(self._rows)):
            nodes, offsets = self._rows[row]
            self._rows[row] = nodes[nodes != node], offsets[nodes != node]

    def table(self) -> Floats:
        """Oldest first, with NaN where a node was not read."""
        table = np.full((len(self._rows), self._node_count), np.nan)
        for row, (nodes, offsets) in zip(table, self._rows, strict=True):
            row[nodes] = offsets
        table += self._origin
        return table

    def snapshot(self) -> Snapshot:
        nodes, offsets = zip((np.empty(0), np.empty(0)), *self._rows, strict=True)
        return {
            "origin": np.array(self._origin),
            "lengths": np.array([len(row) for row in nodes[1:]], np.int32),
            "nodes": np.concatenate(nodes).astype(np.int32),
            "offsets": np.concatenate(offsets).astype(np.float32),
        }

    def restore(self, stored: Snapshot, move: Move) -> None:
        places = np.full(max(stored["nodes"].max(initial=0), move.old.max(initial=0)) + 1, -1)
        places[move.old] = move.new
        self._origin, ends = stored["origin"].item(), stored["lengths"].cumsum()
        self._rows.clear()
        for start, end in zip(ends - stored["lengths"], ends, strict=True):
            nodes = places[stored["nodes"][start:end]]
            self._rows.append((nodes[nodes >= 0], stored["offsets"][start:end][nodes >= 0]))
