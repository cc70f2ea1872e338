"""Messages of other systems, read as their tables say."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from gfs_stream.daemon.wire.parts import CHANGES, Parts
from gfs_stream.devices import paths, payloads
from gfs_stream.devices.freshness import Freshness
from gfs_stream.devices.pattern import Address
from gfs_stream.devices.payloads import Rejected
from gfs_stream.devices.records import Record, names_in
from gfs_stream.devices.table import Devices
from gfs_stream.devices.units import Unit

_LEAST_SLACK = 120.0  # seconds that a reading may take to come, however short the tick


class Reader(NamedTuple):
    """A table, and what the settings make of it."""

    table: Devices
    quantity: int
    unit: Unit
    missing: frozenset[float]


class TableMessages:
    """`answer` is called with the nodes of each message that had a reading, and that message."""

    def __init__(
        self,
        parts: Parts,
        answer: Callable[[Iterable[str], Any], None],
        freshness: dict[str, dict[int, Freshness]],
    ) -> None:
        self._parts, self._inbox, self._answer = parts, parts.inbox, answer
        self._freshness = freshness  # by node and quantity, for all that have had a reading
        settings = parts.settings
        tables = list(zip(settings.devices, parts.directory.quantities, strict=True))
        units = {
            quantity: Unit(
                settings.unit_of(quantity)
                or next((table.unit for table, q in tables if q == quantity and table.unit), None)
            )
            for quantity in parts.directory.quantities
        }
        self.readers = [
            Reader(
                table,
                quantity,
                units[quantity],
                payloads.numbers_among(
                    settings.missing if table.missing is None else table.missing
                ),
            )
            for table, quantity in tables
        ]

    def take_readings(
        self, readers: Sequence[Reader], address: Address, payload: bytes, retained: bool
    ) -> None:
        if retained:
            raise Rejected("retained", "a retained value is not of this tick")
        content = payloads.content_of(payload)
        found: dict[tuple[str, int], tuple[Reader, list[Record]]] = {}
        faults: list[Rejected] = []
        for reader in readers:
            for record in self._records(reader, address, content, len(readers)):
                if (node := self._node_among(record.names, reader.table)) is not None:
                    first, records = found.setdefault((node, reader.quantity), (reader, []))
                    if first is reader and self._is_first(reader, node, readers):
                        records.append(record)
                elif not any(self._node_among(record.names, other.table) for other in readers):
                    faults.append(Rejected("unknown_node", f"{record.names} names no node"))

        readings: dict[int, dict[str, float]] = {}
        sources = frozenset(reader.table.source for reader in readers)
        for (node, quantity), (reader, records) in found.items():
            try:
                if records:
                    value = self._value(reader, node, records)
                    readings.setdefault(quantity, {})[node] = value
                    self._note(node, address, sources, reader.table)
            except Rejected as fault:
                faults.append(fault)
        if readings:
            self._answer({node: None for some in readings.values() for node in some}, content)
        for quantity, some in readings.items():
            self._inbox.add_readings(some, None, quantity)
        for problem in faults:
            self._parts.metrics.reject(
                problem.reason, str(problem), quiet=problem.quiet, device=address.id[:100]
            )
        if not (readings or faults):
            raise self._nothing_in(content, readers[0].table, address)

    def take_state(self, table: Devices, address: Address, payload: bytes, retained: bool) -> None:
        if table.description_topic is not None:
            self._parts.reach.set_lost(address.id, b"lost" in payload.lower())
        nodes = self._nodes_of(table, address, [address.id])
        state = payloads.parse_state(payload, table.availability_path, table.states)
        self._inbox.change(nodes, CHANGES[state])
        self._parts.reach.claim(nodes, table.source)
        for node in nodes:  # so that the engine knows what a last will means before any reading
            if node not in self._parts.directory.origins:
                kind = self._parts.directory.profile_of(node, frozenset([table.source])).kind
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
            for node in self._nodes_of(table, address, names_in(table, address.id, content)):
                self._inbox.set_battery(node, percent)
        except Rejected:
            pass

    def take_description(
        self, table: Devices, address: Address, payload: bytes, retained: bool
    ) -> None:
        root = paths.first([payloads.content_of(payload)], "root")
        if (node := self._parts.node_of(address.id)) is not None:
            self._parts.reach.set_root(node, root[:200] if isinstance(root, str) else None)

    def take_bridge(self, table: Devices, payload: bytes, retained: bool) -> None:
        is_up = bool(payloads.parse_state(payload, states=table.states))
        self._parts.reach.set_gateway(table.bridge_topic, is_up)
        if not is_up:
            self._parts.metrics.warn("bridge", "A bridge is offline", topic=table.bridge_topic)

    def _records(
        self, reader: Reader, address: Address, content: Any, readers: int
    ) -> list[Record]:
        """A bare number says nothing of what it is, so it needs a topic that leaves no doubt."""
        table = reader.table
        if isinstance(content, str) and table.reading_path != Devices.reading_path:
            several = readers > 1 and len(self._parts.settings.quantities) > 1
            if several or not self._inbox.expects(self._parts.node_of(address.id) or ""):
                return []
        return list(table.records(table, address.id, content))

    @staticmethod
    def _is_first(reader: Reader, node: str, readers: Sequence[Reader]) -> bool:
        """If the first table's key is absent, only one named for the same thing may stand in."""
        rivals = (r for r in readers if r.quantity == reader.quantity and r.table.covers(node))
        first, name = next(rivals), reader.table.quantity
        return first is reader or (name is not None and name == first.table.quantity)

    def _node_among(self, names: Iterable[str], table: Devices) -> str | None:
        """The first that is a node; or else the one that could become one."""
        nodes = list(map(self._parts.node_of, names))
        for node in nodes:
            if node is not None and self._inbox.expects(node):
                return node if table.covers(node) else None
        if None in nodes:
            return None
        return next((node for node in nodes if node is not None and table.covers(node)), None)

    def _nodes_of(self, table: Devices, address: Address, names: Iterable[str]) -> list[str]:
        """Every node of a device: the one of its name, and those heard at its address."""
        nodes = {*self._parts.directory.nodes_at(address), self._node_among(names, table) or ""}
        if known := [node for node in nodes if self._inbox.expects(node) and table.covers(node)]:
            return known
        raise Rejected("unknown_node", "the topic names no node of the network", quiet=True)

    def _value(self, reader: Reader, node: str, records: list[Record]) -> float:
        if self._inbox.max_nodes is None:
            self._inbox.admit(node)
        record = _newest(records, node, reader.table)
        value = payloads.number(record.value, reader.missing)
        value = reader.unit.convert(value, record.unit or reader.table.unit)
        self._inbox.admit(node)
        stamps, clock = self._freshness.setdefault(node, {}), self._parts.clock
        if record.time is not None:
            slack = max(2 * (clock.seconds or 0), _LEAST_SLACK)
            stamps.setdefault(reader.quantity, Freshness()).check(
                record.time, value, self._inbox.tick, clock.now if clock.is_real else None, slack
            )
        return value

    def _note(self, node: str, address: Address, sources: frozenset[str], table: Devices) -> None:
        directory = self._parts.directory
        directory.note(node, address if address.id else Address(directory.device_of(node)), sources)
        self._inbox.set_kind(node, directory.profile_of(node).kind)
        self._parts.reach.claim([node], table.source)

    def _nothing_in(self, content: Any, table: Devices, address: Address) -> Rejected:
        """A lamp has no temperature, and a sensor has other things to say too."""
        node = self._node_among(names_in(table, address.id, content), table)
        if node is None or not self._inbox.expects(node):
            return Rejected("unknown_node", "the message names no node of the network", quiet=True)
        detail = f"there is no {table.reading_path[0]!r} in the message"
        return Rejected("missing_key", detail, quiet=node in self._freshness)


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
