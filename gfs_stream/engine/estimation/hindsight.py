"""What each reading shows about the error that its node had while it slept.

A field's error is only claimed. A reading that misses by twice what was expected says that its
node's claims were four times too low, for as long as it slept. So a burst counts for the time that
it went unseen, and a node that is seldom asked counts as much as any other.
"""

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.engine.estimation.interface import Checks
from gfs_stream.engine.snapshot import Stateful

_MEMORY = 0.995  # per tick
_LARGEST_MISS = 3.0  # in standard deviations, towards the trend
_STRONGEST_TREND = 0.6


class Hindsight(Stateful):
    """`_claims` sums the variance claimed at each node since its last reading."""

    per_node = ("_claims", "_misses")
    shared = ("_products", "_squares")

    def __init__(self, node_count: int) -> None:
        self._claims, self._misses = np.zeros((2, node_count))
        self._products = self._squares = 0.0

    def claim(self, variances: Floats) -> None:
        self._claims += variances
        self._products, self._squares = _MEMORY * self._products, _MEMORY * self._squares

    def excess(self, read: Indices, checks: Checks, scale: float) -> float:
        """The real squared error less the claimed one, of the nodes just `read`.

        The variances of their `checks`, times `scale`, are what was expected of them.
        """
        usable = checks.variances * scale > 0
        nodes, claims = checks.nodes[usable], self._claims[checks.nodes[usable]]
        misses = checks.misses[usable] / np.sqrt(scale * checks.variances[usable])
        self._claims[read] = 0
        # Where a node misses the same way twice running, it drifts: its error grows faster than a
        # random walk's, so more of it came late, and the last miss overstates the rest.
        tempered = np.clip(misses, -_LARGEST_MISS, _LARGEST_MISS)
        self._products += float(tempered @ self._misses[nodes])
        self._squares += float(tempered @ tempered)
        self._misses[nodes] = tempered
        trend = min(max(self._products, 0) / (self._squares + 10), _STRONGEST_TREND)
        return float((misses**2 / (1 + trend) ** 0.5 - 1) @ claims)
