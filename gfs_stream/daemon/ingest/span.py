"""What has arrived: by name on the event loop's side, and by position on the engine's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gfs_stream.base.arrays import Floats, Mask


class Change(IntEnum):
    """Bits: a node's last word in a span, and whether any of its words was `online`."""

    NONE = 0
    OFFLINE = 1
    GONE = 2
    ONLINE = WAS_ONLINE = 4


class Kind(NamedTuple):
    """What its tables say of a node. `thresholds` are by quantity, for reports on change."""

    control: str | None = None
    thresholds: Mapping[int, float] = {}


class CutOff(NamedTuple):
    """The nodes behind a bridge that is down: these, or else all but these."""

    names: frozenset[str]
    all_but: bool = False


class Nodes:
    """A list of nodes. It is replaced, never changed, so any thread may read it."""

    def __init__(self, ids: Sequence[str]) -> None:
        self.ids = tuple(ids)
        self.index = {name: node for node, name in enumerate(self.ids)}


@dataclass
class _Timing:
    """`seconds` and `time` are the next tick's length and start, if an external clock gave them."""

    last_reading_at: float = 0.0
    truths: dict[int, Floats] = field(default_factory=dict)
    next_tick: int | None = None
    opened_at: float = 0.0
    seconds: float | None = None
    time: float | None = None


@dataclass
class Span(_Timing):
    """Events of the open tick, and then perhaps the tick that ends it. Times are monotonic.

    Nodes are positions in the list last given to `Inbox.set_nodes`. `readings` are by quantity.
    Before `next_tick` opens, the `displaced` are to leave the list and the `joined` to end it.
    `order` numbers the messages that first brought each reading, if the inbox is `in_order`.
    """

    changes: NDArray[np.int8] | None = None
    cut_off: Mask | None = None
    kinds: dict[int, Kind] = field(default_factory=dict)
    batteries: dict[int, float] = field(default_factory=dict)
    readings: dict[int, dict[int, float]] = field(default_factory=dict)
    order: dict[int, dict[int, int]] = field(default_factory=dict)
    joined: list[str] = field(default_factory=list)
    displaced: list[str] = field(default_factory=list)


@dataclass
class Heard(_Timing):
    """A span by name. `regulars` are strangers that an earlier tick heard too."""

    changes: dict[str, int] = field(default_factory=dict)
    cut_off: CutOff | None = None
    kinds: dict[str, Kind] = field(default_factory=dict)
    batteries: dict[str, float] = field(default_factory=dict)
    readings: dict[int, dict[str, float]] = field(default_factory=dict)
    order: dict[int, dict[str, int]] = field(default_factory=dict)
    regulars: set[str] = field(default_factory=set)

    @property
    def count(self) -> int:
        return sum(map(len, self.readings.values()))

    def change(self, changes: dict[str, int]) -> None:
        if not (earlier := self.changes):
            self.changes = changes
            return
        kept = {name: earlier[name] & Change.WAS_ONLINE for name in earlier.keys() & changes.keys()}
        earlier.update(changes)
        for name, was_online in kept.items():
            earlier[name] |= was_online

    def follow_with(self, later: "Heard") -> None:
        """Take in what `later` says of the nodes' states."""
        self.change(later.changes)
        self.kinds |= later.kinds
        self.batteries |= later.batteries
        if later.cut_off is not None:
            self.cut_off = later.cut_off
