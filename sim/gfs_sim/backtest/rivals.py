"""What a short script would do: hold each node's last value, and take turns or send on change.

They get every advantage. They start from the history's last values, never hold an implausible
reading, and are tuned on the very rows that score them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from gfs_sim.backtest.scoring import Score, Step, score
from gfs_stream.base.arrays import NO_NODES, Floats, Indices, Mask
from gfs_stream.engine.estimation.interface import Estimate
from gfs_stream.model.learning.screening import implausible

TURNS, ON_CHANGE = RIVALS = ("turns-held", "send-on-change")
_HALVINGS = 14
_DECADES = 6  # of thresholds, below the readings' range


@dataclass(frozen=True, eq=False)
class Rivals:
    """`readings` has a row per tick, as have `online` and `sends`: who sends in that tick."""

    start: Floats
    readings: Floats
    online: Mask
    included: Indices
    excluded: Indices

    def within(self, rival: str, budget: float) -> Mask:
        """The most that `rival` can send with `budget` readings a tick, on average."""
        if rival == TURNS:
            return self.in_turns(budget)
        allowed = budget * len(self.readings)
        effort = _boundary(lambda effort: self._sends(rival, effort).sum() <= allowed, 0, 1)
        return self._sends(rival, effort)

    def holding(self, rival: str, target: float) -> Mask:
        """The least that keeps the RMSE over all nodes to `target`, or else all that it can."""

        def holds(effort: float) -> bool:
            error = self.score(rival, self._sends(rival, effort)).rmse_all
            return error is not None and error <= target

        return self._sends(rival, _boundary(holds, 1, 0))

    def in_turns(self, budget: float) -> Mask:
        """Whoever has waited longest goes next. A fraction of a turn is saved up."""
        sends = np.zeros_like(self.online)
        queue = np.setdiff1d(np.arange(len(self.start)), self.included)
        for tick, online in enumerate(self._allowed):
            sends[tick, self.included] = online[self.included]
            room = int((tick + 1) * budget) - int(tick * budget) - int(sends[tick].sum())
            nodes = queue[online[queue]][: max(room, 0)]
            sends[tick, nodes] = True
            queue = np.concatenate([queue[~sends[tick, queue]], nodes])
        return sends

    def on_change(self, threshold: float) -> Mask:
        """A node sends when it is further than `threshold` from what it last sent."""
        sends, held = self._allowed & ~np.isnan(self.readings), self.start.copy()
        thresholds = np.full(len(held), threshold, float)
        thresholds[self.included] = -1
        for sending, row in zip(sends, self.readings, strict=True):
            sending &= ~(np.abs(row - held) <= thresholds)
            np.copyto(held, row, where=sending)
        return sends

    def steps(self, sends: Mask) -> Iterator[Step]:
        """A node that has never been heard is put at the mean of the others."""
        held, no_std = self.start, np.full(len(self.start), np.nan)
        for sending, row in zip(sends, self.readings, strict=True):
            held = np.where(sending & ~np.isnan(row), row, held)
            estimate = None
            if (known := ~np.isnan(held)).any():
                values = held if known.all() else np.where(known, held, held[known].mean())
                estimate = Estimate(values, no_std, None, NO_NODES)
            yield Step(np.flatnonzero(sending), estimate)

    def score(self, rival: str, sends: Mask) -> Score:
        result = score(self.steps(sends), self.readings)
        return result if rival == TURNS else replace(result, measured=int(self._allowed.sum()))

    @property
    def _allowed(self) -> Mask:
        allowed = self.online.copy()
        allowed[:, self.excluded] = False
        return allowed

    def _sends(self, rival: str, effort: float) -> Mask:
        """`effort` runs from 0, for hardly any readings, to 1, for all that tell anything."""
        if rival == TURNS:
            return self.in_turns(effort * len(self.start))
        values = np.append(self.readings, self.start)
        span = np.fmax.reduce(values) - np.fmin.reduce(values)
        return self.on_change(span * 10 ** (-_DECADES * effort))


def last_values(history: Floats) -> Floats:
    """Each node's latest plausible reading, or NaN."""
    if not np.isfinite(history).any():
        return np.full(history.shape[1], np.nan)
    sound = np.isfinite(history) & ~implausible(history)
    rows = len(history) - 1 - sound[::-1].argmax(axis=0)
    return np.where(sound.any(axis=0), history[rows, np.arange(history.shape[1])], np.nan)


def _boundary(passes: Callable[[float], bool], safe: float, bold: float) -> float:
    """The point nearest to `bold` that `passes`, by bisection; `safe` if none does."""
    for _ in range(_HALVINGS):
        middle = (safe + bold) / 2
        safe, bold = (middle, bold) if passes(middle) else (safe, middle)
    return safe
