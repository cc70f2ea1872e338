"""Connections to the brokers that tables name, for their devices' topics only."""

import asyncio
import contextlib
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import partial
from typing import NoReturn, Protocol

import structlog

from gfs_stream.daemon.monitoring.metrics import Metrics
from gfs_stream.daemon.transport.broker import Broker
from gfs_stream.daemon.transport.filters import Filters
from gfs_stream.daemon.transport.outbox import Message, Outbox
from gfs_stream.daemon.transport.session import BrokerFault, Session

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
        self._router = router
        self._metrics = metrics
        self._report = report
        # The Things Stack speaks only MQTT 3.1.1, and nothing here needs more.
        self._session = Session(broker, version_5=broker.mqtt_version == "5")
        self._session.on_message = partial(router.take, via=broker)
        self._qos = 1
        self.outbox = Outbox(metrics)
        self.is_up = False
        self.was_tried = asyncio.Event()
        self.resubscribe = asyncio.Event()

    async def serve(self) -> NoReturn:
        await self._session.keep(self._work, self._note_end)

    async def _work(self) -> None:
        broker = self._session.broker
        try:
            async with self._session.tasks() as tasks:
                async with asyncio.timeout(broker.keepalive):
                    filters = await self._subscribe([])
                    await asyncio.gather(*map(self._publish, self.outbox.restart()))
                self.is_up = True
                self._report(True)
                self.was_tried.set()
                log.info("Connected to a table's own broker", broker=str(broker))
                tasks.create_task(self.outbox.pump(self._publish))
                while await self.resubscribe.wait():
                    filters = await self._subscribe(filters)
        finally:
            self.is_up = False

    def _note_end(self, error: Exception) -> None:
        self._metrics.warn(
            f"link {self._session.broker}",
            "A table's own broker cannot be reached, so its devices count as offline",
            broker=str(self._session.broker),
            reason=error.problem if isinstance(error, BrokerFault) else repr(error),
        )
        self._report(False)
        self.was_tried.set()

    async def _publish(self, message: Message) -> None:
        await self._session.publish(message, self._qos)

    async def _subscribe(self, before: list[str]) -> list[str]:
        self.resubscribe.clear()
        filters = self._router.filters(self._session.broker)
        granted = await self._session.subscribe([t for t in filters.all if t not in before])
        for topic, qos in granted.items():
            if qos is not None:
                self._qos = min(self._qos, qos)  # some brokers offer only QoS 0
            elif topic not in filters.extras:
                raise BrokerFault(f"the broker refused the subscription to {topic}")
        await self._session.unsubscribe([topic for topic in before if topic not in filters.all])
        return filters.all


class Links:
    """They run while the network's own connection does, so a daemon standing by tells nobody."""

    def __init__(self, metrics: Metrics, main: Outbox) -> None:
        self._metrics = metrics
        self._main = main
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
