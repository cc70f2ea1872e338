"""What is waiting to be published. It outlasts connections."""

from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

from prometheus_client import Histogram

from gfs_stream.daemon.core.machine import Clock
from gfs_stream.daemon.core.metrics import Metrics

_MOST_MESSAGES = 2000
_MOST_BYTES = 64 * 2**20
# With the probe, under the 20 that paho keeps in flight, so a tick never waits its turn.
_TICK_SENDERS = 6
_NODE_SENDERS = 4
_DELIVERY_SENDERS = 2
_ALWAYS_FITS = 1000
_SUSPICION_SECONDS = 600


class Message(NamedTuple):
    """`timing` is a histogram, and the time to measure from when the message leaves.

    `via` is a table's own broker.
    """

    topic: str
    payload: bytes
    retain: bool = True
    timing: tuple[Histogram, float] | None = None
    via: Hashable = None


class Lane:
    """Messages that leave in order, through so many `senders` at once.

    Whoever publishes sets `wake`, and on each call goes through `drain`. Asking that for more says
    that the broker has taken the last. It yields None where others should get a turn.
    """

    def __init__(self, senders: int, drain: Callable[[], Iterator[Message | None]]) -> None:
        self.senders = senders
        self.drain = drain
        self.wake: Callable[[], None] = lambda: None


class NodeFeed(Lane):
    """Messages of single nodes, written only when their turn comes, so the latest always wins."""

    def __init__(self, ids: Sequence[str], render: Callable[[str], Iterable[Message]]) -> None:
        super().__init__(_NODE_SENDERS, self._drain)
        self._ids = ids
        self._render = render
        self._first: dict[str, None] = {}
        self._sent_early: set[str] = set()
        self._left: set[str] = set()
        self._cursor = self._due = 0
        self._started = False

    def set_nodes(self, ids: Sequence[str]) -> None:
        self._left = set(self._ids).difference(ids)
        self._ids = ids
        self._first = {node: None for node in self._first if node not in self._left}
        if self._due:
            self.send_all()

    def send_all(self) -> None:
        self._due = len(self._ids)
        self._started = True
        self._sent_early.clear()
        self.wake()

    def send_first(self, nodes: Iterable[str]) -> None:
        self._first.update(dict.fromkeys(node for node in nodes if node not in self._left))
        if self._first:
            self.wake()

    def send_again(self) -> None:
        if self._started:
            self.send_all()

    def _drain(self) -> Iterator[Message | None]:
        while (node := self._next()) is not None:
            for message in self._render(node):
                if node not in self._left:  # or this could land after its release
                    yield message
            yield None

    def _next(self) -> str | None:
        if self._first:
            node = next(iter(self._first))
            del self._first[node]
            if self._due:
                self._sent_early.add(node)
            return node
        # The cursor goes round, so that no node starves while all are due again and again.
        while self._due:
            self._cursor %= len(self._ids)
            node = self._ids[self._cursor]
            self._cursor = self._cursor + 1
            self._due = self._due - 1
            if node not in self._sent_early:
                return node
        return None


