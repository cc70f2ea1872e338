"""A damped local trend: a node tends to go on as it went.

A node's slope is its last residual over the ticks that it took to arise. Its estimate is moved by

    offset = b · residual · min(age / gap, 1)

where b is the least-squares regression of residuals on those offsets, over all nodes. So b is near
0 for a field that jitters, and near 1 for one that moves smoothly.
"""

from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats
from gfs_stream.engine.estimation.interface import Innovations
from gfs_stream.engine.snapshot import Keys, Stateful

_MEMORY = 0.999  # per reading; shorter follows the seasons sooner, but makes b noisy
_PRIOR_READINGS = 10.0  # b starts at 0, and more of these keep it there for longer
_LARGEST = 3.0  # standard deviations that a residual counts for, since a leap does not go on


class Trend(Stateful):
    """Ages are the ticks since each node's last reading."""

    per_node: ClassVar[Keys] = {"residuals": "_residuals", "gaps": "_gaps"}
    shared: ClassVar[Keys] = {"products": "_products", "squares": "_squares"}

    def __init__(self, node_count: int) -> None:
        self._residuals = np.zeros(node_count)
        self._gaps = np.ones(node_count)
        self._products = 0.0
        self._squares = 0.0

    @property
    def persistence(self) -> float:
        """The coefficient b."""
        return min(max(self._products / (self._squares + _PRIOR_READINGS), 0), 1)

    def offsets(self, ages: Floats) -> Floats:
        """What to add to each node's estimate."""
        return self.persistence * self._residuals * np.minimum(ages / self._gaps, 1)

    def update(self, innovations: Innovations, ages: Floats) -> Innovations:
        """Learn from readings that came at these `ages`. Returns what the trend left of them."""
        nodes, residuals, variances = innovations
        ages = np.maximum(ages[nodes], 1)
        sigmas = np.sqrt(variances) + 1e-100
        predicted = self._residuals[nodes] * np.minimum(ages / self._gaps[nodes], 1)
        left = residuals - self.persistence * predicted
        limits = _LARGEST * sigmas
        tempered = np.minimum(np.maximum(residuals, -limits), limits)
        predicted = np.minimum(np.maximum(predicted, -limits), limits) / sigmas
        memory = _MEMORY ** len(nodes)
        self._products = memory * self._products + float(predicted @ (tempered / sigmas))
        self._squares = memory * self._squares + float(predicted @ predicted)
        self._residuals[nodes] = tempered
        self._gaps[nodes] = ages
        return Innovations(nodes, left, variances)
