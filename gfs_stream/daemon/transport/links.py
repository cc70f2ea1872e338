"""Connections to the brokers that tables name, for their devices' topics only."""

import asyncio
import contextlib
import random
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import partial
from typing import NoReturn, Protocol

import aiomqtt
import structlog

from gfs_stream.daemon.monitoring.metrics import Metrics
from gfs_stream.daemon.transport.broker import Broker
from gfs_stream.daemon.transport.client import Client, direct_queue, granted
from gfs_stream.daemon.transport.filters import Filters, in_packets
from gfs_stream.daemon.transport.outbox import Message, Outbox

_FIRST_RETRY, _LAST_RETRY = 0.5, 30.0
_FIRST_TRY_SECONDS = 3.0
_LAST_WORDS = 2.0

log = structlog.get_logger()


class Listener(Protocol):
    """The router, as a connection sees it. `via` is a table's broker, or None."""

    largest_payload: int

    @property
    def device_names(self) -> Iterator[str]: ...
    def filters(self, via: Hashable = None) -> Filters: ...
    def availability_topics(self) -> Iterator[str]: ...
    def fold_dots(self, folds: bool) -> None: ...
    def take(self, topic: str, payload: bytes, retained: bool, via: Hashable = None) -> None: ...


class Link:
    def __init__(
        self, broker: Broker, router: Listener, metrics: Metrics, report: Callable[[bool], None]
    ) -> None:
        self._broker, self._router, self._metrics, self._report = broker, router, metrics, report
        self.outbox = Outbox(metrics)
        self.is_up = False
        self.was_tried, self.resubscribe = asyncio.Event(), asyncio.Event()
        self._qos = 1

    async def serve(self) -> NoReturn:
        delay = _FIRST_RETRY
        while True:
            try:
                await self._connect_once()
            except* Exception as group:
                delay = _FIRST_RETRY if self.is_up else min(2 * delay, _LAST_RETRY)
                self._metrics.warn(
                    f"link {self._broker}",
                    "A table's own broker cannot be reached, so its devices count as offline",
                    broker=str(self._broker),
                    reason=str(group.exceptions[0]) or "it does not answer",
                )
                self._report(False)
            finally:
                self.is_up = False
                self.was_tried.set()
            await asyncio.sleep(delay * random.uniform(0.5, 1))

    async def _connect_once(self) -> None:
        broker = self._broker
        client = broker.client(queue_type=direct_queue(partial(self._router.take, via=broker)))

        async def publish(message: Message) -> None:
            await client.publish(message.topic, message.payload, self._qos, message.retain)

        async def watch() -> None:
            async for _ in client.messages:  # none is ever queued: this waits for the error
                pass

        try:
            async with asyncio.timeout(broker.keepalive):
                await client.connect()
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(watch())
                async with asyncio.timeout(broker.keepalive):
                    filters = await self._subscribe(client, [])
                    await asyncio.gather(*map(publish, self.outbox.restart()))
                self.is_up = True
                self._report(True)
                self.was_tried.set()
                log.info("Connected to a table's own broker", broker=str(broker))
                tasks.create_task(self.outbox.pump(publish))
                while await self.resubscribe.wait():
                    filters = await self._subscribe(client, filters)
        finally:
            client.drop()

    async def _subscribe(self, client: Client, before: list[str]) -> list[str]:
        self.resubscribe.clear()
        filters = self._router.filters(self._broker)
        for some in in_packets([topic for topic in filters.all if topic not in before]):
            codes = await client.subscribe([(topic, 1) for topic in some])
            for topic, qos in zip(some, map(granted, codes), strict=False):
                if qos is None and topic not in filters.extras:
                    raise aiomqtt.MqttError(f"it refused the subscription to {topic}")
                self._qos = min(self._qos, 1 if qos is None else qos)  # some offer only QoS 0
        for some in in_packets([topic for topic in before if topic not in filters.all]):
            await client.unsubscribe(some)
        return filters.all


class Links:
    """They run while the network's own connection does, so a daemon standing by tells nobody."""

    def __init__(self, metrics: Metrics, main: Outbox) -> None:
        self._metrics, self._main = metrics, main
        self._links: dict[Hashable, Link] = {}
        self._changed = asyncio.Event()

    def configure(
        self, brokers: Iterable[Hashable], router: Listener, report: Callable[[object, bool], None]
    ) -> None:
        links: dict[Hashable, Link] = {}
        for broker in brokers:
            assert isinstance(broker, Broker)
            links[broker] = (
                links.get(broker)
                or self._links.get(broker)
                or Link(broker, router, self._metrics, partial(report, broker))
            )
        self._links = links
        self._changed.set()
        self.resubscribe()

    def resubscribe(self) -> None:
        for link in self._links.values():
            link.resubscribe.set()

    def outbox_of(self, via: Hashable) -> Outbox:
        return self._main if via is None else self._links[via].outbox

    def is_up(self, via: Hashable) -> bool:
        return via is None or self._links[via].is_up

    def forward(self, message: Message) -> None:
        """A state that the link sends now or when it connects."""
        if (link := self._links.get(message.via)) is not None:
            link.outbox.put(message)

    async def first_tries(self) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_FIRST_TRY_SECONDS):
                for link in list(self._links.values()):
                    await link.was_tried.wait()

    async def serve(self) -> None:
        running: dict[Link, asyncio.Task[NoReturn]] = {}
        async with asyncio.TaskGroup() as tasks:
            while True:
                self._changed.clear()
                for link in self._links.values():
                    if link not in running:
                        running[link] = tasks.create_task(link.serve())
                for link in running.keys() - self._links.values():
                    await link.outbox.drained(_LAST_WORDS)  # it may hold its devices' release
                    running.pop(link).cancel()
                await self._changed.wait()
