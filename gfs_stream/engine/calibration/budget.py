"""The error budget: the one estimate of the recent error, and what error to plan for.

A target is for the long run, so this is an integral controller. With e a tick's mean squared error
over the squared target,

    debt ← debt + e − aim        goal = aim · target² · exp(−debt / τ)

Accuracy is cheap while the field is calm, so a little credit is earned then, and spent later.
"""

import math
from typing import ClassVar

from gfs_stream.engine.snapshot import Keys, Stateful
from gfs_stream.engine.status import TOLERANCE

_AIM = 0.93  # of the squared target; higher saves readings, but leaves no room for unseen error
# Debts are in ticks' worth of the squared target.
_CREDIT = 20.0  # more would spend a quiet night on a visibly worse day
_MOST_DEBT = 80.0  # more would pay for one burst with days of readings
_PAYBACK = 60.0  # τ in debt; shorter holds the target more tightly, but makes the goal swing
_SPENDING = 30.0  # τ in credit
_MEMORY = 200  # ticks of the error shown; fewer show trouble sooner, but make the verdict flicker
_LARGEST = 1e3  # squared targets that one tick counts for, or it would be remembered for weeks
_STRAIN = 0.0


class ErrorBudget(Stateful):
    """`target` is an RMS error, or None if there is only the error to estimate."""

    shared: ClassVar[Keys] = {
        "debt": "_debt",
        "square": "_square",
        "ticks": "_ticks",
        "known": "_is_known",
    }

    def __init__(self, target: float | None) -> None:
        self.target = target
        self._debt = 0.0
        self._square = 0.0
        self._ticks = 0
        self._is_known = False
        self._recent = self._usual = 0.0

    @property
    def goal(self) -> float | None:
        """The mean squared error to plan for."""
        if self.target is None:
            return None
        allowance = math.exp(-self._debt / (_PAYBACK if self._debt > 0 else _SPENDING))
        if self._usual:
            allowance *= min(max(self._recent / self._usual, 0.4), 1.5) ** _STRAIN
        return _AIM * self.target**2 * allowance

    @property
    def error(self) -> float | None:
        """The RMS error of recent ticks, or None while there is no evidence of it."""
        return math.sqrt(max(self._square, 0)) if self._is_known else None

    @property
    def holds(self) -> bool | None:
        """Whether `error` is within the target, or None if either is unknown."""
        if self.target is None or (error := self.error) is None:
            return None
        return error <= TOLERANCE * self.target

    def update(self, square: float, share: float = 0) -> None:
        """Take in a tick's mean squared error, with what hindsight adds to it. NaN is unknown."""
        self._is_known = math.isfinite(square)
        if not self._is_known:
            return
        if self.target is not None:
            square = min(square, _LARGEST * self.target**2)
            self._debt += square / self.target**2 - _AIM
            self._debt = min(max(self._debt, -_CREDIT), _MOST_DEBT)
        self._ticks = min(self._ticks + 1, _MEMORY)
        self._square += (square - self._square) / self._ticks
        if share < 0.9:
            self._n = getattr(self, "_n", 0) + 1
            self._recent += max(0.2, 1 / self._n) * (share - self._recent)
            self._usual += max(0.005, 1 / self._n) * (share - self._usual)
