"""`--control interval`: each device is told its period, once for each change."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import orjson

from gfs_stream.base.arrays import Indices
from gfs_stream.daemon.actuation.timers import Timers
from gfs_stream.daemon.transport.outbox import Message
from gfs_stream.daemon.wire.parts import Parts
from gfs_stream.devices import payloads
from gfs_stream.devices.timers import Timer

_MOST_RETRIES = 3
_DAY = 86_400
_GAP_TOLERANCE = 0.15


@dataclass
class Delivery:
    """What is known of whether a device got its command."""

    sent_at: float
    heard_at: float | None = None
    kept_at: float | None = None
    failed: bool = False
    retries: int = 0


class Intervals:
    def __init__(self, parts: Parts, timers: Timers) -> None:
        self._parts, self._timers = parts, timers
        self.periods: dict[str, int] = {}
        self.deliveries: dict[str, Delivery] = {}
        self._unsent: set[str] = set()
        self._seen: tuple[Sequence[str], float | None, Indices] | None = None

    def follow_periods(self, ids: Sequence[str], periods: Indices) -> None:
        seconds, seen = self._parts.clock.seconds, self._seen
        same = seen is not None and seen[0] is ids and seen[1] == seconds
        changed = np.flatnonzero(periods != seen[2] if seen and same else periods).tolist()
        self._seen = ids, seconds, periods.copy()
        news = {ids[node]: int(periods[node]) for node in changed if periods[node] > 0}
        self.periods |= news
        unsent, self._unsent = self._unsent, set()
        for node in (*news, *(unsent - news.keys())):
            self._tell(node)

    def review(self) -> None:
        """Look at every node again when the next tick opens."""
        self._seen = None

    def heard(self, nodes: Iterable[str]) -> None:
        """Its device is listening now."""
        for node in nodes:
            if node in self.periods:
                self._note_gap(node)
                self._tell(node, listening=True)

    def take_reply(self, timer: Timer, payload: bytes, retained: bool) -> None:
        device = None if retained else timer.failed_id(payloads.content_of(payload))
        if device and (delivery := self.deliveries.get(self._parts.node_of(device) or "")):
            delivery.failed = delivery.retries < _MOST_RETRIES
            if not delivery.failed:
                event = "A device did not take its new interval, however often it was sent"
                self._parts.metrics.warn("interval", event, device=device)

    def republish(self) -> None:
        """For a broker that has lost what it retained."""
        for node, entry in self._timers.entries.items():
            if entry.interval is not None:
                self._publish(node, entry.interval)

    def _tell(self, node: str, listening: bool = False) -> None:
        parts, length = self._parts, self._parts.clock.seconds
        profile = parts.directory.profile_of(node)
        if profile.control != "interval" or node not in self.periods:
            return
        entry, ticks = self._timers.entry_of(node), self.periods[node]
        interval = {"seconds": None, "ticks": ticks} if length is None else _seconds(ticks * length)
        if (payload := orjson.dumps(interval).decode()) != entry.interval:
            self._publish(node, payload)
            entry = entry._replace(interval=payload)
        self._timers.record(node, entry)
        if profile.timers and length is not None:
            table, timer = profile.timers[0]
            if "{app}" in timer.topic and not entry.origin.address.app:
                return  # its first uplink will say where it is
            if not parts.links.is_up(table.broker):
                self._unsent.add(node)
            elif listening or timer.queued:
                self._command(node, timer, length)

    def _command(self, node: str, timer: Timer, length: float) -> None:
        """The nodes of one device get the shortest of their periods."""
        parts, timers = self._parts, self._timers
        fellows = {node, *parts.directory.nodes_at(parts.directory.origin_of(node).address)}
        fellows &= self.periods.keys()
        seconds = timer.within_range(length * min(self.periods[name] for name in fellows))
        delivery, is_repeat = self.deliveries.get(node), seconds == timers.entry_of(node).seconds
        if is_repeat and not (delivery and delivery.failed):
            return
        for message in timers.messages(node, seconds):
            parts.links.outbox_of(message.via).deliver(message)
        again = Delivery(
            parts.clock.now, retries=delivery.retries + 1 if delivery and is_repeat else 0
        )
        for name in fellows:
            timers.record(name, timers.entry_of(name)._replace(seconds=seconds))
            self.deliveries[name] = replace(again)

    def _note_gap(self, node: str) -> None:
        """A device that has not kept its period once in a day never got it."""
        now, seconds = self._parts.clock.now, self._timers.entry_of(node).seconds
        if seconds is None:
            return
        delivery = self.deliveries.setdefault(node, Delivery(now))
        last, delivery.heard_at = delivery.heard_at, now
        if last is not None and abs(now - last - seconds) <= _GAP_TOLERANCE * seconds:
            delivery.kept_at = now
        if delivery.kept_at is None and now > delivery.sent_at + max(_DAY, 3 * seconds):
            delivery.failed = delivery.retries < _MOST_RETRIES

    def _publish(self, node: str, payload: str) -> None:
        topic = self._parts.topics.node(self._parts.directory.device_of(node), "interval")
        self._parts.outbox.deliver(Message(topic, payload.encode()))


def _seconds(seconds: float) -> dict[str, float]:
    return {"seconds": round(seconds) if seconds == round(seconds) else round(seconds, 3)}
