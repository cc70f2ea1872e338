"""The real error over the expected one, from each reading as it was foretold by all else.

Every node takes turns, so this audits the whole network at no cost.
"""

import math

import numpy as np

from gfs_stream.engine.estimation.held import UNKNOWN
from gfs_stream.engine.estimation.interface import Checks
from gfs_stream.engine.snapshot import Stateful

# About so many of the latest readings count, and of no fewer ticks. A filter follows the field's
# mood by itself, and an audit that followed it too would answer each surprise twice.
_SPAN, _FILTERS_SPAN = (300, 10), (1000, 100)
_SETTLED = 30  # readings
_LARGEST_SURPRISE = 100.0  # beyond it, one reading would wake the network for days


class Audit(Stateful):
    """`calibrated` estimators expect the right error from the start; the others have no unit."""

    shared = ("_real", "_count")

    def __init__(self, calibrated: bool) -> None:
        self._calibrated = calibrated
        self._real = self._count = 0.0

    @property
    def scale(self) -> float:
        """It errs on the high side while the readings are few."""
        if self._count < 2:
            return 1.0 if self._calibrated else math.sqrt(UNKNOWN)
        scale = self._real / self._count * (1 + 2 / math.sqrt(self._count))
        # A few lucky readings would put to sleep the very nodes that could correct them.
        return max(scale, 1.0) if self._calibrated else scale

    def observe(self, checks: Checks) -> None:
        """A tick counts by its readings, not by their size, so a storm is soon forgotten."""
        if not len(checks.nodes) or not (unit := float(checks.variances.mean())) > 0:
            return
        squares, variances = checks.misses**2 / unit, checks.variances / unit
        if self._count > _SETTLED and self._real > 0:
            largest = _LARGEST_SURPRISE * self._real / self._count * np.maximum(variances, 1)
            squares = np.minimum(squares, largest)
        readings, ticks = _FILTERS_SPAN if self._calibrated else _SPAN
        memory = 1 - min(len(squares) / readings, 1 / ticks)
        self._real = memory * self._real + float(squares.sum())
        self._count = memory * self._count + len(squares)
