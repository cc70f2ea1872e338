"""A model of an MQTT broker: QoS, retained messages, wills and sessions, as Mosquitto has them.

It delivers at once and in order. Delays and losses belong to the clients.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

_MOST_QUEUED = 1000


class Message(NamedTuple):
    """`note` travels with it for the oracle. The daemon never sees that."""

    topic: str
    payload: bytes
    retain: bool = False
    qos: int = 0
    note: object = None


Receiver = Callable[[Message], None]


def matches(pattern: str, topic: str) -> bool:
    wanted = pattern.split("/")
    levels = topic.split("/")
    if wanted[-1] == "#":
        wanted.pop()
        levels = levels[: len(wanted)]
    return len(wanted) == len(levels) and all(
        part in ("+", level) for part, level in zip(wanted, levels, strict=True)
    )


@dataclass(eq=False)
class _Session:
    filters: dict[str, int] = field(default_factory=dict)  # each with its QoS
    queue: list[Message] = field(default_factory=list)
    receive: Receiver | None = None  # None while its client is away
    will: Message | None = None
    expiry: float = 0
    left_at: float = 0


class Broker:
    """Clients are known by their ids. `clock` gives the time in seconds."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self.is_up = True
        self.retained: dict[str, Message] = {}
        self._clock = clock
        self._sessions: dict[str, _Session] = {}
        self._routes: dict[str, list[tuple[_Session, int]]] = {}  # a cache, by topic
        self._due: deque[tuple[Receiver, Message]] = deque()
        self._is_delivering = False

    def connect(
        self, client: str, receive: Receiver, expiry: float = 0, will: Message | None = None
    ) -> bool:
        """Whether the session has survived. With no `expiry` it is a clean one."""
        self.disconnect(client)
        session = self._sessions.get(client)
        if session is None or not expiry or self._clock() > session.left_at + session.expiry:
            session = _Session()
        is_present = session is self._sessions.get(client)
        self._sessions[client] = session
        self._routes.clear()
        session.receive = receive
        session.expiry = expiry
        session.will = will
        self._due.extend((receive, message) for message in session.queue)
        session.queue.clear()
        self._deliver()
        return is_present

    def is_connected(self, client: str) -> bool:
        return client in self._sessions and self._sessions[client].receive is not None

    def disconnect(self, client: str, cleanly: bool = False) -> None:
        if not self.is_connected(client):
            return
        session = self._sessions[client]
        session.receive = None
        session.left_at = self._clock()
        if not session.expiry:
            del self._sessions[client]
            self._routes.clear()
        if session.will is not None and not cleanly:
            self.publish(session.will)

    def subscribe(self, client: str, pattern: str, qos: int = 1) -> None:
        session = self._sessions[client]
        assert session.receive is not None
        session.filters[pattern] = qos
        self._routes.clear()
        for message in self.retained_on(pattern):
            self._due.append((session.receive, message._replace(qos=min(qos, message.qos))))
        self._deliver()

    def unsubscribe(self, client: str, pattern: str) -> None:
        self._sessions[client].filters.pop(pattern, None)
        self._routes.clear()

    def retained_on(self, pattern: str) -> list[Message]:
        if "+" in pattern or "#" in pattern:
            return [message for topic, message in self.retained.items() if matches(pattern, topic)]
        return [self.retained[pattern]] if pattern in self.retained else []

    def publish(self, message: Message) -> None:
        if message.retain and message.payload:
            self.retained[message.topic] = message
        elif message.retain:
            self.retained.pop(message.topic, None)
        for session, qos in self._route(message.topic):
            copy = message._replace(retain=False, qos=min(qos, message.qos))
            if session.receive is not None:
                self._due.append((session.receive, copy))
            elif copy.qos and len(session.queue) < _MOST_QUEUED:
                session.queue.append(copy)
        self._deliver()

    def stop(self, persists: bool) -> None:
        """It sends no wills. Retained messages and sessions outlast it if it `persists`."""
        self.is_up = False
        for client in list(self._sessions):
            self.disconnect(client, cleanly=True)
        if not persists:
            self.retained.clear()
            self._sessions.clear()
            self._routes.clear()

    def start(self) -> None:
        self.is_up = True

    def _route(self, topic: str) -> list[tuple[_Session, int]]:
        if topic not in self._routes:
            self._routes[topic] = []
            for session in self._sessions.values():
                levels = [qos for name, qos in session.filters.items() if matches(name, topic)]
                if levels:
                    self._routes[topic].append((session, max(levels)))
        return self._routes[topic]

    def _deliver(self) -> None:
        """What a client publishes as it receives waits for its turn."""
        if self._is_delivering:
            return
        self._is_delivering = True
        try:
            while self._due:
                receive, message = self._due.popleft()
                receive(message)
        finally:
            self._is_delivering = False