class Outbox:
    """The network's own topics and the answers in order; beside them deliveries, and each feed.

    `links` has an outbox for each of the tables' own brokers, and `is_up` is of those.
    """

    def __init__(self, metrics: Metrics, clock: Clock) -> None:
        self.links: dict[Hashable, Outbox] = {}
        self.is_up = False
        self._metrics = metrics
        self._clock = clock
        self._in_order = Lane(_TICK_SENDERS, self._drain_waiting)
        self._delivering = Lane(_DELIVERY_SENDERS, self._drain_deliveries)
        self._feeds: list[NodeFeed] = []
        self._latest: dict[str, Message] = {}
        self._waiting: deque[Message] = deque()
        self._waiting_bytes = 0
        self._most_waiting = _MOST_MESSAGES
        self._deliveries: deque[Message] = deque()
        self._unconfirmed: list[Message] = []
        self._failed_restarts = 0
        self._suspect_size = 0
        self._suspect_until = 0.0

    @property
    def lanes(self) -> list[Lane]:
        return [self._delivering, self._in_order, *self._feeds]

    @property
    def owes_deliveries(self) -> bool:
        return bool(self._deliveries or self._unconfirmed)

    def at(self, via: Hashable) -> "Outbox":
        """That of a table's own broker, or this one for None."""
        if via is not None and via not in self.links:
            self.links[via] = Outbox(self._metrics, self._clock)
        return self.links.get(via, self)

    def reaches(self, via: Hashable) -> bool:
        return via is None or self.at(via).is_up

    def new_feed(self, ids: Sequence[str], render: Callable[[str], Iterable[Message]]) -> NodeFeed:
        self._feeds.append(NodeFeed(ids, render))
        return self._feeds[-1]

    def put(self, *messages: Message) -> None:
        """A topic's state: every new connection publishes the latest again."""
        for message in messages:
            self._latest.pop(message.topic, None)
            self._latest[message.topic] = message._replace(timing=None)
            self.answer(message)

    def answer(self, message: Message) -> None:
        """In order with what is `put`, but of use only now: it ends with the connection."""
        self._waiting.append(message)
        self._waiting_bytes += len(message.payload)
        self._in_order.wake()
        if len(self._waiting) > self._most_waiting or self._waiting_bytes > _MOST_BYTES:
            self._keep_only({message.topic: message for message in self._waiting}.values())

    def deliver(self, *messages: Message) -> None:
        """Once, at its own broker: it is kept until that has taken it, and no longer."""
        for message in messages:
            outbox = self.at(message.via)
            outbox._latest.pop(message.topic, None)
            outbox._deliveries.append(message)
            outbox._delivering.wake()

    def owed(self, topic: str) -> list[Message]:
        """On leaving: the deliveries not yet begun, and the latest of `topic`."""
        return [*self._deliveries, *([self._latest[topic]] if topic in self._latest else [])]

    def restart(self) -> list[Message]:
        """Everything that a new connection must publish again, in case the broker has lost it."""
        self._keep_only([], resent=len({m.topic for m in self._waiting} & self._latest.keys()))
        for feed in self._feeds:
            feed.send_again()
        return list(self._latest.values())

    def retry_deliveries(self) -> None:
        """Those that were under way when the last connection ended."""
        self._deliveries.extendleft(reversed(self._unconfirmed))
        self._unconfirmed.clear()

    def note_restart(self, survived: bool) -> None:
        """An MQTT 3.1.1 broker names no size limit, and just hangs up on a message beyond it."""
        self._failed_restarts = 0 if survived else self._failed_restarts + 1
        sizes = [len(m.payload) for m in self._latest.values() if not self.suspects(m)]
        if self._failed_restarts >= 2 and max(sizes, default=0) > _ALWAYS_FITS:
            self._suspect_size = int(0.9 * max(sizes))
            self._suspect_until = self._clock.steady() + _SUSPICION_SECONDS

    def suspects(self, message: Message) -> bool:
        """Whether a message of this size seems to have cost us our connections lately."""
        is_recent = self._clock.steady() < self._suspect_until
        return is_recent and len(message.payload) > self._suspect_size

    def _drain_waiting(self) -> Iterator[Message]:
        while self._waiting:
            message = self._waiting.popleft()
            self._waiting_bytes -= len(message.payload)
            if message.timing is not None:
                histogram, start = message.timing
                histogram.observe(self._clock.steady() - start)
            yield message

    def _drain_deliveries(self) -> Iterator[Message]:
        while self._deliveries:
            message = self._deliveries.popleft()
            self._unconfirmed.append(message)
            yield message
            self._unconfirmed.remove(message)

    def _keep_only(self, messages: Iterable[Message], resent: int = 0) -> None:
        kept = deque(messages)
        self._metrics.unpublished.inc(len(self._waiting) - len(kept) - resent)
        self._waiting = kept
        self._most_waiting = max(_MOST_MESSAGES, 2 * len(kept))
        self._waiting_bytes = sum(len(message.payload) for message in kept)
