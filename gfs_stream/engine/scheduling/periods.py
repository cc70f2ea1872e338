"""Devices that report at a period, which can be changed only a few times a day."""

import itertools
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.scheduling.duty import Duty, filled
from gfs_stream.engine.snapshot import Keys, Move, Snapshot, Stateful

_REVIEW = 12  # ticks between reviews; fewer follow the field sooner, but cost time
_REHEARSAL = 24  # ticks of free choice that a review learns from; more are steadier, but slower
_NODE_CHANGE = 1.4  # a smaller factor on a node's rate is not worth a command
_TOTAL_CHANGE = 1.1  # and nor is a smaller one on the rate of all
_ROOM = 2  # safe ticks per tick of a period; less would spend the day's commands on one approach
_FIXED_MARGIN = 1.15  # fixed periods need more readings for a goal than free choice does


class Periods(Stateful):
    """`periods` are what the nodes have been told, in ticks; 0 if nothing. `day` is in ticks.

    `targets` has each quantity's, or 0 if it has none.
    """

    per_node: ClassVar[Keys] = {
        "periods": "periods",
        "wanted": "_wanted",
        "delays": "_delays",
        "commands": "_commands",
    }
    shared: ClassVar[Keys] = {"to_review": "_to_review", "reviews": "_reviews", "share": "_share"}

    def __init__(self, node_count: int, max_commands: int, day: float, targets: Floats) -> None:
        self._targets = targets
        self.periods, self._wanted, self._delays = np.zeros((3, node_count), np.intp)
        self._commands = np.zeros((min(max_commands, 100), node_count))  # ticks until each lapses
        self._day = day
        self._to_review = self._reviews = 0
        self._share = 1.0

    def steer(
        self,
        nodes: Mask,
        ahead: Iterator[Indices],
        duty: Duty,
        has_goal: bool,
        elapsed: int,
        safe: Floats,
    ) -> Indices:
        """`ahead` gives the coming ticks' selections, as if `nodes` could be woken.

        A node is sped up once its period is longer than its `safe` ticks.
        """
        self._commands = np.maximum(self._commands - elapsed, 0)
        self._to_review -= elapsed
        self._delays = self._delays - elapsed
        if nodes.any() and (self._to_review <= 0 or not self._wanted[nodes].all()):
            self._review(np.flatnonzero(nodes), ahead, duty, has_goal)
            self._to_review = _REVIEW
        spare = (self._commands == 0).sum(axis=0)
        # Commands are few, so a period leaves room to come nearer, and the last leaves the most.
        is_too_slow = self.periods > np.maximum(safe, 0) + 1
        roomy = np.where(spare > 1, np.maximum(np.floor(safe / _ROOM), 1), 1)
        is_worthwhile = is_too_slow | (roomy >= _ROOM * self.periods)
        near_limit = np.where(is_worthwhile, roomy, np.minimum(self.periods, self._wanted))
        wanted = np.where(safe < _ROOM * self._wanted, near_limit, self._wanted).astype(np.intp)
        # The day's last command is kept for waking a node.
        is_slowing = (wanted > self.periods) & (self.periods > 0) & (len(self._commands) > 1)
        is_time = is_too_slow | (self._delays <= 0)
        has_command = spare > np.where(is_slowing, 1, 0)
        changed = nodes & (wanted != self.periods) & is_time & has_command
        # The warm-up's period of one tick would otherwise use up a command of the first day.
        counted = changed & ((self.periods > 0) | (wanted > 1))
        self._commands[self._commands[:, counted].argmin(axis=0), counted] = self._day
        self.periods = np.where(changed, wanted, self.periods)
        return self.periods

    def snapshot(self) -> Snapshot:
        """With the targets that it was planned for."""
        return super().snapshot() | {"targets": self._targets}

    def restore(self, stored: Snapshot, move: Move) -> None:
        """A lower target is planned for at once, and each device has a command left to take it."""
        super().restore(stored, move)
        earlier = stored.get("targets", ())
        if len(earlier) == len(self._targets) and (self._targets < earlier).any():
            self._to_review = 0
            self._reviews = 0
            self._share = 1.0
            self._commands[0] = 0

    def _review(self, nodes: Indices, ahead: Iterator[Indices], duty: Duty, has_goal: bool) -> None:
        turns = np.array([np.isin(nodes, chosen) for chosen in itertools.islice(ahead, _REHEARSAL)])
        total = min(turns.sum() / len(turns) * (_FIXED_MARGIN if has_goal else 1), len(nodes))
        if has_goal:
            # A goal swings faster than periods may, so the demand is averaged over the time that
            # one command must last. The warm-up is left out.
            self._reviews += bool(self._reviews or total < len(nodes))
            rate = max(_REVIEW * len(self._commands) / self._day, 1 / max(self._reviews, 1))
            self._share += min(rate, 1) * (total / len(nodes) - self._share)
            total = self._share * len(nodes)
        total = max(min(total, duty.budget or total), len(nodes) / duty.max_sleep)
        fair = filled(total, duty.caps[nodes], 1.0)
        highest = 1 / np.minimum(np.ceil(1 / duty.caps[nodes]), np.floor(1 / fair + 1e-9))
        wanted = _whole(filled(total, turns.mean(axis=0) + fair, highest), duty.max_sleep)

        now = np.maximum(self.periods[nodes], 1)
        change = np.abs(np.log(wanted / now))
        overall = abs(np.log((1 / wanted).sum() / (1 / now).sum()))
        worthwhile = (change > np.log(_NODE_CHANGE)) | (overall > np.log(_TOTAL_CHANGE))
        self._wanted[nodes] = np.where(worthwhile | (self.periods[nodes] == 0), wanted, now)
        # A new period runs from the report that follows it, so nodes told together would report
        # together. Each is told in the phase that has the most room, the first picks first.
        self._delays[nodes] = _phases(wanted, turns.argmax(axis=0)) * (wanted >= now)


def _whole(rates: Floats, longest: int) -> Indices:
    """Periods whose rates add up to the same: what rounding takes from one goes to the next."""
    periods = np.empty(len(rates), np.intp)
    owed = 0.0
    for node in np.argsort(rates).tolist():
        shorter = min(int(1 / rates[node] + 1e-9), longest)
        owed += rates[node]
        periods[node] = shorter if owed >= 1 / shorter - 1e-9 else min(shorter + 1, longest)
        owed -= 1 / periods[node]
    return periods


def _phases(periods: Indices, first_turns: Indices) -> Indices:
    phases = np.empty(len(periods), np.intp)
    for period in np.unique(periods).tolist():
        nodes = np.flatnonzero(periods == period)
        order = nodes[np.argsort(first_turns[nodes], kind="stable")]
        phases[order] = np.arange(len(nodes)) * period // len(nodes)
    return phases
