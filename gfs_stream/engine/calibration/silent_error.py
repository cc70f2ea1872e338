"""The squared error of a silence that has ended, for a device that reports on change.

Nothing is read during a silence, and the report that ends it is no fair sample. But its two ends
say what the path between them was like. Let d be the path and p our estimate, both counted from
the last report, and D the move that ended the silence, clipped to the threshold. If p is unbiased,

    Σ(d − p)² = Σd² − Σdp

The mean of d² is D²/3 for a ramp, and D²/6 for a random walk that first reaches D. A path that
kept the direction of the last one is taken for a ramp, and one that turned is nearer a walk. Σdp
is taken along the straight line from one report to the next.
"""

from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.snapshot import Keys, Stateful

# The mean of d²/D², for a path that kept its direction and for one that turned. Higher values
# overstate the error, and so cost reports; lower ones let it pass the target unseen.
_CROSSING = (1 / 3, 1 / 4.5)
_HEARTBEAT = (0.45, 0.8)  # a ramp gives ⅓, a free walk ½ and white noise 1
_JUMP = 1 / 7  # for a path that was calm until it leapt far past the threshold
_OFF_THE_LINE = 1.25  # p also follows some of what d does beside the line


class SilentError(Stateful):
    """Sums over each node's present silence."""

    per_node: ClassVar[Keys] = {"ticks": "_ticks", "moments": "_moments", "moves": "_moves"}

    def __init__(self, node_count: int) -> None:
        self._ticks = np.zeros(node_count)
        self._moments = np.zeros(node_count)  # Σp·age
        self._moves = np.zeros(node_count)  # that ended the previous silence

    def observe(self, silent: Mask, offsets: Floats, ages: Floats) -> None:
        """Take in a field. `offsets` are its values less each node's last report."""
        self._ticks += silent
        np.add(self._moments, offsets * ages, out=self._moments, where=silent)

    def close(self, nodes: Indices, moves: Floats, ages: Floats, thresholds: Floats) -> Floats:
        """The squared errors of the silences that these reports end. Only their sum is sound."""
        ends = np.minimum(np.maximum(moves, -thresholds), thresholds)
        goes_on = moves * self._moves[nodes] > 0
        # How far past the threshold it came, in the steps of a walk that would take as long.
        overshoot = (np.abs(moves) / thresholds - 1) * np.sqrt(ages)
        crossing = np.where(goes_on, *_CROSSING)
        crossing += (_JUMP - crossing) * np.minimum(np.maximum(overshoot - 0.5, 0) / 4, 1)
        # Steps as large as the threshold leave a silent node anywhere in its band.
        crossing += (1 / 3 - crossing) * np.minimum((2 / ages) ** 2, 1)
        shares = np.where(overshoot > 0, crossing, np.where(goes_on, *_HEARTBEAT))
        held = shares * ends**2 * self._ticks[nodes]
        errors: Floats = held - _OFF_THE_LINE * ends * self._moments[nodes] / ages
        self._ticks[nodes] = self._moments[nodes] = 0
        self._moves[nodes] = moves
        return errors
