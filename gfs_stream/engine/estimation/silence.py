"""What the silence of a device that reports on change says: it is within δ of what it last sent.

That holds only for a threshold that the device is sure to be within, and only while its state is
`quiet`.
"""

from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.snapshot import Keys, Stateful


class Silence(Stateful):
    """`last` is what each device last sent, and `ages` are the ticks since.

    `known` are the thresholds that we have been told are in force, and NaN for other devices.
    """

    per_node: ClassVar[Keys] = {
        "last": "last",
        "ages": "ages",
        "taken": "_taken",
    }
    shared: ClassVar[Keys] = {"wanted": "_wanted", "before": "_before"}

    def __init__(self, node_count: int) -> None:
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

    def hear(self, nodes: Indices, readings: Floats, steered: Mask) -> None:
        """Take in reports, with NaN for a failure code. A device takes up its threshold then."""
        self.last[nodes] = readings
        self.ages[nodes] = 0
        # A report in the tick of a change may have been sent just before it.
        self._taken[nodes[steered[nodes]]] = np.fmax(self._wanted, self._before)

    def bounds(self, nodes: Mask) -> Floats:
        """A low and a high row: where each of `nodes` lies if it obeys, and NaN for the others."""
        reach = np.where(nodes, self.thresholds, np.nan)
        return np.array([self.last - reach, self.last + reach])

    def within(self, values: Floats, max_error: float) -> Floats:
        """`values`, moved until none can be over `max_error` from what its device measures."""
        room = np.fmax(max_error - self.thresholds, 0) * (1 - 1e-9)
        within: Floats = np.clip(values, self.last - room, self.last + room)
        return within
