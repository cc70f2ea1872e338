"""Whether a device's reports bear out the threshold δ that it is thought to have.

A device that obeys δ often reports a move of little more than δ, and the longer it has been silent
the less it overshoots. So each move far past δ that ends a silence is evidence against it, and one
move that is just past δ clears it. With enough evidence, the smallest of those moves is taken for
its real threshold. A quantity that leaps makes far moves too, but of all sizes, so only those
near the smallest count.
"""

from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.snapshot import Keys, Stateful

_FAR = 1.5  # thresholds; fewer would doubt sound devices in a lively field
_CALM = 8  # ticks of silence from which a far move counts fully
_ENOUGH = 4.0  # far moves; fewer would doubt a sound device whose quantity moves in leaps


class Obedience(Stateful):
    """It keeps the evidence against each device since it last reported a small move."""

    per_node: ClassVar[Keys] = {"evidence": "_evidence", "smallest": "_smallest"}

    def __init__(self, node_count: int) -> None:
        self._evidence = np.zeros(node_count)
        self._smallest = np.full(node_count, np.inf)

    @property
    def real_thresholds(self) -> Floats:
        """NaN for a device that seems to obey, and infinite for one that sends only heartbeats."""
        return np.where(self._evidence >= _ENOUGH, self._smallest, np.nan)

    @property
    def disobeying(self) -> dict[int, float]:
        """The same by position, for the devices that have one."""
        nodes = (self._evidence >= _ENOUGH).nonzero()[0].tolist()
        return {node: float(self._smallest[node]) for node in nodes}

    def observe(
        self,
        nodes: Indices,
        readings: Floats,
        moves: Floats,
        thresholds: Floats,
        ages: Floats,
        is_early: Mask,
    ) -> None:
        """Take in reports that end silences of these `ages`. `is_early` came before a heartbeat."""
        moves = np.abs(moves)
        is_far = moves > _FAR * thresholds
        clears = is_early & (moves > thresholds) & ~is_far
        # A coarse sensor cannot move by less than one step, of which each reading is a multiple.
        steps = readings / np.where(is_far, moves, 1)
        counts = is_far & (np.abs(steps - np.round(steps)) > 1e-6)
        earlier = self._smallest[nodes]
        smallest = np.minimum(earlier, np.where(is_far & is_early, moves, np.inf))
        counts &= moves <= _FAR * smallest
        evidence = np.where(earlier > _FAR * smallest, 0, self._evidence[nodes])
        evidence += counts * np.minimum((ages - 1) / (_CALM - 1), 1)
        self._evidence[nodes] = np.where(clears, 0, evidence)
        self._smallest[nodes] = np.where(clears, np.inf, smallest)
