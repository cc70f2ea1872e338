"""Who is online, who is passed over for now, and how each device can be steered."""

from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.nodes.health import Backoff, Flapping
from gfs_stream.engine.nodes.modes import Control, Mode, mode_of
from gfs_stream.engine.nodes.states import Cause, Codes, no_causes
from gfs_stream.engine.snapshot import Keys, Move, Snapshot, Stateful

_SLEEPING = (Mode.SCHEDULED, Mode.PERIODIC)


class Rules(NamedTuple):
    """The part of a `Policy` that says who is counted on. `longest_rest` is in ticks."""

    included: Indices
    excluded: Indices
    control: Control
    commands: bool
    budget: int | None
    silent_ticks: int
    sleep_disconnects: bool
    damps_flapping: bool
    longest_rest: int | None


class Roster(Stateful):
    """`overdue` are the devices that cannot be asked and have stopped reporting.

    `rested` have just been given up on, and `live` are those that this tick can count on.
    `modes` are the devices' own, and `in_mode` says how this run steers them. `on_change` have a
    threshold, whoever set it, and may hold a change back for `delays` ticks after a report.
    `batteries` are in percent, and NaN where unknown.
    """

    per_node: ClassVar[Keys] = {
        "announced": "announced",
        "gone": "_gone",
        "unanswered": "_unanswered",
        "expected": "_expected",
        "reachable": "reachable",
        "was_online": "_was_online",
        "awake": "_awake",
        "overdue": "overdue",
        "rested": "rested",
        "batteries": "batteries",
    }
    shared: ClassVar[Keys] = {"age": "_age"}
    parts: ClassVar[Keys] = {"silence": "_backoff", "flapping": "_flapping"}

    def __init__(self, count: int, rules: Rules) -> None:
        self._rules = rules
        self.included = rules.included
        self.allowed = np.ones(count, bool)
        self.allowed[rules.excluded] = False
        self._backoff = Backoff(count, rules.silent_ticks, rules.longest_rest)
        self._flapping = Flapping(count)
        self.announced, self.reachable, self._was_online, self.live = np.ones((4, count), bool)
        self._online = np.ones(count, bool)  # announced and reachable
        self._gone = np.zeros(count, bool)  # offline, and not just asleep
        self._awake = np.zeros(count, bool)  # selected, and heard from since
        self._unanswered = np.zeros(count, bool)  # given up on, and not heard from since
        self._expected = np.ones(count, bool)  # not resting on our selection since its last report
        self.overdue, self.rested, self.on_change, self._sleeps = np.zeros((4, count), bool)
        self.batteries, self._own_heartbeats = np.full((2, count), np.nan)
        self.delays = np.zeros(count)
        self._longest_rest = rules.longest_rest or np.nan
        self.modes = np.zeros(count, np.int8)
        self._modes = np.zeros((len(Mode), count), bool)
        self.set_mode(np.arange(count), mode_of(None, False, rules.control))
        self._age = 0

    @property
    def online(self) -> Mask:
        """Devices that disconnect to sleep count as online until they fall silent."""
        if self._rules.sleep_disconnects:
            return self._online & ~self.silent
        return self._online.copy()

    @property
    def silent(self) -> Mask:
        """Who claims to be online but is not reporting."""
        is_passed_over = (self._backoff.until > self._age) & self._rules.commands
        return self._online & (is_passed_over | self.overdue)

    @property
    def absences(self) -> Codes:
        """Why each node cannot be counted on to report. An excluded node is never missed."""
        causes = no_causes(len(self.live))
        causes[~self.reachable] = Cause.GATEWAY.value
        causes[self.overdue | self._unanswered] = Cause.OVERDUE.value
        causes[~self.announced] = Cause.OFFLINE.value
        causes[~self.allowed] = Cause.NONE.value
        return causes

    @property
    def heartbeats(self) -> Floats:
        """The ticks after which each device is known to report anyway, or NaN."""
        ours = np.where(self.in_mode(Mode.ON_CHANGE), self._longest_rest, np.nan)
        heartbeats: Floats = np.fmax(self._own_heartbeats, ours)
        return heartbeats

    @property
    def has_own_timers(self) -> bool:
        """Whether any device may report without being asked."""
        return self.modes_in_use != {Mode.ON_DEMAND} or not self._rules.commands

    @property
    def keeps_own_time(self) -> Mask:
        """The devices whose reports are not ours to time.

        With no commands that is all of them, unless a gateway follows the selection.
        """
        own = self.in_mode(Mode.PASSIVE) | self.in_mode(Mode.ON_CHANGE)
        return self.allowed & (own if self._rules.commands else own | self._expected)

    @property
    def holds(self) -> Indices:
        """A row per node passed over: it, and the ticks left for its silence and its flapping."""
        untils = self._backoff.until, self._flapping.until
        nodes = np.flatnonzero((untils[0] > self._age) | (untils[1] > self._age))
        return np.column_stack(
            [nodes, *(np.maximum(until[nodes] - self._age, 0) for until in untils)]
        )

    def hold(self, holds: Indices) -> None:
        """Take up an earlier run's `holds`."""
        self._backoff.until[holds[:, 0]] = self._age + holds[:, 1]
        self._flapping.until[holds[:, 0]] = self._age + holds[:, 2]

    def set_mode(
        self, nodes: Indices, mode: Mode, has_threshold: bool = False, heartbeat: int | None = None
    ) -> None:
        """A shadow run steers nobody. It plays turns as if devices could be asked at any time."""
        self.modes[nodes] = mode
        self._own_heartbeats[nodes] = heartbeat or np.nan
        self._sleeps[nodes] = mode in _SLEEPING
        if not self._rules.commands and mode != Mode.PASSIVE:
            plays_turns = mode != Mode.ON_CHANGE and self._rules.control not in ("none", "change")
            mode = Mode.ON_DEMAND if plays_turns else Mode.PASSIVE
        self._modes[:, nodes] = False
        self._modes[mode, nodes] = True
        if mode in (Mode.PERIODIC, Mode.ON_CHANGE):  # included and excluded nodes are never slowed
            named = nodes[np.isin(nodes, self.included) | ~self.allowed[nodes]]
            self._modes[mode, named] = False
            self._modes[Mode.PASSIVE, named] = True
        on_change = self._modes[Mode.ON_CHANGE, nodes] | has_threshold
        self.on_change[nodes] = on_change & self.allowed[nodes]
        self.has_thresholds = bool(self.on_change.any())
        self.modes_in_use = {each for each in Mode if self._modes[each].any()}
        self._has_sleepers = self.modes_in_use != {Mode.ON_DEMAND} or bool(self._sleeps.any())
        # What was taken for going offline was only sleep.
        self.set_availability(nodes[self._sleeps[nodes] & ~self._gone[nodes]], True)

    def in_mode(self, mode: Mode) -> Mask:
        """The nodes in this mode. The array is not to be changed."""
        nodes: Mask = self._modes[mode]
        return nodes

    def set_availability(self, nodes: Indices, online: ArrayLike, gone: bool = False) -> None:
        """With `gone`, a node is not just asleep."""
        online = np.asarray(online, bool)
        if not gone and (self._has_sleepers or self._rules.sleep_disconnects):
            # A last will between wakes means nothing.
            sleeps = self._sleeps[nodes]
            if self._rules.sleep_disconnects:
                sleeps |= ~self._awake[nodes]
            online = online | (self.announced[nodes] & sleeps)
        if len(back := nodes[online & ~self.announced[nodes]]):
            self._backoff.forgive(back)
            self._unanswered[back] = False
        self.announced[nodes] = online
        self._gone[nodes] = ~online & (self._gone[nodes] | gone)
        self._online[nodes] = online & self.reachable[nodes]

    def cut_off(self, nodes: Mask) -> None:
        """Exactly these nodes are behind a gateway that is down."""
        self.reachable = ~nodes
        self._online = self.announced & self.reachable

    def hear(self, nodes: Indices, selected: Mask) -> None:
        """These nodes have reported. One that cannot be asked is online by that alone."""
        self._awake[nodes] = selected
        self._unanswered[nodes] = False
        self._expected[nodes] = ~selected
        if len(back := nodes[~self.announced[nodes]]):
            is_asked = self.in_mode(Mode.ON_DEMAND)[back] & self._rules.commands
            self.set_availability(back[~is_asked], True)

    def release(self, nodes: Indices) -> None:
        """These nodes are no longer selected."""
        self._awake[nodes] = False

    def settle(self, members: Indices, heard: Mask, wild: Mask, outsiders: Indices) -> None:
        """Take in which `members` answered in the tick that ends, and who else spoke."""
        self._expected[members[~heard]] = True
        asked = self._online[members]
        if self._has_sleepers:
            asked &= self.in_mode(Mode.ON_DEMAND)[members]
        if asked.any():
            rested = self._backoff.observe(members[asked], heard[asked], wild[asked], self._age)
            if len(rested) and self._rules.commands:
                self.rested[rested] = True
                self._unanswered[np.setdiff1d(rested, members[heard])] = True
        if len(outsiders):
            self._backoff.overhear(outsiders)

    def set_overdue(self, overdue: Mask) -> None:
        """Exactly these devices should have reported by now."""
        self.rested |= overdue & ~self.overdue
        self.overdue = overdue
        self.live = self.live & ~overdue

    def next_tick(self) -> Mask:
        """The online nodes, less the doubtful ones unless the budget cannot be met without them."""
        self._age += 1
        doubtful = self._backoff.until > self._age
        self.live = self._online & ~doubtful
        if self._rules.damps_flapping:
            dropped = (self._was_online & ~self._online).nonzero()[0]
            self._flapping.observe(dropped[self.in_mode(Mode.ON_DEMAND)[dropped]], self._age)
            self._was_online = self._online.copy()
            doubtful |= self._flapping.until > self._age
        doubtful[self.included] = False
        available = self._online & self.allowed
        eligible = available & ~doubtful
        if (short := (self._rules.budget or 1) - np.count_nonzero(eligible)) > 0:
            spare = np.flatnonzero(available & doubtful)
            due = np.maximum(self._backoff.until[spare], self._flapping.until[spare])
            eligible[spare[np.argsort(due, kind="stable")[:short]]] = True
        return eligible

    def restore(self, stored: Snapshot, move: Move) -> None:
        """Modes are not stored, since they come from the settings."""
        super().restore(stored, move)
        self._online = self.announced & self.reachable
