"""The share of recent ticks in which each node reported, and the share of readings saved."""

from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.engine.snapshot import Keys, Stateful

# Longer memories make these figures steadier, but slower to show a change.
_SAVINGS_MEMORY = 0.98  # per tick
_TICKS = 300  # of the duties


class Tally(Stateful):
    """Each tick weighs more than the last, so only the nodes that reported need be touched."""

    per_node: ClassVar[Keys] = {"counts": "_counts", "joined": "_joined"}
    shared: ClassVar[Keys] = {
        "weight": "_weight",
        "total": "_total",
        "readings": "_readings",
        "chances": "_chances",
    }

    def __init__(self, node_count: int) -> None:
        self._counts = np.zeros(node_count)
        self._joined = np.full(node_count, np.nan)
        self._weight = 1.0
        self._total = self._readings = self._chances = 0.0
        self._is_new = True

    @property
    def saved(self) -> float | None:
        """None while no node is live."""
        return max(1 - self._readings / self._chances, 0) if self._chances else None

    @property
    def duties(self) -> Floats:
        """NaN for a node that has not yet seen a tick through."""
        with np.errstate(invalid="ignore"):
            duties: Floats = np.minimum(self._counts / (self._total - self._joined), 1)
            return duties

    def observe(self, nodes: Indices, live: int) -> None:
        """`nodes` reported, of the `live` ones that could have: a dead sensor saves nothing."""
        memory = _SAVINGS_MEMORY if live or len(nodes) else 0
        self._readings = memory * self._readings + len(nodes)
        self._chances = memory * self._chances + max(live, len(nodes))
        if self._is_new:
            self._joined[np.isnan(self._joined)] = self._total
            self._is_new = False
        self._counts[nodes] += self._weight
        self._total += self._weight
        self._weight *= 1 + 1 / _TICKS
        if self._weight > 1e100:
            self._counts /= self._weight
            self._joined /= self._weight
            self._total /= self._weight
            self._weight = 1.0
