"""Who is online, who is passed over for now, and how each device can be steered."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from gfs_stream.base.arrays import Indices, Mask
from gfs_stream.engine.nodes.health import Backoff, Flapping
from gfs_stream.engine.nodes.modes import Mode, mode_of
from gfs_stream.engine.policy import Policy
from gfs_stream.engine.snapshot import Keys, Move, Snapshot, Stateful

_SLEEPING = (Mode.SCHEDULED, Mode.PERIODIC, Mode.ON_CHANGE)


class Roster(Stateful):
    """`overdue` are the devices that cannot be asked and have stopped reporting.

    `rested` have just been given up on, and `live` are those that this tick can count on.
    `on_change` have a threshold, whoever set it, and `heartbeats` are the ticks after which each
    is known to report anyway, and `longest_silences` the same with some grace.
    `batteries` are in percent. NaN is unknown.
    """

    per_node: ClassVar[Keys] = {
        "announced": "announced",
        "reachable": "_reachable",
        "was_online": "_was_online",
        "awake": "_awake",
        "overdue": "overdue",
        "rested": "rested",
        "batteries": "batteries",
    }
    shared: ClassVar[Keys] = {"age": "_age"}
    parts: ClassVar[Keys] = {"silence": "_backoff", "flapping": "_flapping"}

    def __init__(self, ids: tuple[str, ...], policy: Policy, longest_rest: int | None) -> None:
        count = len(ids)
        self._policy = policy
        self.included, excluded = policy.named_nodes(ids)
        self.allowed = np.ones(count, bool)
        self.allowed[excluded] = False
        self._backoff = Backoff(count, policy.silent_ticks, longest_rest)
        self._flapping = Flapping(count)
        self.announced, self._reachable, self._was_online, self.live = np.ones((4, count), bool)
        self._online = np.ones(count, bool)  # announced and reachable
        self._awake = np.zeros(count, bool)  # selected, and heard from since
        self.overdue, self.rested, self.on_change, self._sleeps = np.zeros((4, count), bool)
        self.batteries, self.heartbeats, self.longest_silences = np.full((3, count), np.nan)
        self._modes = np.zeros((len(Mode), count), bool)
        self.set_mode(np.arange(count), mode_of(None, False, policy.control))
        self._age = 0

    @property
    def online(self) -> Mask:
        """Devices that disconnect to sleep count as online until they fall silent."""
        if self._policy.sleep_disconnects:
            return self._online & ~self.silent
        return self._online.copy()

    @property
    def silent(self) -> Mask:
        """Who claims to be online but is not reporting."""
        return self._online & ((self._backoff.until > self._age) | self.overdue)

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

    def set_mode(self, nodes: Indices, mode: Mode, has_threshold: bool = False) -> None:
        """A shadow run steers nobody. It plays turns as if devices could be asked at any time."""
        self._sleeps[nodes] = mode in _SLEEPING
        if not self._policy.commands and mode != Mode.PASSIVE:
            mode = Mode.PASSIVE if mode == Mode.ON_CHANGE else Mode.ON_DEMAND
        self._modes[:, nodes] = False
        self._modes[mode, nodes] = True
        if mode in (Mode.PERIODIC, Mode.ON_CHANGE):  # included and excluded nodes are never slowed
            named = nodes[np.isin(nodes, self.included) | ~self.allowed[nodes]]
            self._modes[mode, named] = False
            self._modes[Mode.PASSIVE, named] = True
        self.on_change[nodes] = self._modes[Mode.ON_CHANGE, nodes] | has_threshold
        self.has_thresholds = bool(self.on_change.any())
        self.modes_in_use = {each for each in Mode if self._modes[each].any()}
        self._has_sleepers = self.modes_in_use != {Mode.ON_DEMAND} or bool(self._sleeps.any())
        if self._sleeps[nodes].any():
            self.set_availability(nodes, True)

    def in_mode(self, mode: Mode) -> Mask:
        """The nodes in this mode. The array is not to be changed."""
        nodes: Mask = self._modes[mode]
        return nodes

    def set_availability(self, nodes: Indices, online: ArrayLike, gone: bool = False) -> None:
        """With `gone`, a node is not just asleep."""
        online = np.asarray(online, bool)
        if not gone and (self._has_sleepers or self._policy.sleep_disconnects):
            # A last will between wakes means nothing.
            sleeps = self._sleeps[nodes]
            if self._policy.sleep_disconnects:
                sleeps |= ~self._awake[nodes]
            online = online | (self.announced[nodes] & sleeps)
        if len(back := nodes[online > self.announced[nodes]]):
            self._backoff.forgive(back)
        self.announced[nodes] = online
        self._online[nodes] = online & self._reachable[nodes]

    def cut_off(self, nodes: Mask) -> None:
        """Exactly these nodes are behind a gateway that is down."""
        self._reachable = ~nodes
        self._online = self.announced & self._reachable

    def hear(self, nodes: Indices, selected: Mask) -> None:
        """These nodes have reported. One that cannot be asked is online by that alone."""
        self._awake[nodes] = selected
        if self._has_sleepers and len(back := nodes[~self.announced[nodes]]):
            self.set_availability(back[~self.in_mode(Mode.ON_DEMAND)[back]], True)

    def release(self, nodes: Indices) -> None:
        """These nodes are no longer selected."""
        self._awake[nodes] = False

    def settle(self, members: Indices, heard: Mask, wild: Mask, outsiders: Indices) -> None:
        """Take in which `members` answered in the tick that ends, and who else spoke."""
        asked = self._online[members]
        if self._has_sleepers:
            asked &= self.in_mode(Mode.ON_DEMAND)[members]
        if asked.any():
            rested = self._backoff.observe(members[asked], heard[asked], wild[asked], self._age)
            self.rested[rested] = True
        if len(outsiders):
            self._backoff.overhear(outsiders)

    def set_overdue(self, overdue: Mask) -> None:
        """Exactly these devices should have reported by now."""
        self.rested |= overdue > self.overdue
        self.overdue = overdue
        self.live = self.live > overdue

    def next_tick(self) -> Mask:
        """The online nodes, less the doubtful ones unless the budget cannot be met without them."""
        self._age += 1
        policy = self._policy
        doubtful = self._backoff.until > self._age
        self.live = self._online > doubtful
        # With a target, passing a node over would only make all the others report in vain.
        if policy.damp_flapping and policy.exchange != "paper" and not policy.target_error:
            dropped = (self._was_online > self._online).nonzero()[0]
            self._flapping.observe(dropped[self.in_mode(Mode.ON_DEMAND)[dropped]], self._age)
            self._was_online = self._online.copy()
            doubtful |= self._flapping.until > self._age
        doubtful[self.included] = False
        available = self._online & self.allowed
        eligible = available > doubtful
        if (short := (policy.budget or 1) - np.count_nonzero(eligible)) > 0:
            spare = np.flatnonzero(available & doubtful)
            due = np.maximum(self._backoff.until[spare], self._flapping.until[spare])
            eligible[spare[np.argsort(due, kind="stable")[:short]]] = True
        return eligible

    def restore(self, stored: Snapshot, move: Move) -> None:
        """Modes are not stored, since they come from the settings."""
        super().restore(stored, move)
        self._online = self.announced & self._reachable
