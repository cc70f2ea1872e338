"""What is waiting to be published. It lives on the event loop, and outlasts connections."""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Awaitable, Callable, Hashable, Iterable, Sequence
from typing import NamedTuple, NoReturn, TypeAlias

from prometheus_client import Histogram

from gfs_stream.daemon.monitoring.metrics import Metrics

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


Publish: TypeAlias = Callable[[Message], Awaitable[None]]


class NodeFeed:
    """Messages of single nodes, written only when their turn comes, so the latest always wins."""

    def __init__(self, ids: Sequence[str], render: Callable[[str], Iterable[Message]]) -> None:
        self._ids = ids
        self._render = render
        self._first: dict[str, None] = {}
        self._sent_early: set[str] = set()
        self._left: set[str] = set()
        self._cursor = self._due = 0
        self._started = False
        self._work = asyncio.Event()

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
        self._work.set()

    def send_first(self, nodes: Iterable[str]) -> None:
        self._first.update(dict.fromkeys(node for node in nodes if node not in self._left))
        if self._first:
            self._work.set()

    def send_again(self) -> None:
        if self._started:
            self.send_all()

    async def pump(self, publish: Publish) -> NoReturn:
        while True:
            while (node := self._next()) is not None:
                for message in self._render(node):
                    if node not in self._left:  # or this could land after its release
                        await publish(message)
                await asyncio.sleep(0)  # a node may have nothing to say
            self._work.clear()
            await self._work.wait()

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
    """The network's own topics and the answers in order; beside them deliveries, and each feed."""

    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics
        self._feeds: list[NodeFeed] = []
        self._latest: dict[str, Message] = {}
        self._waiting: deque[Message] = deque()
        self._waiting_bytes = 0
        self._most_waiting = _MOST_MESSAGES
        self._count = asyncio.Semaphore(0)
        self._deliveries: deque[Message] = deque()
        self._unconfirmed: list[Message] = []
        self._any_delivery = asyncio.Event()
        self._all_delivered = asyncio.Event()
        self._failed_restarts = 0
        self._suspect_size = 0
        self._suspect_until = 0.0

    def new_feed(self, ids: Sequence[str], render: Callable[[str], Iterable[Message]]) -> NodeFeed:
        self._feeds.append(NodeFeed(ids, render))
        return self._feeds[-1]

    def put(self, *messages: Message) -> None:
        """A topic's state: every new connection publishes the latest again."""
        for message in messages:
            self.remember(message)
            self.answer(message)

    def remember(self, message: Message) -> None:
        self._latest.pop(message.topic, None)
        self._latest[message.topic] = message._replace(timing=None)

    def answer(self, message: Message) -> None:
        """In order with what is `put`, but of use only now: it ends with the connection."""
        self._waiting.append(message)
        self._waiting_bytes += len(message.payload)
        self._count.release()
        if len(self._waiting) > self._most_waiting or self._waiting_bytes > _MOST_BYTES:
            self._keep_only({message.topic: message for message in self._waiting}.values())

    def deliver(self, *messages: Message) -> None:
        """Once: it is kept until the broker has taken it, and no longer."""
        for message in messages:
            self._latest.pop(message.topic, None)
            self._deliveries.append(message)
            self._any_delivery.set()

    def owed(self, topic: str) -> list[Message]:
        """On leaving: the deliveries not yet begun, and the latest of `topic`."""
        return [*self._deliveries, *([self._latest[topic]] if topic in self._latest else [])]

    async def drained(self, seconds: float) -> None:
        self._all_delivered.clear()
        if self._deliveries or self._unconfirmed:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._all_delivered.wait()

    def restart(self) -> list[Message]:
        """Everything that a new connection must publish again, in case the broker has lost it."""
        self._keep_only([], resent=len({m.topic for m in self._waiting} & self._latest.keys()))
        for feed in self._feeds:
            feed.send_again()
        return list(self._latest.values())

    def note_restart(self, survived: bool) -> None:
        """An MQTT 3.1.1 broker names no size limit, and just hangs up on a message beyond it."""
        self._failed_restarts = 0 if survived else self._failed_restarts + 1
        sizes = [len(m.payload) for m in self._latest.values() if not self.suspects(m)]
        if self._failed_restarts >= 2 and max(sizes, default=0) > _ALWAYS_FITS:
            self._suspect_size = int(0.9 * max(sizes))
            self._suspect_until = time.monotonic() + _SUSPICION_SECONDS

    def suspects(self, message: Message) -> bool:
        """Whether a message of this size seems to have cost us our connections lately."""
        return len(message.payload) > self._suspect_size and time.monotonic() < self._suspect_until

    async def pump(self, publish: Publish) -> None:
        self._deliveries.extendleft(reversed(self._unconfirmed))
        self._unconfirmed.clear()
        async with asyncio.TaskGroup() as senders:
            for _ in range(_DELIVERY_SENDERS):
                senders.create_task(self._send_deliveries(publish))
            for _ in range(_TICK_SENDERS):
                senders.create_task(self._send(publish))
            for feed in self._feeds * _NODE_SENDERS:
                senders.create_task(feed.pump(publish))

    async def _send(self, publish: Publish) -> NoReturn:
        while True:
            await self._count.acquire()
            if self._waiting:
                message = self._waiting.popleft()
                self._waiting_bytes -= len(message.payload)
                if message.timing is not None:
                    histogram, start = message.timing
                    histogram.observe(time.perf_counter() - start)
                await publish(message)

    async def _send_deliveries(self, publish: Publish) -> NoReturn:
        while True:
            while self._deliveries:
                message = self._deliveries.popleft()
                self._unconfirmed.append(message)
                await publish(message)
                self._unconfirmed.remove(message)
            if not self._unconfirmed:
                self._all_delivered.set()
            self._any_delivery.clear()
            await self._any_delivery.wait()

    def _keep_only(self, messages: Iterable[Message], resent: int = 0) -> None:
        kept = deque(messages)
        self._metrics.unpublished.inc(len(self._waiting) - len(kept) - resent)
        self._waiting = kept
        self._most_waiting = max(_MOST_MESSAGES, 2 * len(kept))
        self._waiting_bytes = sum(len(message.payload) for message in kept)
