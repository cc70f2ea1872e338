"""How lively the field is now, beside its history: as a whole, and at each node.

Everything here feeds on surprises: a reading's squared miss, over the variance expected of it.
"""

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.engine.snapshot import Stateful

_RATE, _NODE_RATE = 0.05, 0.07  # per tick, and per reading of a node
_FULL_TICK = 5  # readings; fewer count for less
_RELAXATION = 0.02  # of a node's scale towards 1, per tick
_CHANCE = 1.3  # a node's scale wanders by this factor even where nothing changes
_RANGE, _NODE_RANGE = (0.1, 1e7), (0.15, 1e4)
_LARGEST, _NODE_LARGEST = 25, 100  # surprises count up to this

_STARTLE = 30.0
_HASTE, _HASTE_FROM = 3, 10.0  # so far from its history, a field may as soon calm down again

_Z_95 = 1.959964
_WIDENING_RATE = 0.02
_WIDENINGS = (0.5, 3.0)


class Volatility(Stateful):
    """`widening` is the factor on std with which 95% intervals have been holding 95%."""

    per_node = ("_scales",)
    shared = ("_scale", "widening")

    def __init__(self, node_count: int) -> None:
        self._scales = np.ones(node_count)
        self._scale = self.widening = 1.0

    @property
    def calm(self) -> Floats:
        """The factor on the variance of all that a node does."""
        return self._scale * np.minimum(self._scales * _CHANCE, 1)

    def noise(self, usual: Floats, own: Floats) -> Floats:
        """The `usual` process noise as it is now. `own` is the part that each node has alone.

        A calm node is calm in all it does. What a lively one does beyond the usual is its own:
        scaling that up with its correlations would spread one room's meeting over the building.
        """
        calm = np.sqrt(self.calm)
        noise = usual * calm
        noise *= calm[:, None]
        noise.flat[:: len(noise) + 1] += (
            self._scale * np.maximum(self._scales / _CHANCE - 1, 0) * own
        )
        return noise

    def startle(self, surprise: float) -> None:
        """The whole field has left what was expected of it, by far."""
        self._scale = min(self._scale * min(surprise, _STARTLE), _RANGE[1])

    def relax(self, ticks: float) -> None:
        self._scales **= (1 - _RELAXATION) ** ticks

    def observe(self, nodes: Indices, surprises: Floats) -> None:
        if not len(nodes):
            return
        rate = _RATE * min(len(nodes) / _FULL_TICK, 1)
        rate *= _HASTE if self._scale > _HASTE_FROM else 1
        self._scale *= 1 + rate * (float(np.minimum(surprises, _LARGEST).mean()) - 1)
        self._scale = min(max(self._scale, _RANGE[0]), _RANGE[1])
        growth = 1 + _NODE_RATE * (np.minimum(surprises, _NODE_LARGEST) - 1)
        self._scales[nodes] = np.clip(self._scales[nodes] * growth, *_NODE_RANGE)

        outside = float(np.mean(surprises > (_Z_95 * self.widening) ** 2))
        self.widening *= 1 + _WIDENING_RATE * min(len(nodes), 10) * (outside - 0.05)
        self.widening = min(max(self.widening, _WIDENINGS[0]), _WIDENINGS[1])
