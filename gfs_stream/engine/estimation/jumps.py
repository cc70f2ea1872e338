"""Telling a wild reading from a real jump, by whether the node says it again."""

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.snapshot import Stateful

# To be doubted, a reading must miss by this many of its standard deviations, and by this many
# times what the field's own spread allows: real fields have far heavier tails than a Gaussian.
SIGMAS = 8.0
SPREADS = 4.0

_DEPARTURES = 3
_SAME_AGAIN = 4  # a failed probe repeats itself exactly, so that takes more strikes to believe
# What probes and converters send when they fail: a DS18B20's two, and the ends of integer ranges.
_CODES = np.array(
    [
        *(85, 185, -127, -196.6, 255, 65535, 6553.5, 655.35, 32767, 3276.7, 327.67),
        *(-32768, -3276.8, -327.68, -99, -99.9, 999, 999.9, -999, -999.9, 9999, -9999),
    ]
)


class Jumps(Stateful):
    """`upheaval` is whether the last jumps were believed because the whole field has moved."""

    per_node = ("_strikes", "_said")
    shared = ("_departed",)

    def __init__(self, node_count: int) -> None:
        self._strikes = np.zeros(node_count, np.int64)
        self._said = np.zeros(node_count)
        self._departed, self.upheaval = np.empty(0), False

    def judge(self, nodes: Indices, readings: Floats, expected: Floats, far: Mask) -> Mask:
        """Which of the `far` readings are real jumps. The other far ones are wild."""
        said, strikes = self._said[nodes], self._strikes[nodes]
        agrees = (strikes > 0) & (np.abs(readings - said) < np.abs(readings - expected))
        strikes = np.where(far, np.where(agrees, strikes + 1, 1), 0)
        real = strikes >= np.where(readings == said, _SAME_AGAIN, 2)
        believable, self.upheaval = far, False
        if far.any():
            believable = far & ~np.isclose(readings[:, None], _CODES, rtol=1e-6).any(axis=1)
            real &= believable
        if 2 * believable.sum() > len(nodes):
            # Most readings have left, tick after tick, each with a value of its own.
            earlier = self._departed
            self._departed = np.union1d(earlier, readings[believable])[:_DEPARTURES]
            self.upheaval = len(earlier) > 0 and len(self._departed) == _DEPARTURES
            real = believable if self.upheaval else real
        elif len(nodes):
            self._departed = self._departed[:0]
        self._strikes[nodes], self._said[nodes] = np.where(real, 0, strikes), readings
        return real

    def unsettled(self, nodes: Indices) -> Indices:
        """Those of `nodes` that another reading could clear or confirm."""
        strikes = self._strikes[nodes]
        return nodes[(strikes > 0) & (strikes < _SAME_AGAIN)]
