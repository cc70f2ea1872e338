"""Who is online, who is passed over for now, and how each device can be steered."""

import numpy as np
from numpy.typing import ArrayLike

from gfs_stream.base.arrays import NO_NODES, Indices, Mask
from gfs_stream.engine.health import Flapping, Silence
from gfs_stream.engine.modes import CONTROLS, Control
from gfs_stream.engine.policy import Policy
from gfs_stream.engine.snapshot import Move, Snapshot, Stateful


class Roster(Stateful):
    """`overdue` are the devices that cannot be asked and have stopped reporting.

    `batteries` are in percent, and NaN where unknown.
    """

    per_node = ("announced", "_reachable", "_was_online", "_awake", "overdue", "batteries")
    shared = ("age",)
    parts = ("_silence", "_flapping")

    def __init__(self, ids: tuple[str, ...], policy: Policy, longest_rest: int | None) -> None:
        self._policy, count = policy, len(ids)
        self.included, excluded = policy.named_nodes(ids)
        self.allowed = np.ones(count, bool)
        self.allowed[excluded] = False
        self._silence = Silence(count, policy.silent_ticks, longest_rest)
        self._flapping = Flapping(count)
        self.announced, self._reachable, self._was_online = np.ones((3, count), bool)
        self._online = np.ones(count, bool)  # announced and reachable
        self._awake = np.zeros(count, bool)  # selected, and heard from since
        self.overdue, self.on_change, self._sleeps = np.zeros((3, count), bool)
        self.batteries = np.full(count, np.nan)
        self._controls = np.zeros(count, np.int8)
        self.set_control(np.arange(count), policy.control)
        self.age = 0

    @property
    def online(self) -> Mask:
        if self._policy.sleep_disconnects:
            return self._online & ~self.silent
        return self._online.copy()

    @property
    def silent(self) -> Mask:
        return self._online & ((self._silence.until > self.age) | self.overdue)

    @property
    def holds(self) -> Indices:
        untils = self._silence.until, self._flapping.until
        nodes = np.flatnonzero((untils[0] > self.age) | (untils[1] > self.age))
        return np.column_stack(
            [nodes, *(np.maximum(until[nodes] - self.age, 0) for until in untils)]
        )

    def hold(self, holds: Indices) -> None:
        untils = self.age + holds[:, 1:].T
        self._silence.until[holds[:, 0]], self._flapping.until[holds[:, 0]] = untils

    def set_control(self, nodes: Indices, control: Control) -> None:
        """With no commands nobody is steered, so the savings shown are of waking on demand."""
        shown = control if self._policy.commands or control == "none" else "now"
        self._controls[nodes] = CONTROLS.index(shown)
        self._sleeps[nodes] = sleeps = control in ("ahead", "interval")
        self._has_sleepers = bool(self._controls.any() or self._sleeps.any())
        if sleeps:
            self.set_availability(nodes, True)

    def controlled_by(self, control: Control, nodes: Indices | slice = slice(None)) -> Mask:
        matches: Mask = self._controls[nodes] == CONTROLS.index(control)
        return matches

    def set_availability(self, nodes: Indices, online: ArrayLike, gone: bool = False) -> None:
        online = np.asarray(online, bool)
        if not gone and (self._has_sleepers or self._policy.sleep_disconnects):
            # A last will between wakes means nothing.
            sleeps = self._sleeps[nodes]
            if self._policy.sleep_disconnects:
                sleeps |= ~self._awake[nodes]
            online = online | (self.announced[nodes] & sleeps)
        self._silence.forgive(nodes[online & ~self.announced[nodes]])
        self.announced[nodes] = online
        self._online[nodes] = online & self._reachable[nodes]

    def cut_off(self, nodes: Mask) -> None:
        self._reachable = ~nodes
        self._online = self.announced & self._reachable

    def hear(self, nodes: Indices, selected: Mask) -> None:
        self._awake[nodes] = selected
        if self._has_sleepers and len(back := nodes[~self.announced[nodes]]):
            listens = self.controlled_by("now", back)
            self.set_availability(back[~listens], True)

    def release(self, nodes: Indices) -> None:
        self._awake[nodes] = False

    def settle(self, members: Indices, heard: Mask, wild: Mask, outsiders: Indices) -> Indices:
        """Take in who answered in the tick that ends. Returns the nodes newly put to rest."""
        asked = self._online[members]
        if self._has_sleepers:
            asked &= self.controlled_by("now", members)
        rested = NO_NODES
        if asked.any():
            rested = self._silence.observe(members[asked], heard[asked], wild[asked], self.age)
        if len(outsiders):
            self._silence.overhear(outsiders)
        return rested

    def next_tick(self) -> Mask:
        """The online nodes, less the doubtful ones unless the budget cannot be met without them."""
        self.age += 1
        policy, doubtful = self._policy, self._silence.until > self.age
        if policy.damp_flapping and policy.exchange != "paper":
            dropped = np.flatnonzero(self._was_online > self._online)
            self._flapping.observe(dropped[self.controlled_by("now", dropped)], self.age)
            self._was_online = self._online.copy()
            doubtful |= self._flapping.until > self.age
        doubtful[self.included] = False
        available = self._online & self.allowed
        eligible = available > doubtful
        if (short := (policy.budget or 1) - np.count_nonzero(eligible)) > 0:
            spare = np.flatnonzero(available & doubtful)
            due = np.maximum(self._silence.until[spare], self._flapping.until[spare])
            eligible[spare[np.argsort(due, kind="stable")[:short]]] = True
        return eligible

    def restore(self, stored: Snapshot, move: Move) -> None:
        super().restore(stored, move)
        self._online = self.announced & self._reachable
