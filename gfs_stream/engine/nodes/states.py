"""Each node's state in one quantity. Everything that shows or uses a state reads it from here.

In each tick one `Event` happens to each node, and `TRANSITIONS` gives its next state. Time passing
is only ever `IDLE` or `SILENT`, so it takes no node out of `unsure`, `missing` or `failing`.

The silence of a device that reports on change is evidence only while a chain is unbroken: the
device, its gateway, the broker and the daemon have all been up since its last report, that report
was believed, and the device obeys its threshold. Every chain starts broken. `break_chain` breaks
it and gives the cause, and only a believed report mends it.
"""

from enum import IntEnum
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.snapshot import Keys, Stateful

Codes: TypeAlias = NDArray[np.int8]


class _Code(IntEnum):
    """Snapshots store these numbers, so a member keeps its own.

    NumPy compares an array with a member's `value` ten times as fast as with the member.
    """

    @property
    def label(self) -> str:
        """The name that is published."""
        return self.name.lower()


class State(_Code):
    """What a node's value is."""

    MEASURED = 0  # its reading in this tick
    QUIET = 1  # an estimate within its bounds: it reports on change, and its silence is evidence
    RESTING = 2  # an estimate: no report is due
    UNSURE = 3  # an estimate with no bounds: it may have said something that was lost or not used
    MISSING = 4  # a stand-in: it is offline, or its report is overdue
    FAILING = 5  # a stand-in: its readings cannot be used
    PLACE = 6  # an estimate from positions: it has no sensor, and no event happens to it


class Cause(_Code):
    """Why a node is unsure, missing or failing."""

    NONE = 0
    NO_REPORT = 1
    DAEMON = 2
    BROKER = 3
    GATEWAY = 4
    OFFLINE = 5
    REBOOT = 6
    UNUSED = 7
    THRESHOLD = 8
    HELD_BACK = 9
    CODE = 10
    IMPROBABLE = 11
    OVERDUE = 12
    STUCK = 13
    SUSPECT = 14

    @property
    def text(self) -> str:
        """A clause about the sensor."""
        return _TEXTS[self]


_TEXTS = {
    Cause.NONE: "",
    Cause.NO_REPORT: "it has not reported yet",
    Cause.DAEMON: "the daemon was not listening for a while",
    Cause.BROKER: "the connection to the broker was lost",
    Cause.GATEWAY: "its gateway went down",
    Cause.OFFLINE: "it went offline",
    Cause.REBOOT: "it restarted, and may have forgotten its threshold",
    Cause.UNUSED: "its latest report could not be used",
    Cause.THRESHOLD: "it does not follow its threshold",
    Cause.HELD_BACK: "its latest reading is far from what was expected",
    Cause.CODE: "its latest reading looks like a failure code",
    Cause.IMPROBABLE: "it is silent while the sensors like it have moved far",
    Cause.OVERDUE: "its report is overdue",
    Cause.STUCK: "its reading is stuck",
    Cause.SUSPECT: "its readings are not plausible",
}


class Event(IntEnum):
    """What a tick brings to a node. Where several apply, the last in this list counts."""

    IDLE = 0  # it sent nothing, which says nothing
    SILENT = 1  # it sent nothing, and has a known threshold
    RETURNED = 2  # it was missing, and is back online
    DOUBTED = 3  # its reading was not believed, or it reports on change and its chain is broken
    BELIEVED = 4  # its reading was believed
    FAILED = 5  # its readings cannot be used
    ABSENT = 6  # it sent nothing, and is offline or overdue


_ON_EVIDENCE = {
    Event.DOUBTED: State.UNSURE,
    Event.BELIEVED: State.MEASURED,
    Event.FAILED: State.FAILING,
    Event.ABSENT: State.MISSING,
}
_WHILE_TRUSTED = {Event.IDLE: State.RESTING, Event.SILENT: State.QUIET}

# An event that is not listed for a state leaves the node in it.
TRANSITIONS: dict[State, dict[Event, State]] = {
    State.MEASURED: _ON_EVIDENCE | _WHILE_TRUSTED,
    State.QUIET: _ON_EVIDENCE | _WHILE_TRUSTED,
    State.RESTING: _ON_EVIDENCE | _WHILE_TRUSTED,
    State.UNSURE: _ON_EVIDENCE,
    State.MISSING: _ON_EVIDENCE | {Event.RETURNED: State.RESTING},
    State.FAILING: _ON_EVIDENCE,
    State.PLACE: {},
}

