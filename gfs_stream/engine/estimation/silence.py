"""What the silence of a device that reports on change says: it is within δ of what it last sent.

That holds only for a threshold that the device is sure to be within, and only while its state is
`quiet`.
"""

from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.snapshot import Keys, Stateful

_SMALL = 0.8  # of a threshold; a larger move may have passed a threshold that has just narrowed


class Silence(Stateful):
    """`last` is what each device last sent, and `ages` are the ticks since.

    `known` are the thresholds that we have been told are in force, and NaN for other devices.
    `edges` has a row for each value that devices are asked to report a crossing of. A device is
    relied on to do so while its latest early report of a small move was such a crossing.
    """

    per_node: ClassVar[Keys] = {
        "last": "last",
        "ages": "ages",
        "taken": "_taken",
        "crossings": "_reports_crossings",
    }
    shared: ClassVar[Keys] = {"wanted": "_wanted", "before": "_before"}

    def __init__(self, node_count: int, edges: Floats) -> None:
        self._edges = edges
        self._reports_crossings = np.zeros(node_count, bool)
        self.known = np.full(node_count, np.nan)
        self.last = np.full(node_count, np.nan)
        self.ages = np.zeros(node_count)
        self._taken = np.full(node_count, np.nan)  # the widest that a device may have taken up
        self._wanted = np.nan
        self._before = np.nan

    @property
    def thresholds(self) -> Floats:
        """The widest threshold that each device may be using; NaN or infinite if unknown."""
        thresholds: Floats = np.fmax(self.known, self._taken)
        return thresholds

    def advance(self, ticks: float) -> None:
        """Let time pass."""
        self.ages += min(ticks, 1e6)

    def want(self, threshold: float, steered: Mask) -> None:
        """The `steered` devices are told this threshold, and may take it up at any moment."""
        self._before = self._wanted
        self._wanted = threshold
        self._taken = np.where(steered, np.maximum(self._taken, threshold), np.nan)

    def note_crossings(self, nodes: Indices, readings: Floats) -> None:
        """Before `hear`: take in the reports that came before a heartbeat."""
        if len(edges := self._edges[:, nodes]):
            last = self.last[nodes]
            is_small = np.abs(readings - last) < _SMALL * self._taken[nodes]
            crosses = ((readings >= edges) != (last >= edges)).any(axis=0)
            self._reports_crossings[nodes[is_small]] = crosses[is_small]

    def hear(self, nodes: Indices, readings: Floats, steered: Mask) -> None:
        """Take in reports, with NaN for a failure code. A device takes up its threshold then."""
        self.last[nodes] = readings
        self.ages[nodes] = 0
        # A report in the tick of a change may have been sent just before it.
        self._taken[nodes[steered[nodes]]] = np.fmax(self._wanted, self._before)

    def bounds(self, nodes: Mask) -> Floats:
        """A low and a high row: where each of `nodes` lies if it obeys, and NaN for the others."""
        reach = np.where(nodes, self.thresholds, np.nan)
        low = self.last - reach
        high = self.last + reach
        for edges in np.where(self._reports_crossings, self._edges, np.nan):
            low = np.where((low < edges) & (edges <= self.last), edges, low)
            high = np.where((self.last < edges) & (edges < high), edges, high)
        return np.array([low, high])

    def within(self, values: Floats, max_error: float) -> Floats:
        """`values`, moved until none can be over `max_error` from what its device measures."""
        room = np.fmax(max_error - self.thresholds, 0) * (1 - 1e-9)
        within: Floats = np.clip(values, self.last - room, self.last + room)
        return within
