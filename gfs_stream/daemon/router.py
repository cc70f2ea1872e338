"""From a message's topic to its parser, and from there to the inbox."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from paho.mqtt.client import topic_matches_sub

from gfs_stream.base.errors import InputError
from gfs_stream.daemon.inbox import Change, Inbox
from gfs_stream.daemon.monitoring.metrics import Metrics
from gfs_stream.daemon.settings import Settings
from gfs_stream.devices import payloads
from gfs_stream.devices.payloads import Rejected
from gfs_stream.devices.table import Devices, Pattern
from gfs_stream.devices.topics import Topics, decode_level

_SINGLE_BYTES = 64 * 1024
_BATCH_BYTES = 1024 * 1024
_BATCH_BYTES_PER_NODE = 64
_REMEMBERED_TOPICS = 100_000
_LONGEST_REMEMBERED = 256
_UNHEARD, _OWN_TOPICS = -2, -1
_CHANGES = {True: Change.ONLINE, False: Change.OFFLINE, None: Change.GONE}


class Route(NamedTuple):
    handle: Callable[[bytes], None]
    largest: int = _SINGLE_BYTES
    takes_retained: bool = True
    if_retained: Callable[[bytes], None] | None = None  # in place of `handle`


class Router:
    def __init__(
        self, ids: tuple[str, ...], settings: Settings, inbox: Inbox, metrics: Metrics
    ) -> None:
        self._ids, self._inbox, self._metrics = ids, inbox, metrics
        self._index = {node_id: node for node, node_id in enumerate(ids)}
        self._topics = topics = Topics(settings.network)
        self._external_clock = settings.tick is None
        self._devices = settings.devices
        self._patterns = [
            (Pattern(text), source, is_reading)
            for source, devices in enumerate(self._devices)
            for texts, is_reading in [
                (devices.availability_topic, False),
                (devices.reading_topic, True),
            ]
            for text in texts
        ]
        # Which kind of device each node is, so that a bridge takes only its own nodes with it.
        self._source = np.full(len(ids), _UNHEARD, np.int16)
        for source, devices in enumerate(self._devices):
            if unknown := [name for name in devices.nodes if name not in self._index]:
                raise InputError(f"devices: the node {unknown[0]!r} is not in the network")
            self._source[[self._index[name] for name in devices.nodes]] = source
        self._bridges_down: set[int] = set()
        self._has_node_topics = False

        # Six bytes is the most that JSON's \u escapes make of a character of the usual planes.
        batch = _BATCH_BYTES + _BATCH_BYTES_PER_NODE * len(ids) + 6 * sum(map(len, ids))
        self.largest_payload = batch
        self._routes = {
            topics.availability: Route(self._take_availability, batch),
            topics.readings: Route(self._take_readings, batch, takes_retained=False),
            topics.truth: Route(self._take_truth, batch, takes_retained=False),
            topics.tick: Route(self._take_tick),
        }
        for devices in self._devices:
            if devices.bridge_topic is not None:
                self._routes[devices.bridge_topic] = Route(partial(self._take_bridge, devices))
        self._fixed_topics = list(self._routes)

    def filters(self) -> tuple[list[str], list[str]]:
        """What to subscribe to: first the availability, then the rest."""
        topics = self._topics
        depths = sorted({name.count("/") + 1 for name in self._ids}) if self._patterns else []
        rest = [topics.readings, topics.any_node("reading"), topics.truth, topics.tick]
        first = [topic for topic in self._fixed_topics if topic not in rest]
        first.append(topics.any_node("availability"))
        for pattern, _, is_reading in self._patterns:
            (rest if is_reading else first).extend(pattern.filters(depths))
        return _without_overlap(first), _without_overlap(rest)

    def availability_topics(self) -> Iterator[str]:
        """Each node's own, one by one; none if availability has only ever come in batches."""
        if not self._has_node_topics:
            return
        patterns = [pattern for pattern, _, is_reading in self._patterns if not is_reading]
        for node_id in self._ids:
            yield self._topics.node(node_id, "availability")
            yield from (pattern.topic_for(node_id) for pattern in patterns)

    def take(self, topic: str, payload: bytes, retained: bool) -> None:
        """Never raises."""
        self._metrics.messages.inc()
        try:
            route = self._routes.get(topic) or self._find_route(topic)
            if len(payload) > route.largest:
                raise Rejected("too_large", f"{len(payload):,} bytes is over {route.largest:,}")
            if retained and not route.takes_retained:
                raise Rejected("retained", "a retained value is not of this tick")
            ((retained and route.if_retained) or route.handle)(payload)
        except Rejected as rejection:
            self._metrics.reject(rejection.reason, str(rejection), topic=topic[:200])
        except Exception:
            self._metrics.reject(
                "internal_error", "a fault of ours", topic=topic[:200], exc_info=True
            )

    def _find_route(self, topic: str) -> Route:
        """Several patterns can fit a topic, as an id may hold `/`; a known id settles it."""
        fits: list[tuple[str, int, bool]] = []
        if (own := self._topics.split_node(topic)) and own[1] in ("reading", "availability"):
            fits.append((own[0], _OWN_TOPICS, own[1] == "reading"))
        for pattern, source, is_reading in self._patterns:
            if (name := pattern.id_in(topic)) is not None:
                fits.append(
                    (name if name in self._index else decode_level(name), source, is_reading)
                )
        fits = [fit for fit in fits if self._is_known(*fit[:2])]
        if not fits:
            raise Rejected("unknown_node", "the topic names no node of the network")

        # One message may hold both a reading and a state.
        name, source, _ = fits[0]
        node = self._index[name]
        handlers = [
            partial(self._take_reading if is_reading else self._take_state, node, source)
            for is_reading in sorted({fit[2] for fit in fits if fit[:2] == (name, source)})
        ]
        route = Route(handlers[0], takes_retained=not fits[0][2])
        if len(handlers) > 1:
            route = Route(partial(_both, handlers[0], handlers[1]), if_retained=handlers[0])
        if len(self._routes) < _REMEMBERED_TOPICS and len(topic) <= _LONGEST_REMEMBERED:
            self._routes[topic] = route
        self._has_node_topics = True
        self._claim([node], source)
        return route

    def _claim(self, nodes: list[int], source: int) -> None:
        """Note where nodes were heard. A device that also uses our topics keeps its bridge."""
        if not self._devices:
            return
        known = self._source[nodes]
        claimed = np.where((known == _UNHEARD) | (source != _OWN_TOPICS), source, known)
        self._source[nodes] = claimed
        if self._bridges_down and (claimed != known).any():
            self._cut_off()

    def _is_known(self, name: str, source: int) -> bool:
        listed = () if source == _OWN_TOPICS else self._devices[source].nodes
        return name in self._index and (not listed or name in listed)

    def _take_reading(self, node: int, source: int, payload: bytes) -> None:
        if source == _OWN_TOPICS:
            value, document = payloads.parse_reading(payload)
            tick = None if document is None else payloads.tick_of(document)
        else:
            value, tick = (
                payloads.parse_reading(payload, self._devices[source].reading_path)[0],
                None,
            )
        self._inbox.add_readings({node: value}, tick)

    def _take_state(self, node: int, source: int, payload: bytes) -> None:
        if source == _OWN_TOPICS:
            state = payloads.parse_state(payload)
        else:
            devices = self._devices[source]
            state = payloads.parse_state(payload, devices.availability_path, devices.states)
        self._inbox.change(node, _CHANGES[state])

    def _take_bridge(self, bridge: Devices, payload: bytes) -> None:
        sources = {i for i, d in enumerate(self._devices) if d.bridge_topic == bridge.bridge_topic}
        if payloads.parse_state(payload, states=bridge.states):
            self._bridges_down -= sources
        else:
            self._bridges_down |= sources
            self._metrics.warn("bridge", "A bridge is offline", topic=bridge.bridge_topic)
        self._cut_off()

    def _cut_off(self) -> None:
        down = set(self._bridges_down)
        unlisted = {source for source, devices in enumerate(self._devices) if not devices.nodes}
        if unlisted and unlisted <= down:
            down.add(_UNHEARD)
        self._inbox.cut_off(np.isin(self._source, list(down)))

    def _take_availability(self, payload: bytes) -> None:
        online, offline = payloads.parse_availability(payload)
        for names, change in (online, Change.ONLINE), (offline, Change.OFFLINE):
            if names:
                self._inbox.change(nodes := self._nodes_named(names), change)
                self._claim(nodes, _OWN_TOPICS)

    def _nodes_named(self, names: list[Any]) -> list[int]:
        try:
            return list(map(self._index.__getitem__, names))
        except (KeyError, TypeError):
            # A sender that writes the id 7 as a number still means "7".
            names = [str(name) if type(name) in (str, int) else None for name in names]
        unknown = [name for name in names if name not in self._index]
        self._reject_unknown(unknown, self._topics.availability)
        return [self._index[name] for name in names if name in self._index]

    def _take_readings(self, payload: bytes) -> None:
        values, tick = payloads.parse_readings(payload)
        readings, unknown = {}, []
        for name, value in values.items():
            if (node := self._index.get(name)) is None:
                unknown.append(name)
                continue
            try:
                readings[node] = payloads.number(value)
            except Rejected as rejection:
                self._metrics.reject(rejection.reason, str(rejection), node=name)
        self._reject_unknown(unknown, self._topics.readings)
        if readings:
            self._inbox.add_readings(readings, tick)
            self._claim(list(readings), _OWN_TOPICS)

    def _reject_unknown(self, names: list[Any], topic: str) -> None:
        if names:
            detail = f"{repr(names[0])[:100]} is not a node of the network"
            self._metrics.reject("unknown_node", detail, len(names), topic=topic)

    def _take_truth(self, payload: bytes) -> None:
        truth, tick = payloads.parse_truth(payload, len(self._ids))
        if (tick := self._inbox.tick if tick is None else tick) is None:
            raise Rejected("early", "a truth came before the first tick")
        self._inbox.add_truth(truth, tick)

    def _take_tick(self, payload: bytes) -> None:
        tick, current = payloads.parse_tick(payload), self._inbox.tick
        if not self._external_clock:
            raise Rejected("own_clock", "the daemon keeps its own time; try --tick external")
        if tick == current:
            raise Rejected("duplicate", f"tick {tick} is already open")
        if current is not None and tick < current:
            self._metrics.warn("restart", "The clock has restarted", was=current, now=tick)
        self._inbox.open(tick)


def _both(first: Callable[[bytes], None], second: Callable[[bytes], None], payload: bytes) -> None:
    try:
        first(payload)
    finally:
        second(payload)


def _without_overlap(filters: list[str]) -> list[str]:
    """A broker may deliver a message once for each filter that it matches."""
    distinct = list(dict.fromkeys(filters))
    return [
        narrow
        for narrow in distinct
        if "#" in narrow
        or not any(wide != narrow and topic_matches_sub(wide, narrow) for wide in distinct)
    ]
