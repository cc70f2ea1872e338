"""Devices that cannot be woken: each is told, as it reports, when to report next."""

from collections.abc import Iterator

import numpy as np

from gfs_stream.base.arrays import Indices, Mask
from gfs_stream.engine.snapshot import Stateful

_GRACE = 1  # a drifting clock can be a tick late


class Appointments(Stateful):
    """`waits` are the ticks until each node is due, and negative when it is overdue."""

    per_node = ("waits", "_offers")

    def __init__(self, node_count: int) -> None:
        self.waits = np.ones(node_count, np.intp)
        self._offers = np.ones(node_count, np.intp)

    @property
    def due(self) -> Mask:
        return (self.waits <= 0) & (self.waits >= -_GRACE)

    def advance(self, elapsed: int) -> None:
        self.waits = self.waits - elapsed

    def offer(self, due: Mask, ahead: Iterator[Indices], longest: int) -> Indices:
        """The wait that each node is told if it reports now. `ahead` gives the coming ticks' nodes.

        One that comes early keeps its appointment. One that was not expected comes back in the
        next tick, when the plan can count on it.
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
        return self._offers

    def settle(self, heard: Mask) -> None:
        self.waits = np.where(heard, self._offers, self.waits)
