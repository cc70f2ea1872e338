"""From a message's topic to what reads it, and so to the inbox."""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from paho.mqtt.client import topic_matches_sub

from gfs_stream.daemon.core.batch import Answer, Values
from gfs_stream.daemon.core.filters import Filters, without_overlap
from gfs_stream.daemon.core.inbox import Inbox
from gfs_stream.daemon.core.metrics import Metrics
from gfs_stream.daemon.core.ticks import TickClock
from gfs_stream.daemon.fleet.fleet import Fleet
from gfs_stream.daemon.ingest.own_messages import OwnMessages, Route
from gfs_stream.daemon.ingest.reach import Reach
from gfs_stream.daemon.ingest.table_messages import Reader, TableMessages
from gfs_stream.devices.wire.pattern import Address, Pattern, topic_for
from gfs_stream.devices.wire.payloads import Rejected
from gfs_stream.devices.wire.topics import decode_level

_SINGLE_BYTES = 64 * 1024
_BATCH_BYTES = 2**20
_LISTENERS_BYTES = 16 * 2**20  # Zigbee2MQTT's list of devices has some 20 kB for each
_BATCH_BYTES_PER_NODE = 64
_REMEMBERED_TOPICS = 100_000
_LONGEST_REMEMBERED = 256
# One message may have several roles, taken in this order: a battery needs its node to be known.
_STATE, _DESCRIPTION, _READING, _BATTERY = range(4)

Handle: TypeAlias = Callable[[bytes, bool], None]
Listen: TypeAlias = Callable[[str, bytes, bool], None]


class _Listening(NamedTuple):
    role: int
    pattern: Pattern
    reader: Reader


