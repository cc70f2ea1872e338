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
HEARTBEAT = 48  # ticks; the daemon's default, so that both notice a dead device as soon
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

        def fits(effort: float) -> bool:
            return bool(self.on_change(self._threshold(effort)).sum() <= allowed)

        allowed = budget * len(self.readings)
        return self.on_change(self._threshold(_boundary(fits, 0, 1)))

    def tuned(self, rival: str, target: float) -> float:
        """The setting that sends least and keeps the RMSE over all nodes to `target`.

        If none does, it is the one that sends most. See `sends` for what a setting is.
        """

        def setting(effort: float) -> float:
            if rival == TURNS:
                return effort * len(self.start)
            return float(f"{self._threshold(effort):.3g}")  # as the recommendation prints it

        def holds(effort: float) -> bool:
            errors = self.held(self.sends(rival, setting(effort))) - self.readings
            errors = errors[~np.isnan(errors)]
            return len(errors) > 0 and bool(np.mean(errors**2) <= target**2)

        return setting(_boundary(holds, 1, 0))

    def sends(self, rival: str, setting: float) -> Mask:
        """`setting` is the readings a tick for turns, and the threshold for send-on-change."""
        return self.in_turns(setting) if rival == TURNS else self.on_change(setting, HEARTBEAT)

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

    def on_change(self, threshold: float, heartbeat: float = np.inf) -> Mask:
        """A node sends past `threshold` from what it last sent, or `heartbeat` ticks after it."""
        sends = self._allowed & ~np.isnan(self.readings)
        held = self.start.copy()
        due = np.full(len(held), heartbeat - 1.0)
        thresholds = np.full(len(held), threshold, float)
        thresholds[self.included] = -1
        for tick, (sending, row) in enumerate(zip(sends, self.readings, strict=True)):
            sending &= ~(np.abs(row - held) <= thresholds) | (due <= tick)
            np.copyto(held, row, where=sending)
            due[sending] = tick + heartbeat
        return sends

    def held(self, sends: Mask) -> Floats:
        """Each node's last value, by tick. One never heard is put at the mean of the others."""
        rows = np.arange(1, len(sends) + 1)[:, None] * (sends & ~np.isnan(self.readings))
        latest = np.maximum.accumulate(rows, axis=0)
        held = np.take_along_axis(np.vstack([self.start, self.readings]), latest, axis=0)
        unheard = np.isnan(held)
        with np.errstate(invalid="ignore"):
            means = np.nansum(held, axis=1) / (~unheard).sum(axis=1)
        return np.where(unheard, means[:, None], held)

    def steps(self, sends: Mask) -> Iterator[Step]:
        no_std = np.full(len(self.start), np.nan)
        for sending, values in zip(sends, self.held(sends), strict=True):
            yield Step(np.flatnonzero(sending), Estimate(values, no_std, None, NO_NODES))

    def score(self, rival: str, sends: Mask) -> Score:
        result = score(self.steps(sends), self.readings)
        return result if rival == TURNS else replace(result, measured=int(self._allowed.sum()))

    @property
    def _allowed(self) -> Mask:
        allowed = self.online.copy()
        allowed[:, self.excluded] = False
        return allowed

    def _threshold(self, effort: float) -> float:
        """`effort` runs from 0, for hardly any readings, to 1, for all that tell anything."""
        values = np.append(self.readings, self.start)
        span = np.fmax.reduce(values) - np.fmin.reduce(values)
        return float(span * 10 ** (-_DECADES * effort))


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
