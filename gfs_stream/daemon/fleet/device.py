"""One record for each node's device, and the states that each of its settings goes through.

A setting is the device's `OWN` until it is told another, which is then `SENT`. A family that
answers says whether it was taken. For the others, a device has taken its period once it is seen to
keep it, and has failed if it does not for a day. Undoing goes the same way. A device that restarts
or disobeys may have lost its setting, which is then as if never told. `_NEXT` has every step.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple

from gfs_stream.daemon.core.batch import Kind
from gfs_stream.devices.pace import Pace
from gfs_stream.devices.wire.freshness import Freshness
from gfs_stream.devices.wire.pattern import Address

DAY = 86_400
MOST_FAILURES = 4  # in a row; from then on a device is tried once a day


class Stage(Enum):
    OWN = auto()
    SENT = auto()
    TAKEN = auto()
    FAILED = auto()
    UNDO_SENT = auto()
    UNDO_TAKEN = auto()
    UNDO_FAILED = auto()


class Event(Enum):
    TELL = auto()
    UNDO = auto()
    ACCEPT = auto()
    FAIL = auto()
    FORGET = auto()


# An event that a stage does not list changes nothing.
_COMMANDS = {Event.TELL: Stage.SENT, Event.UNDO: Stage.UNDO_SENT}
_TOLD = _COMMANDS | {Event.FORGET: Stage.OWN}
_NEXT = {
    Stage.OWN: _COMMANDS,
    Stage.SENT: _TOLD | {Event.ACCEPT: Stage.TAKEN, Event.FAIL: Stage.FAILED},
    Stage.TAKEN: _TOLD | {Event.FAIL: Stage.FAILED},
    Stage.FAILED: _TOLD | {Event.ACCEPT: Stage.TAKEN},
    Stage.UNDO_SENT: _COMMANDS | {Event.ACCEPT: Stage.UNDO_TAKEN, Event.FAIL: Stage.UNDO_FAILED},
    Stage.UNDO_TAKEN: _COMMANDS | {Event.FAIL: Stage.UNDO_FAILED},
    Stage.UNDO_FAILED: _COMMANDS | {Event.ACCEPT: Stage.UNDO_TAKEN},
}


@dataclass(eq=False)
class Setting:
    """One setting of one device, in this run. `failures` counts those in a row.

    `overwrites` counts the times that its system has said that someone else has changed it.
    """

    stage: Stage = Stage.OWN
    failures: int = 0
    overwrites: int = 0
    reason: str = ""
    sent_at: float = 0.0
    heard_at: float | None = None

    @property
    def is_open(self) -> bool:
        return self.stage in (Stage.SENT, Stage.UNDO_SENT)

    @property
    def has_failed(self) -> bool:
        return self.stage in (Stage.FAILED, Stage.UNDO_FAILED)

    @property
    def is_undo(self) -> bool:
        return self.stage in (Stage.UNDO_SENT, Stage.UNDO_TAKEN, Stage.UNDO_FAILED)

    def may_retry(self, now: float) -> bool:
        return self.has_failed and (self.failures < MOST_FAILURES or now > self.sent_at + DAY)

    def step(self, event: Event) -> bool:
        """Returns whether the event had an effect."""
        if event not in _NEXT[self.stage]:
            return False
        was_undo = self.is_undo
        self.stage = _NEXT[self.stage][event]
        if event is Event.FAIL:
            self.failures += 1
        elif event is Event.ACCEPT or was_undo != self.is_undo:
            self.failures = 0
        return True


class Origin(NamedTuple):
    """Where a node was heard. Several nodes may share a device, and so an address."""

    address: Address
    sources: frozenset[str] = frozenset()


class Told(NamedTuple):
    """What one node's device has been told.

    `retained` has the payloads on its own topics, by their leaves. `seconds` and `changes` are the
    last that it was told in its family's words, and `confirmed` the changes that it has accepted.
    `originals` is what it had before. These three are by `Driver.key`, as are the settings in
    `forgotten`, which it may have lost since.

    `is_vouched_for` says that it was named, or slept already, when it was put into deep sleep.
    `is_unresponsive` says that it has failed to take a command several times running.
    """

    origin: Origin
    control: str
    retained: Mapping[str, str] = {}
    seconds: int | None = None
    changes: Mapping[str, float] = {}
    confirmed: Mapping[str, float] = {}
    originals: Mapping[str, Any] = {}
    is_vouched_for: bool = False
    is_unresponsive: bool = False
    forgotten: frozenset[str] = frozenset()

    @property
    def by_driver(self) -> bool:
        """Whether it has had a command in its family's words."""
        return self.control == "ahead" or self.seconds is not None or bool(self.originals)


@dataclass(eq=False, slots=True)
class Device:
    """All that is known of a node's device. The ledger stores `told` and `timer`.

    `settings` are by `Driver.key`, and are one dictionary for all the nodes of a board. `kind` is
    what the engine was last told, and `period` what it wants, in ticks. `freshness` is by quantity.
    `timer` is the drift and the lag of a sleeping device's clock, which its `pace` learns.

    `is_queued` says that its last report came at QoS 1. `gap_at` is when it last restarted or said
    whether it is online, and `reminded_at` when it was last told again for disobeying. `woke_at` is
    when it last came online, and `heard_at` when it last reported.
    """

    node: str
    origin: Origin | None = None
    told: Told | None = None
    settings: dict[str, Setting] = field(default_factory=dict)
    kind: Kind = field(default_factory=Kind)
    period: int | None = None
    freshness: dict[int, Freshness] = field(default_factory=dict)
    pace: Pace | None = None
    timer: tuple[float, float] | None = None
    is_queued: bool = False
    woke_at: float = -math.inf
    heard_at: float = -math.inf
    gap_at: float = -math.inf
    reminded_at: float = -math.inf

    @property
    def is_undoing(self) -> bool:
        return any(setting.is_undo for setting in self.settings.values())
