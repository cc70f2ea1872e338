"""Other systems' devices: where their readings and availability are, and how to command them."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Any, Protocol

from gfs_stream.base.errors import InputError
from gfs_stream.devices.wire import paths
from gfs_stream.devices.wire.pattern import Pattern
from gfs_stream.devices.wire.payloads import ANY_OTHER, STATES
from gfs_stream.devices.wire.records import Layout, Record, by_paths
from gfs_stream.engine.nodes.modes import CONTROLS, mode_of

_NO_KEY = {"key": False}


class Login(Protocol):
    """A broker of the table's own. Only the daemon knows what to do with it."""

    @property
    def username(self) -> str | None: ...
    def __hash__(self) -> int: ...


@dataclass(frozen=True, kw_only=True)
class Devices(Layout):
    """One kind of device. The fields are the keys of a `[[devices]]` table, up to `broker`."""

    nodes: tuple[str, ...] = ()
    quantity: str | None = None
    unit: str | None = None
    missing: tuple[str, ...] | None = None
    control: str | None = None
    threshold: float | None = None

    reading_topic: tuple[str, ...] = ()
    battery_topic: tuple[str, ...] = ()
    battery_path: str | None = None

    availability_topic: tuple[str, ...] = ()
    availability_path: str = "state"
    online: tuple[str, ...] = ()
    offline: tuple[str, ...] = ()
    bridge_topic: str | None = None

    command_topic: str | None = None
    command_sample: str = "sample"
    command_sleep: str = "sleep"
    command_retain: bool = True
    interval_topic: str | None = None
    interval_payload: str = "{seconds}"
    downlink: str | None = None
    downlink_port: int | None = None
    own_interval: int | None = None

    broker: Login | None = field(default=None, metadata=_NO_KEY)
    # What a family needs beyond the keys.
    family: str | None = field(default=None, metadata=_NO_KEY)
    records: Callable[["Devices", str, Any], Iterable[Record]] = field(
        default=by_paths, metadata=_NO_KEY
    )
    battery: Callable[[Any], Any] | None = field(default=None, metadata=_NO_KEY)
    """In place of `battery_path`: a message's percent, or None."""
    key: str | None = field(default=None, metadata=_NO_KEY)
    """The quantity as the preset was given it, in its family's words."""
    prefix: str | None = field(default=None, metadata=_NO_KEY)
    """The user's base topic for the preset."""
    not_devices: str | None = field(default=None, metadata=_NO_KEY)
    """A regular expression for what stands where an id would, in the system's own topics."""
    id_levels: int = field(default=1, metadata=_NO_KEY)
    """How many levels of a topic the id of a device still to be discovered may take."""
    description_topic: str | None = field(default=None, metadata=_NO_KEY)
    """Where a device names its `root`, with which it is lost."""

    def __post_init__(self) -> None:
        commanded = self.command_topic or self.interval_topic
        marks_nodes = self.nodes and (self.control or self.threshold is not None)
        if not (self.reading_topic or self.availability_topic or commanded or marks_nodes):
            raise InputError("devices need a preset, or a reading, availability or command topic")
        if self.control not in (None, *CONTROLS):
            raise InputError(f"control is one of {', '.join(CONTROLS)}, not {self.control!r}")
        self._check_topics()
        for name, value in vars(self).items():
            if value and (name == "each" or name.endswith("_path")):
                for path in value if isinstance(value, tuple) else [value]:
                    paths.check(path)
        self._check_commands()

    def _check_topics(self) -> None:
        ids_inside = self.id_path is not None or self.records is not by_paths
        for text in (*self.reading_topic, *self.battery_topic):
            Pattern(text, needs_id=not ids_inside)
        for topic in (*self.availability_topic, self.command_topic, self.interval_topic):
            if topic is not None:
                Pattern(topic)
        for topic in (self.command_topic, self.interval_topic, self.bridge_topic):
            if topic is not None and not re.fullmatch(r"[^+#\x00-\x1f]+", topic):
                raise InputError(f"{topic!r} must be one topic, with no + or # in it")

    def _check_commands(self) -> None:
        if "{seconds}" not in self.interval_payload and "{change}" not in self.interval_payload:
            raise InputError("interval-payload needs {seconds} or {change} in it")
        if self.downlink_port and not self.downlink:
            raise InputError("downlink-port goes with a downlink")

    @property
    def may_use_own_topics(self) -> bool:
        """Whether its devices run code of the user's, which could read the daemon's topics."""
        return self.family in (None, "esphome")

    @cached_property
    def states(self) -> dict[str, bool]:
        own = dict.fromkeys(self.online, True) | dict.fromkeys(self.offline, False)
        usual = {} if ANY_OTHER in own else STATES
        return usual | {word.lower(): state for word, state in own.items()}

    @cached_property
    def source(self) -> str:
        """The same for the tables of one system's several quantities, and from run to run."""
        topic = next(iter((*self.availability_topic, *self.reading_topic)), "")
        return topic if self.broker is None else f"{self.broker.username} {self.broker} {topic}"

    @cached_property
    def listed(self) -> frozenset[str]:
        return frozenset(self.nodes)

    def control_in(self, run_control: str) -> str:
        """How its devices are steered in a run that has this `--control`."""
        return mode_of(self.control, self.threshold is not None, run_control).control

    def covers(self, node_id: str) -> bool:
        return not self.nodes or node_id in self.listed


def quantities_of(tables: Sequence[Devices]) -> tuple[str, ...]:
    """Their quantities, if some devices are read for more than one; or else nothing.

    Different systems may well have different names for the one quantity of a network.
    """
    named = [table for table in tables if table.quantity is not None]
    if any(
        one.quantity != other.quantity
        and (one.source == other.source or not (one.family and other.family))
        and (not one.nodes or not other.nodes or one.listed & other.listed)
        for one, other in combinations(named, 2)
    ):
        return tuple(dict.fromkeys(table.quantity or "" for table in named))
    return ()
