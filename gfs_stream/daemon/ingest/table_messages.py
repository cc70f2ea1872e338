"""Messages of other systems, read as their tables say."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from gfs_stream.base.notes import listed, quoted
from gfs_stream.daemon.core.batch import Answer
from gfs_stream.daemon.core.inbox import Inbox
from gfs_stream.daemon.core.metrics import Metrics
from gfs_stream.daemon.core.ticks import TickClock
from gfs_stream.daemon.fleet.fleet import Fleet
from gfs_stream.daemon.fleet.sensor_facts import key_of
from gfs_stream.daemon.fleet.units import QuantityUnit
from gfs_stream.daemon.ingest.availability import Availability
from gfs_stream.daemon.ingest.own_messages import refuse_if
from gfs_stream.daemon.ingest.probes import ProbeNames
from gfs_stream.daemon.ingest.reach import Reach
from gfs_stream.devices.table import Devices
from gfs_stream.devices.wire import paths, payloads
from gfs_stream.devices.wire.freshness import Freshness, Repeated
from gfs_stream.devices.wire.pattern import Address
from gfs_stream.devices.wire.payloads import Rejected
from gfs_stream.devices.wire.records import Record, by_paths, names_in
from gfs_stream.engine.nodes.states import Cause

_LEAST_SLACK = 120.0  # seconds that a reading may take to come, however short the tick
_REPLAY_SECONDS = 10.0  # after its start, in which a bridge publishes its old cache
_USUAL_HEARTBEAT = 3600.0  # seconds, for a device that reports on change


class Reader(NamedTuple):
    """A table, and what the settings make of it."""

    table: Devices
    quantity: int
    unit: QuantityUnit
    missing: frozenset[float]


class TableMessages:
    """`answer` is called with the nodes of each message that had a reading, and that message."""

    def __init__(
        self,
        fleet: Fleet,
        inbox: Inbox,
        clock: TickClock,
        metrics: Metrics,
        reach: Reach,
        answer: Answer,
    ) -> None:
        self._fleet = fleet
        self._inbox = inbox
        self._clock = clock
        self._metrics = metrics
        self._reach = reach
        self._answer = answer
        self._availability = Availability(fleet, inbox, clock)
        self._restarts: dict[str, float] = {}  # when each source's bridge last came online
        self._probes = ProbeNames(fleet.sensors, self._is_node, metrics)
        settings = fleet.settings
        self.readers = [
            Reader(
                table,
                quantity,
                fleet.units[settings.names[quantity]],
                payloads.numbers_among(
                    settings.missing if table.missing is None else table.missing
                ),
            )
            for table, quantity in zip(settings.devices, fleet.quantities, strict=True)
        ]

    def take_readings(
        self, readers: Sequence[Reader], address: Address, payload: bytes, retained: bool
    ) -> None:
        refuse_if(retained)
        try:
            content = payloads.content_of(payload)
            found, faults = self._records_by_node(readers, address, content)
        except Rejected:
            named = self._fleet.node_in_topic(address.id) or ""
            self._inbox.break_chain([named, *self._fleet.nodes_at(address)], Cause.UNUSED)
            raise

        heard: dict[str, None] = {}
        readings: dict[int, dict[str, float]] = {}
        sources = frozenset(reader.table.source for reader in readers)
        for (node, quantity), (reader, records) in found.items():
            try:
                record = _newest(records, node, reader.table)
                value = self._value(reader, node, record)
                self._note(node, address, sources, reader.table)
                heard[node] = None  # even if the value is cached, its device is listening now
                self._check_not_cached(node, reader, record, value)
                readings.setdefault(quantity, {})[node] = value
            except Rejected as fault:
                faults.append(fault)
                if not isinstance(fault, Repeated):
                    self._inbox.break_chain([node], Cause.UNUSED, quantity)
        if heard:
            self._answer(heard, content, None, readings)
        for quantity, some in readings.items():
            self._inbox.add_readings(some, None, quantity)
        for problem in faults:
            self._metrics.reject(
                problem.reason, str(problem), quiet=problem.quiet, device=address.id[:100]
            )
        if not (readings or faults):
            raise self._nothing_in(content, readers[0].table, address)

    def take_state(self, table: Devices, address: Address, payload: bytes, retained: bool) -> None:
        if table.description_topic is not None:
            self._reach.set_lost(address.id, b"lost" in payload.lower())
        nodes = self._nodes_of(table, address, [address.id])
        state = payloads.parse_state(payload, table.availability_path, table.states)
        for node in nodes:
            self._availability.take(node, state, retained, table.source)
        self._reach.claim(nodes, table.source)
        for node in nodes:  # so that the engine knows what a last will means before any reading
            if self._fleet[node].origin is None:
                kind = self._fleet.profile_of(node, frozenset([table.source])).kind
                self._inbox.set_kind(node, kind)

    def take_battery(
        self, table: Devices, address: Address, payload: bytes, retained: bool
    ) -> None:
        """Most messages that may hold a level do not, and a fault in one has been counted."""
        try:
            content = payloads.content_of(payload)
            if table.battery is not None:
                level = table.battery(content)
            elif table.battery_path is not None:
                level = paths.first([content], table.battery_path)
            else:
                level = payloads.parse_reading(payload)[0]
            percent = payloads.percent(level)
            names = names_in(table, address.id, content)
            if not address.id and table.records is not by_paths:  # senders may share an id
                records = list(table.records(table, "", content))
                names = self._probes.named(key_of(table), records)[0].names if records else names
            for node in self._nodes_of(table, address, names):
                self._inbox.set_battery(node, percent)
        except Rejected:
            pass

    def take_description(
        self, table: Devices, address: Address, payload: bytes, retained: bool
    ) -> None:
        root = paths.first([payloads.content_of(payload)], "root")
        if (node := self._fleet.node_in_topic(address.id)) is not None:
            self._reach.set_root(node, root[:200] if isinstance(root, str) else None)

    def take_bridge(self, table: Devices, payload: bytes, retained: bool) -> None:
        is_up = bool(payloads.parse_state(payload, states=table.states))
        self._reach.set_gateway(table.bridge_topic, is_up)
        if is_up and not retained:
            self._restarts[table.source] = self._clock.now
            self._reach.note_restart(table.source)
        if not is_up:
            self._metrics.warn("bridge", "A bridge is offline", topic=table.bridge_topic)

    def _records_by_node(
        self, readers: Sequence[Reader], address: Address, content: Any
    ) -> tuple[dict[tuple[str, int], tuple[Reader, list[Record]]], list[Rejected]]:
        """By node and quantity; and a fault for each record that is no node's."""
        found: dict[tuple[str, int], tuple[Reader, list[Record]]] = {}
        faults = []
        for reader in readers:
            for record in self._records(reader, address, content, len(readers)):
                node = self._node_among(record.names, reader.table)
                if node is None:
                    if not any(self._node_among(record.names, other.table) for other in readers):
                        faults.append(_nameless(record))
                elif self._is_first(reader, node, readers):
                    first, records = found.setdefault((node, reader.quantity), (reader, []))
                    if first is reader:
                        records.append(record)
        return found, faults

    def _records(
        self, reader: Reader, address: Address, content: Any, readers: int
    ) -> list[Record]:
        """A bare number says nothing of what it is, so it needs a topic that leaves no doubt."""
        table = reader.table
        if isinstance(content, str) and table.reading_path != Devices.reading_path:
            several = readers > 1 and len(self._fleet.settings.quantities) > 1
            if several or not self._is_node(address.id):
                return []
        records = list(table.records(table, address.id, content))
        return self._probes.named(key_of(table), records)

    def _is_node(self, name: str) -> bool:
        return self._inbox.expects(self._fleet.node_in_topic(name) or "")

    @staticmethod
    def _is_first(reader: Reader, node: str, readers: Sequence[Reader]) -> bool:
        """If the first table's key is absent, only one named for the same thing may stand in."""
        rivals = (r for r in readers if r.quantity == reader.quantity and r.table.covers(node))
        first = next(rivals)
        name = reader.table.quantity
        return first is reader or (name is not None and name == first.table.quantity)

    def _node_among(self, names: Iterable[str], table: Devices) -> str | None:
        """The first that is a node; or else the one that could become one."""
        nodes = list(map(self._fleet.node_in_topic, names))
        for node in nodes:
            if node is not None and self._inbox.expects(node):
                return node if table.covers(node) else None
        if None in nodes:
            return None
        return next((node for node in nodes if node is not None and table.covers(node)), None)

    def _nodes_of(self, table: Devices, address: Address, names: Iterable[str]) -> list[str]:
        """Every node of a device: the one of its name, and those heard at its address."""
        nodes = {*self._fleet.nodes_at(address), self._node_among(names, table) or ""}
        if known := [node for node in nodes if self._inbox.expects(node) and table.covers(node)]:
            return known
        raise Rejected("unknown_node", "the topic names no node of the network", quiet=True)

    def _value(self, reader: Reader, node: str, record: Record) -> float:
        if self._inbox.max_nodes is None:
            self._inbox.admit(node)
        value = payloads.number(record.value, reader.missing)
        value = reader.unit.convert(value, record.unit or reader.table.unit, reader.table)
        self._inbox.admit(node)
        freshness = self._fleet[node].freshness.setdefault(reader.quantity, Freshness())
        if record.time is not None:
            clock = self._clock
            slack = max(2 * (clock.seconds or 0), _LEAST_SLACK)
            freshness.check(
                record.time, value, self._inbox.tick, clock.now if clock.is_real else None, slack
            )
        return value

    def _check_not_cached(self, node: str, reader: Reader, record: Record, value: float) -> None:
        if record.others is None:
            return
        quantity = reader.quantity
        now = self._seconds_now()
        kind = self._fleet.profile_of(node).kind
        heartbeat = self._fleet.heartbeat_of(node, quantity)
        if heartbeat is None and kind.thresholds:
            heartbeat = _USUAL_HEARTBEAT
        cached = self._fleet[node].freshness[quantity].cached
        restart = self._restarts.get(reader.table.source, -math.inf)
        if self._clock.is_real:
            cached.note_gap(max(restart, self._fleet[node].gap_at))
        is_replay = self._clock.is_real and self._clock.now < restart + _REPLAY_SECONDS
        if not cached.is_new(
            value, record.others, now or 0, None if now is None else heartbeat, is_replay
        ):
            raise Repeated("the bridge repeated the value with another report")

    def _seconds_now(self) -> float | None:
        """None on an external clock that says nothing of time."""
        clock = self._clock
        if clock.is_real:
            return clock.now
        return clock.seconds * (self._inbox.tick or 0) if clock.seconds else None

    def _note(self, node: str, address: Address, sources: frozenset[str], table: Devices) -> None:
        fleet = self._fleet
        fleet.note(node, address if address.id else Address(fleet.device_of(node)), sources)
        self._reach.claim([node], table.source)

    def _nothing_in(self, content: Any, table: Devices, address: Address) -> Rejected:
        """A lamp has no temperature, and a sensor has other things to say too."""
        node = self._node_among(names_in(table, address.id, content), table)
        if node is None or not self._inbox.expects(node):
            if node is not None and self._inbox.max_nodes is not None:
                self._note_unknown_keys(node, content, table)
            return Rejected("unknown_node", "the message names no node of the network", quiet=True)
        detail = f"there is no {table.reading_path[0]!r} in the message"
        return Rejected("missing_key", detail, quiet=bool(self._fleet[node].freshness))

    def _note_unknown_keys(self, node: str, content: Any, table: Devices) -> None:
        """A payload decoder names its keys as it likes, so a sensor may be missed by its key."""
        decoded = paths.first([content], table.reading_path[0].rpartition(".")[0] or None)
        if isinstance(decoded, dict) and table.family is not None:
            keys = [key for key, value in decoded.items() if type(value) in (int, float)]
            if keys:
                self._metrics.left_out = (
                    node,
                    (
                        f"{quoted(node)} is left out, since it sends no {table.key}, only "
                        f"{listed(keys)}. To read one of those, add --preset "
                        f"{table.family}:{table.quantity}=KEY"
                    ),
                )


def _nameless(record: Record) -> Rejected:
    if record.probe == "" and not record.names:
        return Rejected(
            "ambiguous",
            "the board's name belongs to another of its sensors, and this one has no Id. To read "
            "this one instead, name its key, as in --preset tasmota:AM2301.Temperature",
        )
    names = " or ".join(repr(name[:100]) for name in record.names) or "a reading with no id"
    return Rejected("unknown_node", f"{names} is not a node of the network")


def _newest(records: list[Record], node: str, table: Devices) -> Record:
    if len(records) == 1:
        return records[0]
    if all(record.time is not None for record in records):
        *_, before, last = sorted(records, key=lambda record: record.time or 0)
        if before.time != last.time or before.value == last.value:
            return last
    raise Rejected(
        "ambiguous",
        f"{table.reading_path[0]!r} matches {len(records)} values of {node[:100]!r}: name the one "
        "to use",
    )
