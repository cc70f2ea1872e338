"""What a fleet's devices share: time, the values around them, and the way to the broker. No I/O.

SimPy's unit is the simulated second, and a tick lasts `step` of them. Messages speak of time as the
daemon knows it, which is `speed` times slower when its own clock stands in for a longer tick.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np
import orjson
import simpy

from gfs_sim.player.outbox import Message
from gfs_stream.base.arrays import Floats


@dataclass
class Air:
    quantities: tuple[str, ...]
    network: str
    step: float
    speed: float = 1
    lockstep: bool = True
    epoch: float = 0  # the Unix time at time 0
    send: Callable[[Message], None] = lambda _: None
    env: simpy.Environment = field(default_factory=simpy.Environment)
    truth: Floats = field(default_factory=lambda: np.empty((0, 0)))  # a row per quantity
    listeners: dict[str, list[Callable[[str, bytes], None]]] = field(default_factory=dict)
    retained: dict[str, bytes] = field(default_factory=dict)
    looked_up: set[str] = field(default_factory=set)  # topics that a device reads as it connects
    reachable: bool = True  # whether anything hears a device's radio

    @property
    def clock(self) -> float:
        return self.epoch + self.env.now / self.speed

    @property
    def timestamp(self) -> str:
        """In UTC, with no zone."""
        moment = datetime.fromtimestamp(self.clock, UTC).replace(tzinfo=None)
        return moment.isoformat(timespec="milliseconds")

    def publish(self, topic: str, content: object, retain: bool = False) -> None:
        payload = content.encode() if isinstance(content, str) else orjson.dumps(content)
        self.send(Message(topic, payload, retain))

    def report(
        self, topic: str, content: object, quantities: Iterable[str], retain: bool = False
    ) -> None:
        """Publish a message that holds the last delivered values of these quantities."""
        self.publish(topic, content, retain)

    def listen(self, topic: str, listener: Callable[[str, bytes], None]) -> None:
        self.listeners.setdefault(topic, []).append(listener)

    def deliver(self, topic: str, payload: bytes) -> None:
        for listener in self.listeners.get(topic, ()):
            listener(topic, payload)

    def window(self, seconds: float) -> simpy.Event:
        """The end of a moment of listening that begins now.

        A daemon gets no faster when time does, so the seconds are real ones. In lockstep the
        answers to a tick are handed over at its end, and count as heard at once.
        """
        if self.lockstep:
            return self.env.timeout(self.step - self.env.now % self.step + self.step * 1e-6)
        return self.env.timeout(min(seconds * self.speed, max(seconds, self.step / 2)))
