"""Devices that cannot be woken: each is told, as it reports, when to report next.

Some devices write a changed sleep to flash. To spare it, a node keeps its last wait while a CUSUM
of the planned waits' relative differences from it stays small, and then takes their mean.
"""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.snapshot import Keys, Stateful

_GRACE = 1  # a drifting clock can be a tick late
_STRAYING = 1.5  # of the CUSUM; more wears flash less, but follows the plan less closely


class Appointments(Stateful):
    """`waits` are the ticks until each node is due, and negative when it is overdue."""

    per_node: ClassVar[Keys] = {"waits": "waits", "offers": "_offers", "habits": "_habits"}

    def __init__(self, node_count: int, spare_flash: bool) -> None:
        self._spare_flash = spare_flash
        self.waits = np.ones(node_count, np.intp)
        self._offers = np.ones(node_count, np.intp)
        self._habits = np.zeros((3, node_count))  # the last wait or 0, the CUSUM, and its length
        self._offered_habits = self._habits.copy()

    @property
    def due(self) -> Mask:
        """The nodes that are expected in this tick."""
        return (self.waits <= 0) & (self.waits >= -_GRACE)

    def advance(self, elapsed: int) -> None:
        """Let time pass."""
        self.waits = self.waits - elapsed

    def offer(self, due: Mask, ahead: Iterator[Indices], longest: int, safe: Floats) -> Indices:
        """The wait that each node is told if it reports now. `ahead` gives the coming ticks' nodes.

        One that comes early keeps its appointment. One that was not expected comes back in the
        next tick, when the plan can count on it. None sleeps past its `safe` ticks.
        """
        self._offers = np.where(due, longest, np.maximum(self.waits, 1))
        unplanned = due.copy()
        for wait in range(1, longest):
            if not unplanned.any():
                break
            nodes = next(ahead)
            self._offers[nodes[unplanned[nodes]]] = wait
            unplanned[nodes] = False
        # Nodes that fall asleep together must not all wake together.
        rest = np.flatnonzero(unplanned)
        self._offers[rest] = longest - np.arange(len(rest)) % ((longest + 1) // 2)
        if self._spare_flash:
            self._keep_habits(due.nonzero()[0], longest)
        self._offers = np.minimum(self._offers, np.maximum(safe + 1, 1)).astype(np.intp)
        return self._offers

    def bring_forward(self, nodes: Indices) -> Indices:
        """Offer `nodes` the next tick instead. Returns what they had been offered."""
        offered = self._offers[nodes]
        self._offers[nodes] = 1
        self._offered_habits[:, nodes] = 0
        return offered

    def settle(self, heard: Mask) -> None:
        """The nodes that were heard have taken their offers."""
        self.waits = np.where(heard, self._offers, self.waits)
        self._habits = np.where(heard, self._offered_habits, self._habits)

    def _keep_habits(self, nodes: Indices, longest: int) -> None:
        planned = self._offers[nodes]
        last, cusum, length = self._habits[:, nodes]
        cusum = cusum + planned / np.maximum(last, 1) - 1
        keeps = (last > 0) & (last <= longest) & (np.abs(cusum) < _STRAYING)
        mean = np.clip(np.rint(last * (1 + cusum / (length + 1))), 1, longest)
        waits = np.where(keeps, last, np.where((mean == last) | (last == 0), planned, mean))
        self._offers[nodes] = waits
        self._offered_habits = self._habits.copy()
        self._offered_habits[:, nodes] = waits, keeps * cusum, keeps * (length + 1)
