"""Whether what the paper's model leaves over is noise, or field that lies outside its modes.

Noise is new at every tick. A leftover that stays at its node from one tick to the next is part of
the field, so the estimate really is off by that much.
"""

import math

import numpy as np

from gfs_stream.base.arrays import Floats, Indices

_MEMORY = 0.95
_CHANCE = 3.0  # standard errors of correlation that are put down to chance
_CLEARLY_FIELD = 0.3  # the correlation from which all of the leftover counts


class Persistence:
    """Follows the correlation of each node's residual with its last."""

    def __init__(self, node_count: int) -> None:
        self._leftovers = np.zeros(node_count)
        self._nodes: Indices = np.empty(0, np.intp)
        self._correlation = self._freedom = 0.0

    def observe(self, nodes: Indices, leftovers: Floats, freedom: int) -> float:
        """Take in a tick's residuals, and return the share of their variance that is field."""
        before = self._leftovers[nodes]
        self._leftovers[self._nodes] = 0
        self._leftovers[nodes] = leftovers
        self._nodes = nodes
        lengths = math.sqrt(before @ before) * math.sqrt(leftovers @ leftovers)
        if freedom > 0 and lengths > 0:
            self._freedom = _MEMORY * self._freedom + freedom
            correlation = float(before @ leftovers) / lengths
            self._correlation += freedom / self._freedom * (correlation - self._correlation)
        beyond_chance = self._correlation - _CHANCE / math.sqrt(max(self._freedom, 1))
        return min(max(beyond_chance / _CLEARLY_FIELD, 0.0), 1.0)
