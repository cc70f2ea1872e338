"""Messages on the network's own topics."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from gfs_stream.daemon.core.batch import Answer, Change
from gfs_stream.daemon.core.inbox import Inbox
from gfs_stream.daemon.core.metrics import Metrics
from gfs_stream.daemon.core.ticks import TickClock
from gfs_stream.daemon.fleet.fleet import Fleet
from gfs_stream.daemon.ingest.availability import Availability
from gfs_stream.daemon.ingest.reach import OWN_TOPICS, Reach
from gfs_stream.devices.wire import payloads
from gfs_stream.devices.wire.payloads import Rejected
from gfs_stream.devices.wire.records import as_names
from gfs_stream.devices.wire.topics import encode_level
from gfs_stream.engine.nodes.states import Cause


class Route(NamedTuple):
    """`handle` takes the payload, and whether it was retained. A batch may be larger."""

    handle: Callable[[bytes, bool], None]
    is_batch: bool = False


class OwnMessages:
    """`answer` is called with the nodes of each message that had a reading, and its tick."""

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
        self._clock = clock
        self._reach = reach
        self._answer = answer
        self._availability = Availability(fleet, inbox, clock)
        self._inbox = inbox
        self._metrics = metrics
        self._topics = topics = fleet.topics
        self._missing = payloads.numbers_among(fleet.settings.missing)
        self.routes = {
            topics.availability: Route(self._take_availability, is_batch=True),
            topics.readings: Route(partial(self._take_readings, 0), is_batch=True),
            topics.truth: Route(self._take_truth, is_batch=True),
            topics.tick: Route(self._take_tick),
        }
        self.leaves: dict[str, Callable[[str, bytes, bool], None]] = {
            "availability": self._take_state,
            "battery": self._take_battery,
            "reading": partial(self._take_reading, 0),
        }
        for quantity, name in enumerate(fleet.settings.quantities):
            take = partial(self._take_readings, quantity)
            self.routes[f"{topics.readings}/{encode_level(name)}"] = Route(take, is_batch=True)
            self.leaves[f"reading/{encode_level(name)}"] = partial(self._take_reading, quantity)

    def _take_reading(self, quantity: int, node: str, payload: bytes, retained: bool) -> None:
        if self._inbox.max_nodes is None:
            self._inbox.admit(node)
        refuse_if(retained)
        try:
            value, document = payloads.parse_reading(payload, "value", self._missing)
            tick = None if document is None else payloads.tick_of(document)
        except Rejected:
            self._inbox.break_chain([node], Cause.UNUSED, quantity)
            raise
        self._inbox.admit(node)
        self._add({node: value}, tick, quantity)

    def _take_readings(self, quantity: int, payload: bytes, retained: bool) -> None:
        refuse_if(retained)
        try:
            values, tick = payloads.parse_readings(payload)
        except Rejected:
            self._inbox.break_chain(self._inbox.nodes.ids, Cause.UNUSED, quantity)
            raise
        readings = {}
        unknown = []
        index = self._inbox.nodes.index
        aliases = self._fleet.settings.aliases
        node_of = self._fleet.node_of
        for name, value in values.items():
            node = node_of(name) if aliases else name
            if node is None or (node not in index and self._inbox.max_nodes is None):
                unknown.append(name)
                continue
            try:
                reading = payloads.number(value, self._missing)
                if node not in index:
                    self._inbox.admit(node)
                readings[node] = reading
            except Rejected as rejection:
                self._inbox.break_chain([node], Cause.UNUSED, quantity)
                self._metrics.reject(rejection.reason, str(rejection), node=name[:100])
        self._reject_unknown(unknown, self._topics.readings)
        if readings:
            self._add(readings, tick, quantity)

    def _add(self, readings: dict[str, float], tick: int | None, quantity: int) -> None:
        self._answer(readings, None, tick, {quantity: readings})
        self._inbox.add_readings(readings, tick, quantity)
        self._reach.claim(readings, OWN_TOPICS)

    def _take_state(self, node: str, payload: bytes, retained: bool) -> None:
        self._require(node)
        self._availability.take(node, payloads.parse_state(payload), retained)
        self._reach.claim([node], OWN_TOPICS)

    def _take_battery(self, node: str, payload: bytes, retained: bool) -> None:
        self._require(node)
        if payload:
            self._inbox.set_battery(node, payloads.percent(payloads.parse_reading(payload)[0]))

    def _require(self, node: str) -> None:
        if not self._inbox.expects(node):
            discovering = self._inbox.max_nodes is not None
            raise Rejected("unknown_node", "the topic names no node of the network", discovering)

    def _take_availability(self, payload: bytes, retained: bool) -> None:
        online, offline = payloads.parse_availability(payload)
        for names, change in (online, Change.ONLINE), (offline, Change.OFFLINE):
            if nodes := self._nodes_named(names):
                self._inbox.change(nodes, change)
                self._reach.claim(nodes, OWN_TOPICS)

    def _nodes_named(self, names: list[Any]) -> list[str]:
        is_node = self._inbox.nodes.index.__contains__
        with contextlib.suppress(TypeError):  # a list or an object among them
            if not self._fleet.settings.aliases and all(map(is_node, names)):
                return names
        nodes = []
        unknown = []
        for name in names:
            node = next(map(self._fleet.node_of, as_names(name)), None)
            if node is not None and self._inbox.expects(node):
                nodes.append(node)
            else:
                unknown.append(name)
        self._reject_unknown(unknown, self._topics.availability)
        return nodes

    def _reject_unknown(self, names: list[Any], topic: str) -> None:
        if names:
            detail = f"{repr(names[0])[:100]} is not a node of the network"
            quiet = self._inbox.max_nodes is not None
            self._metrics.reject("unknown_node", detail, len(names), quiet=quiet, topic=topic)

    def _take_truth(self, payload: bytes, retained: bool) -> None:
        refuse_if(retained)
        truth, tick = payloads.parse_truth(payload)
        tick = self._inbox.tick if tick is None else tick
        if tick is None:
            raise Rejected("early", "a truth came before the first tick")
        self._inbox.add_truth(truth, tick)

    def _take_tick(self, payload: bytes, retained: bool) -> None:
        tick, seconds, now = payloads.parse_tick(payload)
        current = self._inbox.tick
        if self._clock.is_own:
            raise Rejected("own_clock", "the daemon keeps its own time; try --tick external")
        self._clock.set(seconds, now, opens=tick != current)
        if tick == current:
            if now is None:
                raise Rejected("duplicate", f"tick {tick} is already open")
            return
        if current is not None and tick < current:
            self._metrics.warn("restart", "The clock has restarted", was=current, now=tick)
        self._inbox.open(tick, seconds, now)


def refuse_if(retained: bool) -> None:
    if retained:
        raise Rejected("retained", "a retained value is not of this tick")
