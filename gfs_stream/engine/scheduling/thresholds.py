"""Send-on-delta: the one threshold δ that a quantity's devices are given.

The mean squared error is about k·δ², and k is followed as a running mean. So for a goal,

    δ = √(goal / k)

k starts at ¼, which is what holding the last value gives on most fields, so the first δ is right
enough and no warm-up is needed.
"""

import math
from typing import ClassVar

import numpy as np

from gfs_stream.engine.snapshot import Keys, Move, Snapshot, Stateful

_FIRST_RATIO = 0.25
_FIRST_TICKS = 30  # what that first k counts for; fewer would chase the first few reports
_MEMORY = 250  # ticks of k; fewer follow the weather, but a steady δ sends less for the same error
_WORTHWHILE = 1.05  # a smaller factor is not worth a command to every device
_WIDEST = 6.0  # targets; wider saves little beside the heartbeat, and would hide real events


class Threshold(Stateful):
    """It changes at most once in `spacing` ticks, and is never above `max_error`."""

    shared: ClassVar[Keys] = {
        "change": "_change",
        "ratio": "_ratio",
        "ticks": "_ticks",
        "wait": "_wait",
    }

    def __init__(self, target: float | None, max_error: float | None, spacing: float) -> None:
        self._widest = min(_WIDEST * (target or math.inf), max_error or math.inf)
        self._target = target or math.inf
        self._spacing = spacing
        self._change = math.inf
        self._ratio = _FIRST_RATIO
        self._ticks = _FIRST_TICKS
        self._wait = 0.0

    @property
    def change(self) -> float:
        """The threshold that devices should have."""
        return min(self._change, self._widest)

    def plan(self, goal: float | None, elapsed: float) -> None:
        """Set `change` for this tick. With no `goal` for the squared error, it is the widest."""
        if goal is None:
            return
        self._wait = max(self._wait - elapsed, 0)
        wanted = float(f"{math.sqrt(goal / self._ratio):.3g}")
        factor = min(wanted, self._widest) / self.change
        if self._change == math.inf or (not self._wait and max(factor, 1 / factor) > _WORTHWHILE):
            self._change = wanted
            self._wait = self._spacing

    def observe(self, error: float, squared_thresholds: float) -> None:
        """Take in some devices' summed squared error, and the sum of their δ²."""
        self._ticks = min(self._ticks + 1, _MEMORY)
        ratio = self._ratio + (error / squared_thresholds - self._ratio) / self._ticks
        self._ratio = min(max(ratio, 1e-3), 1)

    def snapshot(self) -> Snapshot:
        """With the target that it was planned for."""
        return super().snapshot() | {"target": np.array(self._target)}

    def restore(self, stored: Snapshot, move: Move) -> None:
        """A lower target need not wait."""
        super().restore(stored, move)
        if self._target < stored.get("target", 0):
            self._wait = 0


def first_threshold(target: float | None, max_error: float | None) -> float:
    """About what a run begins with; infinite for a quantity with no error to keep to."""
    return min((target or math.inf) / math.sqrt(_FIRST_RATIO), max_error or math.inf)