_NEXT = np.array([[TRANSITIONS[s].get(event, s) for event in Event] for s in State], np.int8)
_LABELS = np.array([state.label for state in State])


class Conditions(NamedTuple):
    """Each node's `State` and `Cause` in one tick. The arrays never change.

    `ages` are the ticks for which it has been in that state. `unread` are the ticks since its last
    believed reading, and infinite if there was none.
    """

    states: Codes
    causes: Codes
    ages: Floats
    unread: Floats

    @property
    def labels(self) -> NDArray[np.str_]:
        """The states by name."""
        return _LABELS[self.states]

    @property
    def doubted(self) -> Mask:
        """The nodes that are unsure, missing or failing."""
        return self.causes > 0


class Evidence(NamedTuple):
    """What is known of each node in a tick. A cause is `NONE` where it does not apply.

    `on_change` report on change, and the `bounded` have a known threshold.
    """

    believed: Indices
    refusals: Codes
    failures: Codes
    absences: Codes
    on_change: Mask
    bounded: Mask


class NodeStates(Stateful):
    """A tick is advance → review. It may be reviewed again, with more evidence."""

    per_node: ClassVar[Keys] = {
        "states": "_states",
        "causes": "_causes",
        "ages": "_ages",
        "unread": "_unread",
        "breaks": "_breaks",
        "pending": "_recent_breaks",
    }

    def __init__(self, node_count: int) -> None:
        self._states = np.full(node_count, State.RESTING, np.int8)
        self._causes = no_causes(node_count)
        self._ages = np.zeros(node_count)
        self._unread = np.full(node_count, np.inf)
        self._breaks = np.full(node_count, Cause.NO_REPORT, np.int8)  # since a believed report
        self._recent_breaks = no_causes(node_count)  # since any report
        self._before = self.conditions

    @property
    def conditions(self) -> Conditions:
        """As of the last review."""
        return Conditions(self._states, self._causes, self._ages, self._unread)

    def advance(self, ticks: float) -> None:
        """Begin a tick that comes so many after the last."""
        ticks = ticks if ticks < np.inf else 1
        self._ages = self._ages + ticks
        self._unread = self._unread + ticks
        self._before = self.conditions

    def break_chain(self, nodes: Indices, cause: Cause) -> None:
        """The silence of `nodes` says nothing from now on. The earliest sure cause is kept."""
        if not len(nodes):
            return
        for breaks in self._breaks, self._recent_breaks:
            earlier = breaks[nodes]
            is_replaced = (earlier == Cause.NONE.value) | (earlier == Cause.IMPROBABLE.value)
            breaks[nodes] = np.where(is_replaced, cause.value, earlier)

    def hear(self, nodes: Indices) -> None:
        """These nodes have just reported. If they are believed, only later breaks will count."""
        self._recent_breaks[nodes] = Cause.NONE

    def review(self, evidence: Evidence) -> None:
        """Move each node on from its state in the last tick."""
        believed, refusals, failures, absences, on_change, bounded = evidence
        before = self._before
        self._breaks[believed] = self._recent_breaks[believed]
        events = bounded.astype(np.int8)  # SILENT, or else IDLE
        events[before.states == State.MISSING.value] = Event.RETURNED.value
        doubts = self._breaks * on_change
        if absences.any():
            absences[believed] = 0
            absences[refusals > 0] = 0
            np.copyto(self._breaks, absences, where=absences > 0)
        if refusals.any():
            np.copyto(self._breaks, refusals, where=refusals > 0)
            np.copyto(doubts, refusals, where=refusals > 0)
        doubts[believed] = 0
        events[believed] = Event.BELIEVED.value
        causes = no_causes(len(events))
        for event, found in (
            (Event.DOUBTED, doubts),
            (Event.FAILED, failures),
            (Event.ABSENT, absences),
        ):
            if len(nodes := found.nonzero()[0]):
                events[nodes] = event.value
                causes[nodes] = found[nodes]
        self._states = _NEXT[before.states, events]

        stays = self._states == before.states
        self._causes = np.where(causes, causes, before.causes * stays)
        self._ages = before.ages * stays
        self._unread = before.unread.copy()
        self._unread[believed] = 0


def no_causes(node_count: int) -> Codes:
    """`Cause.NONE` for every node."""
    return np.zeros(node_count, np.int8)
