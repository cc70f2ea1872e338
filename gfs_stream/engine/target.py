"""Keeping to an error: what to aim each tick at, and whether that is working."""

import math

from gfs_stream.engine.snapshot import Stateful

_MARGIN = 0.92  # of the squared target, for what the audit cannot see
_RATE = 0.02
_LOWEST_AIM = 0.3
_MEMORY = 0.95
_MISSED, _HELD = 1.1, 1.0  # the recent error over the target


class Target(Stateful):
    """Lost readings and fixed periods leave more error than was planned, so the aim gives way."""

    shared = ("_aim", "_square", "holds")

    def __init__(self, target: float | None) -> None:
        self.target = target
        self._aim, self._square, self.holds = 1.0, math.nan, True

    @property
    def goal(self) -> float | None:
        """The mean squared error to plan for."""
        return None if self.target is None else _MARGIN * self._aim * self.target**2

    @property
    def error(self) -> float | None:
        """The RMS error of recent ticks."""
        return None if math.isnan(self._square) else math.sqrt(self._square)

    def observe(self, square: float) -> None:
        """Take in the mean squared error of a field."""
        if self.target is not None:
            # One absurd tick must not be remembered for weeks.
            square = min(square, 1e4 * self.target**2)
        before = square if math.isnan(self._square) else self._square
        self._square = _MEMORY * before + (1 - _MEMORY) * square
        if self.target is None:
            return
        excess = min(square / (_MARGIN * self.target**2) - 1, 3)
        self._aim = min(max(self._aim * math.exp(-_RATE * excess), _LOWEST_AIM), 1.0)
        self.holds = self._square <= (self.target * (_MISSED if self.holds else _HELD)) ** 2
