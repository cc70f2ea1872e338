"""The share of recent ticks in which each node reported."""

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.engine.snapshot import Stateful

_SAVINGS_MEMORY = 0.98
_TICKS = 300  # about so many of the latest count


class Tally(Stateful):
    """Each tick weighs more than the last, so only the nodes that reported need be touched."""

    per_node = ("_counts", "_joined")
    shared = ("_weight", "_total", "_readings", "_chances")

    def __init__(self, node_count: int) -> None:
        self._counts, self._joined = np.zeros(node_count), np.full(node_count, np.nan)
        self._weight, self._total, self._is_new = 1.0, 0.0, True
        self._readings = self._chances = 0.0

    @property
    def saved(self) -> float | None:
        return max(1 - self._readings / self._chances, 0) if self._chances else None

    @property
    def duties(self) -> Floats:
        """NaN for a node that has not yet seen a tick through."""
        with np.errstate(invalid="ignore"):
            duties: Floats = np.minimum(self._counts / (self._total - self._joined), 1)
            return duties

    def observe(self, nodes: Indices, present: int) -> None:
        """`nodes` reported, of the `present` that could have: a dead sensor saves nothing."""
        self._readings = _SAVINGS_MEMORY * self._readings + len(nodes)
        self._chances = _SAVINGS_MEMORY * self._chances + max(present, len(nodes))
        if self._is_new:
            self._joined[np.isnan(self._joined)], self._is_new = self._total, False
        self._counts[nodes] += self._weight
        self._total += self._weight
        self._weight *= 1 + 1 / _TICKS
        if self._weight > 1e100:
            self._counts /= self._weight
            self._joined /= self._weight
            self._total, self._weight = self._total / self._weight, 1.0
