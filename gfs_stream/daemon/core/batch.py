"""What arrives in one tick, by node id. The engine takes it, and the journal stores it."""

import math
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias, TypeVar

from gfs_stream.base.arrays import Floats
from gfs_stream.engine.nodes.states import Cause

_MOST_SUPERSEDED = 16  # of one node

Value = TypeVar("Value")
Values: TypeAlias = Mapping[int, Mapping[str, float]]
"""A message's readings, by quantity and node."""
Answer: TypeAlias = Callable[[Iterable[str], Any, int | None, Values], None]
"""Takes the nodes that a message had readings of, its content, its tick and those readings."""


class Change(IntEnum):
    """Bits: a node's last word in a batch, and whether any of its words was `online`."""

    NONE = 0
    OFFLINE = 1
    GONE = 2
    ONLINE = WAS_ONLINE = 4


CHANGES = {True: Change.ONLINE, False: Change.OFFLINE, None: Change.GONE}


class Kind(NamedTuple):
    """What is known of a device: its own control, and when it reports on change.

    `thresholds` are by the quantity's name, and `heartbeat` is in seconds. Under `interval` it is
    the shortest period that the device may be given. After a report it is silent for `delay`.
    """

    control: str | None = None
    thresholds: Mapping[str, float] = {}
    heartbeat: float | None = None
    delay: float = 0.0


class CutOff(NamedTuple):
    """The nodes behind a bridge that is down: these, or else all but these."""

    names: frozenset[str] = frozenset()
    all_but: bool = False


class Nodes:
    """A list of nodes. It is replaced, never changed, so any thread may read it."""

    def __init__(self, ids: Sequence[str]) -> None:
        self.ids = tuple(ids)
        self.index = {name: node for node, name in enumerate(self.ids)}


@dataclass
class Batch:
    """A tick's readings and events, or the part of them that has come since the last part.

    `step` counts as `tick` does, but goes on when the clock restarts. `time` and `seconds` are the
    tick's start and length, where the clock gives them. `readings` are by quantity and node.
    `joined` and `left` are the changes to the list of nodes just before the tick opened.

    `breaks` are, by quantity and node, why a report may have been lost since its last reading.
    `kept` are the nodes that have lost none in the ticks that were skipped before this one.
    """

    step: int = 0
    tick: int = 0
    time: float | None = None
    seconds: float | None = None
    readings: dict[str, dict[str, float]] = field(default_factory=dict)
    joined: list[str] = field(default_factory=list)
    left: list[str] = field(default_factory=list)
    changes: dict[str, int] = field(default_factory=dict)
    kinds: dict[str, Kind] = field(default_factory=dict)
    batteries: dict[str, float] = field(default_factory=dict)
    cut_off: CutOff | None = None
    breaks: dict[str, dict[str, Cause]] = field(default_factory=dict)
    kept: list[str] = field(default_factory=list)

    # The journal does not store the rest. These two times are `Clock.steady`'s.
    opened_at: float | None = None
    """Set in the part that opens its tick."""
    last_reading_at: float = 0.0
    order: dict[tuple[str, str], int] = field(default_factory=dict)
    """The number of the message that first brought each reading, where order matters."""
    superseded: list[dict[str, dict[str, float]]] = field(default_factory=list)
    """Earlier readings that later ones have replaced, oldest first. They may raise an alarm."""
    truths: dict[int, Floats] = field(default_factory=dict)
    regulars: set[str] = field(default_factory=set)
    """The candidates that an earlier tick heard too."""

    @property
    def count(self) -> int:
        return sum(map(len, self.readings.values()))

    def add_changes(self, changes: Mapping[str, int]) -> None:
        earlier = self.changes
        were_online = [n for n in earlier.keys() & changes.keys() if earlier[n] & Change.WAS_ONLINE]
        earlier.update(changes)
        for name in were_online:
            earlier[name] |= Change.WAS_ONLINE

    def add_states(self, later: "Batch") -> None:
        """Take in all that `later` says of the nodes, but for their readings."""
        self.add_changes(later.changes)
        self.kinds |= later.kinds
        self.batteries |= later.batteries
        self.cut_off = later.cut_off or self.cut_off

    def add_readings(self, later: "Batch") -> None:
        for quantity, readings in later.readings.items():
            self.readings.setdefault(quantity, {}).update(readings)
            self.mend(quantity, readings)
        self.add_breaks(later)
        self.last_reading_at = max(self.last_reading_at, later.last_reading_at)

    def supersede(self, quantity: str, names: Iterable[str]) -> None:
        """Before new readings of these nodes take the place of those that it has."""
        readings = self.readings[quantity]
        for name in readings.keys() & names:
            depth = sum(name in earlier.get(quantity, ()) for earlier in self.superseded)
            if depth == len(self.superseded) < _MOST_SUPERSEDED:
                self.superseded.append({})
            if depth < _MOST_SUPERSEDED:
                self.superseded[depth].setdefault(quantity, {})[name] = readings[name]
            else:  # the last two places keep the extremes, so that no crossing is lost
                low, high = (earlier[quantity] for earlier in self.superseded[-2:])
                low[name], _, high[name] = sorted([low[name], high[name], readings[name]])

    def add_breaks(self, later: "Batch") -> None:
        """The earliest cause is kept."""
        for quantity, causes in later.breaks.items():
            self.breaks[quantity] = causes | self.breaks.get(quantity, {})

    def mend(self, quantity: str, names: Iterable[str]) -> None:
        """These nodes have a reading that is later than their breaks."""
        if causes := self.breaks.get(quantity):
            for name in names:
                causes.pop(name, None)

    def split_off(self, nodes: Container[str]) -> "Batch":
        """Remove what concerns other names than `nodes`, and return it."""

        def others(named: dict[str, Value]) -> dict[str, Value]:
            return {name: named.pop(name) for name in [n for n in named if n not in nodes]}

        return Batch(
            readings={quantity: others(readings) for quantity, readings in self.readings.items()},
            breaks={quantity: others(causes) for quantity, causes in self.breaks.items()},
            changes=others(self.changes),
            kinds=others(self.kinds),
            batteries=others(self.batteries),
        )

    def in_order(self, awaited: Callable[[], int]) -> Iterator["Batch"]:
        """The readings in parts, each as long as is `awaited` once the last has been reported.

        A field is then made at the message that completes it, however many have come behind that.
        """
        if not self.order or not awaited():
            yield self
            return
        arrivals = sorted(
            (self.order.get((quantity, name), math.inf), quantity, name, value)
            for quantity, readings in self.readings.items()
            for name, value in readings.items()
        )
        start = 0
        while start < len(arrivals):
            end = min(start + (awaited() or len(arrivals)), len(arrivals))
            while end < len(arrivals) and arrivals[end][0] == arrivals[end - 1][0]:
                end += 1
            part = Batch(last_reading_at=self.last_reading_at)
            for _, quantity, name, value in arrivals[start:end]:
                part.readings.setdefault(quantity, {})[name] = value
            yield part
            start = end
