"""What is waiting to be published. It lives on the event loop, and outlasts connections."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from typing import NamedTuple, NoReturn, TypeAlias

import numpy as np
from prometheus_client import Histogram

from gfs_stream.daemon.monitoring.metrics import Metrics

_MOST_MESSAGES = 2000
_MOST_BYTES = 64 * 2**20
# With the probe, under the 20 that paho keeps in flight, so a tick never waits its turn.
_TICK_SENDERS = 6
_NODE_SENDERS = 4
_ALWAYS_FITS = 1000
_SUSPICION_SECONDS = 600


class Message(NamedTuple):
    """`timing` is a histogram, and the time to measure from when the message leaves."""

    topic: str
    payload: bytes
    retain: bool = True
    timing: tuple[Histogram, float] | None = None


Publish: TypeAlias = Callable[[Message], Awaitable[None]]


class NodeFeed:
    """Messages of single nodes, written only when their turn comes, so the latest always wins."""

    def __init__(self, node_count: int, render: Callable[[int], Iterable[Message]]) -> None:
        self._render = render
        self._due = np.zeros(node_count, bool)
        self._first: dict[int, None] = {}
        self._cursor = 0
        self._started = False
        self._work = asyncio.Event()

    def send_all(self) -> None:
        self._due[:] = self._started = True
        self._work.set()

    def send_first(self, nodes: Iterable[int]) -> None:
        self._first.update(dict.fromkeys(nodes))
        self._work.set()

    def send_again(self) -> None:
        if self._started:
            self.send_all()

    async def pump(self, publish: Publish) -> NoReturn:
        while True:
            while (node := self._next()) is not None:
                for message in self._render(node):
                    await publish(message)
                await asyncio.sleep(0)  # a node may have nothing to say
            self._work.clear()
            await self._work.wait()

    def _next(self) -> int | None:
        if self._first:
            node = next(iter(self._first))
            del self._first[node]
        else:
            # The cursor goes round, so that no node starves while all are due again and again.
            node = self._cursor + int(self._due[self._cursor :].argmax())
            if not self._due[node] and not self._due[node := int(self._due.argmax())]:
                return None
            self._cursor = (node + 1) % len(self._due)
        self._due[node] = False
        return node


class Outbox:
    """The network's own topics in order, and each `NodeFeed` beside them."""

    def __init__(self, metrics: Metrics, feeds: list[NodeFeed]) -> None:
        self._metrics, self._feeds = metrics, feeds
        self._latest: dict[str, Message] = {}
        self._waiting: deque[Message] = deque()
        self._waiting_bytes = 0
        self._count = asyncio.Semaphore(0)
        self._failed_restarts = 0
        self._suspect_size, self._suspect_until = 0, 0.0

    def put(self, *messages: Message) -> None:
        for message in messages:
            self._latest.pop(message.topic, None)
            self._latest[message.topic] = message._replace(timing=None)
            self._waiting.append(message)
            self._waiting_bytes += len(message.payload)
            self._count.release()
        if len(self._waiting) > _MOST_MESSAGES or self._waiting_bytes > _MOST_BYTES:
            self._keep_only({message.topic: message for message in self._waiting}.values())

    def restart(self) -> list[Message]:
        """Everything that a new connection must publish again, in case the broker has lost it."""
        self._keep_only([], resent=len({message.topic for message in self._waiting}))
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
        async with asyncio.TaskGroup() as senders:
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

    def _keep_only(self, messages: Iterable[Message], resent: int = 0) -> None:
        kept = deque(messages)
        self._metrics.unpublished.inc(len(self._waiting) - len(kept) - resent)
        self._waiting = kept
        self._waiting_bytes = sum(len(message.payload) for message in kept)
