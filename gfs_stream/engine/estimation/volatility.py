"""Adaptive process noise, by covariance matching: how lively the field is now, beside its history.

One scale s serves the whole field, and one more each node. With z² a normalised squared residual,
whose mean is 1 if the variances are right,

    s ← s·(1 + rate·(z² − 1))
"""

import copy
from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.engine.snapshot import Keys, Stateful

# Higher rates meet a storm sooner, but chase noise.
_RATE = 0.05  # per tick, for the whole field
_NODE_RATE = 0.07  # per reading of a node
_FULL_TICK = 5  # readings; a tick with fewer counts for less
_RELAXATION = 0.02  # of a node's scale towards 1, per tick; faster forgets which nodes are lively
# Lower floors save readings on a still night, but are slower to see the morning.
_LOWEST = 0.1
_NODE_LOWEST = 0.2
_HIGHEST = 1e7
_NODE_HIGHEST = 1e4
# Higher caps on z² follow a burst sooner, but let one glitch wake the network.
_LARGEST = 25
_NODE_LARGEST = 100


class Volatility(Stateful):
    """Scales the usual `process_noise` Q, given the usual `measurement_noise`."""

    per_node: ClassVar[Keys] = {"scales": "_scales"}
    shared: ClassVar[Keys] = {"scale": "_scale"}

    def __init__(self, process_noise: Floats, measurement_noise: Floats) -> None:
        self._usual = process_noise
        self._own = 1 / np.linalg.inv(process_noise + np.diag(measurement_noise)).diagonal()
        self._scales = np.ones(len(process_noise))
        self._scale = 1.0
        self._current: Floats | None = None

    @property
    def calm(self) -> Floats:
        """The factor on the variance of all that a node does."""
        return self._scale * np.minimum(self._scales, 1)

    def process_noise(self) -> Floats:
        """Q as it is now.

        A calm node is calm in all it does. What a lively one does beyond the usual is its own:
        scaling that up with its correlations would spread one room's meeting over the building.
        """
        if self._current is None:
            calm = np.sqrt(self.calm)
            self._current = self._usual * calm
            self._current *= calm[:, None]
            excess = np.maximum(self._scales - 1, 0)
            self._current.flat[:: len(calm) + 1] += self._scale * excess * self._own
        return self._current

    def relax(self, ticks: float) -> None:
        """Let time pass."""
        self._scales **= (1 - _RELAXATION) ** ticks
        self._current = None

    def observe(self, nodes: Indices, squares: Floats) -> None:
        """Take in the normalised squared residuals of `nodes`."""
        if not len(nodes):
            return
        excess = float(np.minimum(squares, _LARGEST).sum()) - len(nodes)
        self._scale *= 1 + _RATE * excess / max(len(nodes), _FULL_TICK)
        self._scale = min(max(self._scale, _LOWEST), _HIGHEST)
        scales = self._scales[nodes] * (1 + _NODE_RATE * (np.minimum(squares, _NODE_LARGEST) - 1))
        self._scales[nodes] = np.minimum(np.maximum(scales, _NODE_LOWEST), _NODE_HIGHEST)
        self._current = None

    def copy(self) -> "Volatility":
        """One that goes on by itself from the same state."""
        twin = copy.copy(self)
        twin._scales = self._scales.copy()
        return twin