class Router:
    """Routes hold names, never positions, so they stay right while the list of nodes changes.

    While `is_backlog`, messages may be old, so their devices are not taken to be listening.
    """

    def __init__(
        self, fleet: Fleet, inbox: Inbox, clock: TickClock, metrics: Metrics, answer: Answer
    ) -> None:
        self._fleet = fleet
        self._inbox = inbox
        self._metrics = metrics
        self._topics = fleet.topics
        self.reach = Reach(inbox)
        self.is_backlog = False
        self._answer = answer
        self._clock = clock
        self._is_queued = False  # whether a session would have kept the message being taken
        self._for_readers = fleet, inbox, clock, metrics, self.reach, self._note_readings
        self._folds_dots = False

    def configure(self, listeners: Iterable[tuple[Hashable, str, Listen]]) -> None:
        """Follow the fleet's settings. `listeners` get their messages before the usual readers."""
        self.reach.configure(self._fleet.settings.devices)
        self._own = OwnMessages(*self._for_readers)
        self._tables = tables = TableMessages(*self._for_readers)
        self._listening: list[_Listening] = []
        self._fixed: dict[Hashable, dict[str, Route]] = {None: dict(self._own.routes)}
        self._bridges: dict[Hashable, list[str]] = {}
        self._listeners = list(listeners)
        for reader in tables.readers:
            table = reader.table
            fixed = self._fixed.setdefault(reader.table.broker, {})
            in_readings = table.battery_path is not None and not table.battery_topic
            for role, texts in [
                (_STATE, table.availability_topic),
                (_DESCRIPTION, [table.description_topic]),
                (_READING, table.reading_topic),
                (_BATTERY, table.reading_topic if in_readings else table.battery_topic),
            ]:
                self._listening += [
                    _Listening(role, Pattern(text, needs_id=False), reader)
                    for text in texts
                    if text
                ]
            if table.bridge_topic is not None:
                fixed[table.bridge_topic] = Route(partial(tables.take_bridge, table))
                self._bridges.setdefault(table.broker, []).append(table.bridge_topic)
        self.follow_nodes()

    def set_gateway(self, gateway: object, is_up: bool) -> None:
        self.reach.set_gateway(gateway, is_up)

    def fold_dots(self, folds: bool) -> None:
        """Whether the broker delivers `a.b` in a topic as `a/b`."""
        if folds != self._folds_dots:
            self._folds_dots = folds
            self.follow_nodes()

    @property
    def device_names(self) -> Iterator[str]:
        yield from self._inbox.nodes.ids
        yield from self._fleet.settings.aliases
        yield from (each.origin.address.id for each in self._fleet.devices.values() if each.origin)

    def filters(self, via: Hashable = None) -> Filters:
        """What to subscribe to at a table's own broker, or else at the network's."""
        topics = self._topics
        bridges = self._bridges.get(via, [])
        first = list(bridges)
        rest: list[str] = []
        extras: list[str] = []
        if via is None:
            first.append(topics.availability)
            rest += [topic for topic in self._own.routes if topic != topics.availability]
            for leaf in self._own.leaves:
                group = {"availability": first, "battery": extras}.get(leaf, rest)
                group += [f"{topics.root}nodes/{'+/' * depth}{leaf}" for depth in self._own_depths]
        for role, pattern, reader in self._listening:
            if reader.table.broker == via:
                depths = self._depths
                if self._inbox.max_nodes is not None:
                    depths = depths | set(range(1, reader.table.id_levels + 1))
                group = {_STATE: first, _READING: rest}.get(role, extras)
                group += pattern.filters(sorted(depths))
        extras += [topic for topic in self._fixed.get(via, ()) if topic not in first + rest]
        extras += [topic for broker, topic, _ in self._listeners if broker == via]
        first = without_overlap(first)
        rest = without_overlap(rest)
        return Filters(first, rest, without_overlap(extras, first + rest))

    def availability_topics(self) -> Iterator[str]:
        """Each node's own at the network's broker, one by one."""
        fleet = self._fleet
        texts = [
            pattern.text
            for role, pattern, reader in self._listening
            if role in (_STATE, _DESCRIPTION) and reader.table.broker is None
        ]
        texts = [text.replace("{app}", "+") for text in dict.fromkeys(texts)]
        for node in self._inbox.nodes.ids:
            yield self._topics.node(fleet.device_of(node), "availability")
            yield from (topic_for(text, fleet.origin_of(node).address) for text in texts)

    def take(
        self, topic: str, payload: bytes, retained: bool, qos: int = 0, via: Hashable = None
    ) -> None:
        """Never raises."""
        self._is_queued = qos > 0 and via is None
        self._metrics.messages.inc()
        try:
            handle, largest = self._routes.get((via, topic)) or self._find_route(topic, via)
            if len(payload) > largest:
                raise Rejected("too_large", f"{len(payload):,} bytes is over {largest:,}")
            handle(payload, retained)
        except Rejected as rejection:
            self._metrics.reject(
                rejection.reason, str(rejection), quiet=rejection.quiet, topic=topic[:200]
            )
        except Exception:
            self._metrics.reject(
                "internal_error", "a fault of ours", topic=topic[:200], exc_info=True
            )

    def _note_readings(
        self, nodes: Iterable[str], content: Any, tick: int | None, values: Values
    ) -> None:
        for node in nodes if self._inbox.has_thresholds else ():
            device = self._fleet[node]
            device.is_queued = self._is_queued
            device.heard_at = self._clock.now
        if not self.is_backlog:
            self._answer(nodes, content, tick, values)

    def follow_nodes(self) -> None:
        nodes = self._inbox.nodes
        self._routes: dict[tuple[Hashable, str], tuple[Handle, int]] = {}
        # Six bytes is the most that JSON's \u escapes make of a character of the usual planes.
        count = max(len(nodes.ids), self._inbox.max_nodes or 0)
        self.largest_payload: int = (
            _BATCH_BYTES + _BATCH_BYTES_PER_NODE * count + 6 * sum(map(len, nodes.ids))
        )
        names = list(self.device_names) if self._listening or self._folds_dots else []
        dotted = [name for name in names if "." in name] if self._folds_dots else []
        folded = {name.replace(".", "/"): name for name in dotted}
        self._fleet.folded = {key: name for key, name in folded.items() if key not in nodes.index}
        self._depths = {1} | {name.count("/") + 1 for name in (*names, *folded)}
        self._own_depths = sorted({1} | {name.count(".") + 1 for name in dotted})

    def _find_route(self, topic: str, via: Hashable) -> tuple[Handle, int]:
        """What handles a topic, and the size of the largest payload that it takes."""
        handlers: list[Handle] = [
            partial(handle, topic)
            for broker, topic_filter, handle in self._listeners
            if broker == via and topic_matches_sub(topic_filter, topic)
        ]
        try:
            route, is_settled = self._usual_route(topic, via)
            handlers.append(route.handle)
            largest = self.largest_payload if route.is_batch else _SINGLE_BYTES
        except Rejected:
            if not handlers:
                raise
            is_settled = False
            largest = _LISTENERS_BYTES
        found = handlers[0] if len(handlers) == 1 else partial(_each, handlers), largest
        is_room = len(self._routes) < _REMEMBERED_TOPICS and len(topic) <= _LONGEST_REMEMBERED
        if is_settled and is_room:
            self._routes[via, topic] = found
        return found

    def _usual_route(self, topic: str, via: Hashable) -> tuple[Route, bool]:
        """With whether it can be remembered, which it cannot while its node is unknown."""
        if (route := self._fixed.get(via, {}).get(topic)) is not None:
            return route, True
        found = self._own_route(topic) if via is None else None
        return found or self._table_route(topic, via)

    def _own_route(self, topic: str) -> tuple[Route, bool] | None:
        start = self._topics.root + "nodes/"
        if topic.startswith(start):
            for leaf, take in self._own.leaves.items():
                level = topic[len(start) : -len(leaf) - 1]
                if topic.endswith(f"/{leaf}") and ("/" not in level or self._folds_dots):
                    if (node := self._fleet.node_in_topic(decode_level(level))) is None:
                        raise Rejected("unknown_node", "another device has taken its place", True)
                    return Route(partial(take, node)), node in self._inbox.nodes.index
        return None

    def _table_route(self, topic: str, via: Hashable) -> tuple[Route, bool]:
        """Several patterns can fit a topic, as an id may hold `/`; a known id settles it."""
        fits: dict[Address, list[_Listening]] = {}
        for listening in self._listening:
            table = listening.reader.table
            if table.broker == via and (address := listening.pattern.address_in(topic)):
                name = self._fleet.folded.get(address.id, address.id)
                if not self._is_known(name) and self._is_known(decode_level(name)):
                    name = decode_level(name)
                if self._is_known(name) or not re.fullmatch(table.not_devices or "(?!)", name):
                    fits.setdefault(address._replace(id=name), []).append(listening)
        if not fits:
            raise Rejected("unknown_node", "the topic names no device", quiet=True)
        address = min(fits, key=lambda fit: (not self._is_known(fit.id), len(fit.id)))

        tables = self._tables
        handlers = []
        is_batch = False
        for role in sorted({listening.role for listening in fits[address]}):
            readers = [listening.reader for listening in fits[address] if listening.role == role]
            node = self._fleet.node_in_topic(address.id) or ""
            table = next((r.table for r in readers if r.table.covers(node)), readers[0].table)
            is_batch |= role == _DESCRIPTION or table.each is not None
            handlers.append(
                {
                    _STATE: partial(tables.take_state, table, address),
                    _DESCRIPTION: partial(tables.take_description, table, address),
                    _READING: partial(tables.take_readings, readers, address),
                    _BATTERY: partial(tables.take_battery, table, address),
                }[role]
            )
        route = Route(handlers[0] if len(handlers) == 1 else partial(_each, handlers), is_batch)
        return route, self._is_known(address.id)

    def _is_known(self, name: str) -> bool:
        return self._fleet.node_in_topic(name) in self._inbox.nodes.index


def _each(handlers: Sequence[Handle], payload: bytes, retained: bool) -> None:
    """Raises the first rejection, once all have had their turn."""
    rejections = []
    for handle in handlers:
        try:
            handle(payload, retained)
        except Rejected as rejection:
            rejections.append(rejection)
    if rejections:
        raise min(rejections, key=lambda rejection: rejection.quiet)
