"""The real error over the expected one, from each reading as it was foretold by all else.

Every node takes turns, so this audits the whole network at no cost.
"""

import math

import numpy as np

from gfs_stream.engine.estimation.held import UNKNOWN
from gfs_stream.engine.estimation.interface import Checks
from gfs_stream.engine.snapshot import Stateful

_READINGS = 300  # about so many of the latest count
_LEAST_MEMORY = 0.9  # per tick, however many readings it brings
_LARGEST_SURPRISE = 100.0  # beyond it, one reading would wake the network for days


class Audit(Stateful):
    """`calibrated` estimators expect the right error from the start; the others have no unit."""

    shared = ("_real", "_expected", "_count")

    def __init__(self, calibrated: bool) -> None:
        self._calibrated = calibrated
        self._real = self._expected = self._count = 0.0

    @property
    def scale(self) -> float:
        """It errs on the high side while the readings are few."""
        if self._count < 2 or not self._expected > 0:
            return 1.0 if self._calibrated else math.sqrt(UNKNOWN)
        return self._real / self._expected * (1 + 2 / math.sqrt(self._count))

    def observe(self, checks: Checks) -> None:
        squares = checks.misses**2
        if self._count > _READINGS / 10 and self._real > 0:
            largest = (
                _LARGEST_SURPRISE
                * self._real
                * np.maximum(checks.variances / self._expected, 1 / self._count)
            )
            squares = np.minimum(squares, largest)
        memory = max(1 - len(squares) / _READINGS, _LEAST_MEMORY)
        self._real = memory * self._real + float(squares.sum())
        self._expected = memory * self._expected + float(checks.variances.sum())
        self._count = memory * self._count + len(squares)
