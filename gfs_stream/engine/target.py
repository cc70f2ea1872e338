"""Keeping to an error: what to aim each tick at, and whether that is working.

The target is for the long run. Error beyond it, as `Hindsight` finds it, is a debt, and the goal
stays lower until that is paid back. So the target holds even where the model is wrong, as it is
about bursts. Accuracy is cheap while the field is calm, so a little credit is earned then, and
spent when the field is hard.
"""

import math

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.estimation.hindsight import Hindsight
from gfs_stream.engine.estimation.interface import Checks
from gfs_stream.engine.snapshot import Stateful

_MARGIN = 0.97  # of the squared target, for what no reading shows
# Debts are in ticks' worth of the squared target. The credit is small, or a quiet night would be
# spent on the day.
_CREDIT, _MOST_DEBT = 12.0, 80.0
_PAYBACK, _SPENDING = 60.0, 20.0  # ticks; credit that stays full means that the claims are too high
_RECENT, _USUAL = 0.5, 0.005  # the weights of a tick in two averages of the share that was read
_NEARLY_ALL = 0.9  # such a share is a warm-up, or a target out of reach
_STRAINS = (0.4, 1.4)

_MEMORY = 0.95
_LARGEST = 1e4  # one absurd tick must not be remembered for weeks
_MISSED, _HELD, _WORST = 1.2, 1.0, 3.0  # the claimed square over the one allowed


class Target(Stateful):
    shared = ("_debt", "_square", "_overrun", "_recent_share", "_usual_share", "_ticks", "holds")
    parts = ("_hindsight",)

    def __init__(self, target: float | None, node_count: int) -> None:
        self.target, self._hindsight = target, Hindsight(node_count)
        self._debt = self._overrun = self._recent_share = self._usual_share = 0.0
        self._square, self._ticks, self.holds = math.nan, 0, True
        self._excess, self._read = 0.0, 0

    @property
    def goal(self) -> float | None:
        """The mean squared error to plan for."""
        if self.target is None:
            return None
        # A reading is equally well spent at all times if the error is in proportion to the share.
        strain = self._recent_share / self._usual_share if self._usual_share else 1.0
        allowance = math.exp(-self._debt / (_PAYBACK if self._debt > 0 else _SPENDING))
        # With no room for more credit, there is little to gain by a lower goal.
        least = _STRAINS[0] ** min(1.25 + self._debt / _CREDIT, 1)
        return _MARGIN * self.target**2 * allowance * min(max(strain, least), _STRAINS[1])

    @property
    def error(self) -> float | None:
        """The RMS error of recent ticks."""
        return None if math.isnan(self._square) else math.sqrt(max(self._square, 0))

    def check(self, read: Indices, checks: Checks, scale: float) -> None:
        """Take in readings; see `Hindsight.excess`."""
        self._excess += self._hindsight.excess(read, checks, scale)
        self._read += len(read)

    def observe(self, square: float, std: Floats, reachable: Mask) -> None:
        """Take in a field's mean squared error, which its nodes share as their `std` says.

        No debt is run up for a node that could not have been asked.
        """
        largest = math.inf if self.target is None else _LARGEST * self.target**2
        variances, count = np.nan_to_num(std**2), max(int(np.isfinite(std).sum()), 1)
        square, total = min(square, largest), float(variances.sum())
        claims = variances * reachable * (square * count / total if total else 0)
        self._hindsight.claim(claims)
        excess, share = min(self._excess / count, largest), self._read / count
        self._excess, self._read = 0.0, 0
        before = square if math.isnan(self._square) else self._square
        self._square = _MEMORY * before + (1 - _MEMORY) * (square + excess)
        if self.target is None or (goal := self.goal) is None:
            return

        overrun = min(square / max(goal, self.target**2), _WORST)
        self._overrun = _MEMORY * self._overrun + (1 - _MEMORY) * overrun
        self._debt += (float(claims.sum()) / count + excess) / self.target**2 - _MARGIN
        self._debt = min(max(self._debt, -_CREDIT), _MOST_DEBT)
        bar = _MISSED if self.holds else _HELD
        self.holds = max(self._overrun, self._debt / _PAYBACK) <= bar
        if share < _NEARLY_ALL and reachable.sum() > count / 2:
            self._ticks += 1
            self._recent_share += max(_RECENT, 1 / self._ticks) * (share - self._recent_share)
            self._usual_share += max(_USUAL, 1 / self._ticks) * (share - self._usual_share)
