"""The squared error of a silence that has ended, for a device that reports on change.

Nothing is read during a silence, and the report that ends it is no fair sample. But its two ends
say what the path between them was like. Let d be the path and p our estimate, both counted from
the last report, and D the move that ended the silence, clipped to the threshold δ. Then

    Σ(d − p)² = Σd² − 2·Σdp + Σp²

Σp² is known. A path that keeps its direction is a ramp, whose mean d² is D²/3, and one that turns
is a random walk, which gives δ²/6 before it first leaves the band. Σdp is taken along the ramp.
"""

from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.snapshot import Keys, Stateful


class SilentError(Stateful):
    """Sums over each node's present silence."""

    per_node: ClassVar[Keys] = {"sums": "_sums", "moves": "_moves"}

    def __init__(self, node_count: int) -> None:
        self._sums = np.zeros((3, node_count))  # ticks, Σp·age and Σp²
        self._moves = np.zeros(node_count)  # that ended the previous silence

    def observe(self, silent: Mask, offsets: Floats, ages: Floats) -> None:
        """Take in a field. `offsets` are its values less each node's last report."""
        offsets = np.where(silent, offsets, 0)
        self._sums += silent, offsets * ages, offsets**2

    def close(self, nodes: Indices, moves: Floats, ages: Floats, thresholds: Floats) -> Floats:
        """The squared errors of the silences that these reports end."""
        ticks, moment, squares = self._sums[:, nodes]
        ends = np.clip(moves, -thresholds, thresholds)
        goes_on = moves * self._moves[nodes] > 0
        self._sums[:, nodes] = 0
        self._moves[nodes] = moves
        overshoot = (np.abs(moves) / thresholds - 1) * np.sqrt(ages)
        crossing = np.where(goes_on, 1 / 3, 1 / 4.2) / (1 + np.clip(overshoot - 0.5, 0, 4) / 6)
        shares = np.where(overshoot > 0, crossing, 0.6)
        held = shares * ends**2 * ticks
        errors: Floats = np.maximum(held - 2 * 0.8 * ends * moment / ages + squares, held / 4)
        return errors
