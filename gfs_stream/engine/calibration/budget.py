"""The error budget: the one estimate of the recent error, and what error to plan for.

A target is for the long run, so this is an integral controller. With e a tick's mean squared error
over the squared target,

    debt ← debt + e − aim        goal = aim · target² · exp(−debt / τ) · demand

The fewest readings give a long-run error if each moment's error is in proportion to the share that
it needs to be read. So `demand` is the recent share over the usual one: a calm field is kept more
accurate than the target, since that is cheap, and a lively one a little less.
"""

import math
from typing import ClassVar

from gfs_stream.engine.snapshot import Keys, Stateful
from gfs_stream.engine.status import TOLERANCE

_AIM = 0.94  # of the squared target; higher saves readings, but leaves no room for unseen error
# Debts are in ticks' worth of the squared target.
_CREDIT = 25.0  # more would spend a quiet night on a visibly worse day
_MOST_DEBT = 100.0  # more would pay for one burst with days of readings
_PAYBACK = 60.0  # τ in debt; shorter holds the target more tightly, but makes the goal swing
_SPENDING = 30.0  # τ in credit
_SLOW_PAYBACK = 250.0  # τ for a threshold, which should seldom change
WINDOW = 288  # ticks of the error shown; fewer show trouble sooner, but make the verdict flicker
_LARGEST = 100  # times the usual error that one tick counts for, or it would last for weeks
_LARGEST_REFUND = 5  # the same for hindsight that lowers the error, lest it cancel more than that
_RECENT = 0.2  # a tick's weight in the recent share; more follows the field sooner, but jitters
_USUAL = 0.005  # and in the usual share
_NEARLY_ALL = 0.9  # such a share is a warm-up, or a target out of reach
_DEMANDS = (0.5, 1.4)  # a wider range saves a little more, but makes the worst hours worse


class ErrorBudget(Stateful):
    """`target` is an RMS error, or None if there is only the error to estimate."""

    shared: ClassVar[Keys] = {
        "debt": "_debt",
        "square": "_square",
        "ticks": "_ticks",
        "known": "_is_known",
        "recent_share": "_recent_share",
        "usual_share": "_usual_share",
        "shares": "_shares",
    }

    def __init__(self, target: float | None) -> None:
        self.target = target
        self._debt = self._square = self._recent_share = self._usual_share = 0.0
        self._ticks = self._shares = 0
        self._is_known = False

    @property
    def goal(self) -> float | None:
        """The mean squared error to plan this tick for."""
        if self.target is None:
            return None
        allowance = math.exp(-self._debt / (_PAYBACK if self._debt > 0 else _SPENDING))
        demand = self._recent_share / self._usual_share if self._usual_share else 1.0
        return _AIM * self.target**2 * allowance * min(max(demand, _DEMANDS[0]), _DEMANDS[1])

    @property
    def steady_goal(self) -> float | None:
        """The mean squared error to plan the coming hours for."""
        if self.target is None:
            return None
        return _AIM * self.target**2 * math.exp(-self._debt / _SLOW_PAYBACK)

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

    def update(self, square: float, share: float) -> None:
        """Take in a tick's mean squared error, or NaN, and the share of nodes that reported."""
        self._is_known = math.isfinite(square)
        if not self._is_known:
            return
        if self.target is not None:
            unit = max(self.target**2, self._square)
            square = min(max(square, -_LARGEST_REFUND * unit), _LARGEST * unit)
            # A warm-up earns no credit, or it would be spent while the model is at its youngest.
            least = -_CREDIT if share < _NEARLY_ALL else min(self._debt, 0)
            self._debt = min(max(self._debt + square / self.target**2 - _AIM, least), _MOST_DEBT)
        self._ticks = min(self._ticks + 1, WINDOW)
        self._square += (square - self._square) / self._ticks
        if share < _NEARLY_ALL:
            self._shares += 1
            self._recent_share += max(_RECENT, 1 / self._shares) * (share - self._recent_share)
            self._usual_share += max(_USUAL, 1 / self._shares) * (share - self._usual_share)
