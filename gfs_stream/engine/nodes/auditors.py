"""Unselected nodes that are asked at random, only to measure the error."""

import numpy as np

from gfs_stream.base.arrays import NO_NODES, Indices, Mask
from gfs_stream.engine.nodes.modes import Mode
from gfs_stream.engine.nodes.roster import Roster

_PATIENCE = 5  # ticks; longer waits for slower devices, but audits fewer


class Auditors:
    """One that is slow to wake stays asked until it answers or is given up."""

    def __init__(self, count: int, patience: int, seed: int) -> None:
        self._count = count
        self._patience = patience or _PATIENCE
        self._rng = np.random.default_rng(seed)
        self._nodes = NO_NODES
        self._waited = NO_NODES

    def draw(self, eligible: Mask, selected: Mask, roster: Roster) -> Indices:
        """The nodes to audit in this tick."""
        if not self._count:
            return NO_NODES
        free = eligible & ~selected & roster.in_mode(Mode.ON_DEMAND)
        self._keep(free[self._nodes])
        others = np.flatnonzero(free)
        drawn = self._rng.choice(others, min(self._count, len(others)), replace=False)
        new = drawn[~np.isin(drawn, self._nodes)][: self._count - len(self._nodes)]
        self._nodes = np.append(self._nodes, new)
        self._waited = np.append(self._waited, np.zeros(len(new), np.intp))
        return self._nodes

    def settle(self, heard: Mask) -> None:
        """Let go of those that have answered, or have been waited for long enough."""
        if self._count:
            self._waited = self._waited + 1
            self._keep(~heard[self._nodes] & (self._waited < self._patience))

    def take_over(self, earlier: "Auditors", places: Indices) -> None:
        """`places` are where the earlier controller's nodes now are, or −1."""
        self._rng = earlier._rng
        self._nodes = places[earlier._nodes[: self._count]]
        self._waited = earlier._waited[: self._count]
        self._keep(self._nodes >= 0)

    def _keep(self, kept: Mask) -> None:
        self._nodes = self._nodes[kept]
        self._waited = self._waited[kept]
