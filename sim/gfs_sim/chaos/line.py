"""The way from a device to the broker, and what goes wrong on it."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import UTC, datetime

import orjson
import simpy

from gfs_sim.chaos.broker import Broker, Message
from gfs_sim.chaos.scenario import STEP
from gfs_sim.fleet.air import Air
from gfs_sim.fleet.device import Device
from gfs_sim.world.weather import START

_LATENCY = 0.05
_REPEATED_AFTER = 3  # seconds, as when an acknowledgement is lost
_STAMPED_REPEATED_AFTER = 900  # as when a gateway plays its backlog


def later(env: simpy.Environment, seconds: float, action: Callable[[], None]) -> None:
    env.timeout(seconds).callbacks.append(lambda _: action())


@dataclass(eq=False)
class Report:
    """One transmission of one value, however many messages repeat it."""

    quantity: str
    value: float
    sent_at: float
    stamp: float | None  # the time that its message gives
    has_arrived: bool = False


@dataclass(frozen=True)
class Origin:
    """The note on a device's message."""

    node: int
    reports: tuple[Report, ...] = ()


class Client:
    """A clean session of a device or a gateway.

    One that `stays` connected repeats its retained messages when it connects again, and keeps its
    QoS 1 messages until then, as paho does.
    """

    def __init__(
        self, env: simpy.Environment, broker: Broker, name: str, qos: int, stays: bool
    ) -> None:
        self.stays = stays
        self.qos = qos
        self.will: Message | None = None
        self.lines: list[Line] = []
        self._env = env
        self._broker = broker
        self._name = name
        self._retained: dict[str, Message] = {}
        self._unsent: list[Message] = []

    @property
    def is_connected(self) -> bool:
        return self._broker.is_connected(self._name)

    def connect(self) -> None:
        self._broker.connect(self._name, self._receive, will=self.will)
        for line in self.lines:
            if not self.stays:
                line.retained.clear()
            for topic in sorted({*line.listeners, *line.looked_up}):
                if line is self.lines[0] or topic not in self.lines[0].listeners:
                    self._broker.subscribe(self._name, topic)
        unsent = self._unsent
        self._unsent = []
        if len(self.lines) > 1 or self.lines[0].device.working:
            for message in (*self._retained.values(), *unsent):
                self._broker.publish(message)

    def drop(self) -> None:
        self._broker.disconnect(self._name)

    def publish(self, message: Message) -> None:
        if self.stays and message.retain:
            self._retained[message.topic] = message
        if self.is_connected:
            self._broker.publish(message)
        elif self.stays and self.qos and not message.retain:
            self._unsent.append(message)

    def _receive(self, message: Message) -> None:
        topic = message.topic
        for line in self.lines:
            if topic in line.looked_up:
                held = self._broker.retained.get(topic)
                line.retained.pop(topic, None)
                if held is not None:
                    line.retained[topic] = held.payload
        later(self._env, _LATENCY, lambda: self._deliver(message))

    def _deliver(self, message: Message) -> None:
        for line in self.lines:
            line.deliver(message.topic, message.payload)


class Line(Air):
    """One device's own `Air`."""

    device: Device

    def __init__(
        self, env: simpy.Environment, client: Client, node: int, quantities: tuple[str, ...]
    ) -> None:
        super().__init__(quantities, "default", STEP, lockstep=False, epoch=START, env=env)
        self.client = client
        self.has_gateway = False
        self.is_stamped = False
        self.repeats = False
        self.clock_error = 0.0
        self._node = node
        self._reports: dict[str, Report] = {}
        self._counts: dict[str, int] = {}  # of the device's reports, when each value last went
        self._held: deque[Message] | None = None
        client.lines.append(self)

    @property
    def timestamp(self) -> str:
        moment = datetime.fromtimestamp(self.clock + self.clock_error, UTC)
        return moment.replace(tzinfo=None).isoformat(timespec="milliseconds")

    def hold(self, is_held: bool) -> None:
        """Messages wait in their order, and go in a burst."""
        if is_held and self._held is None:
            self._held = deque()
        elif not is_held and self._held is not None:
            held = self._held
            self._held = None
            for message in held:
                self.client.publish(message)

    def publish(self, topic: str, content: object, retain: bool = False) -> None:
        message = self._message(topic, content, retain, ())
        if self._held is None or self.has_gateway:
            self.client.publish(message)
        else:
            self._held.append(message)

    def report(
        self, topic: str, content: object, quantities: Iterable[str], retain: bool = False
    ) -> None:
        message = self._message(topic, content, retain, tuple(map(self._report_of, quantities)))
        if self._held is not None:
            self._held.append(message)
            return
        self.client.publish(message)
        if self.repeats:
            delay = _STAMPED_REPEATED_AFTER if self.is_stamped else _REPEATED_AFTER
            later(self.env, delay, lambda: self.client.publish(message))

    def _report_of(self, quantity: str) -> Report:
        """A new one if the device has just sent it, and else the one that a gateway repeats."""
        device = self.device
        value = device.delivered[quantity]
        has_sent = device.reports != self._counts.get(quantity)
        self._counts[quantity] = device.reports
        if (has_sent and device.sent.get(quantity) == value) or quantity not in self._reports:
            stamp = self.env.now + self.clock_error if self.is_stamped else None
            self._reports[quantity] = Report(quantity, value, self.env.now, stamp)
        return self._reports[quantity]

    def _message(
        self, topic: str, content: object, retain: bool, reports: tuple[Report, ...]
    ) -> Message:
        payload = content.encode() if isinstance(content, str) else orjson.dumps(content)
        return Message(topic, payload, retain, self.client.qos, Origin(self._node, reports))
