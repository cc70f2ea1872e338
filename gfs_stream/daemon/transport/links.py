"""Connections to the brokers that tables name, for their devices' topics only."""

import asyncio
import contextlib
from functools import partial
from typing import NoReturn

import structlog

from gfs_stream.daemon.core.outbox import Message
from gfs_stream.daemon.transport.broker import Broker
from gfs_stream.daemon.transport.host import Host
from gfs_stream.daemon.transport.session import BrokerFault, Session, pump

_FIRST_TRY_SECONDS = 3.0
_LAST_WORDS = 2.0

log = structlog.get_logger()


class Link:
    def __init__(self, broker: Broker, host: Host) -> None:
        self._router = router = host.router
        self._metrics = host.metrics
        # The Things Stack speaks only MQTT 3.1.1, and nothing here needs more.
        self._session = Session(broker, version_5=broker.mqtt_version == "5")
        self._session.on_message = partial(router.take, via=broker)
        self._qos = 1
        self.outbox = host.outbox.at(broker)
        self.was_tried = asyncio.Event()
        self.resubscribe = asyncio.Event()

    async def serve(self) -> NoReturn:
        await self._session.keep(self._work, self._note_end)

    async def finish(self) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_LAST_WORDS):
                while self.outbox.owes_deliveries:  # noqa: ASYNC110
                    await asyncio.sleep(_LAST_WORDS / 100)

    async def _work(self) -> None:
        broker = self._session.broker
        try:
            async with self._session.tasks() as tasks:
                async with asyncio.timeout(broker.keepalive):
                    filters = await self._subscribe([])
                    await asyncio.gather(*map(self._publish, self.outbox.restart()))
                self.outbox.is_up = True
                self._router.set_gateway(broker, True)
                self.was_tried.set()
                log.info("Connected to a table's own broker", broker=str(broker))
                tasks.create_task(pump(self.outbox, self._publish))
                while await self.resubscribe.wait():
                    filters = await self._subscribe(filters)
        finally:
            self.outbox.is_up = False

    def _note_end(self, error: Exception) -> None:
        self._metrics.warn(
            f"link {self._session.broker}",
            "A table's own broker cannot be reached, so its devices count as offline",
            broker=str(self._session.broker),
            reason=error.problem if isinstance(error, BrokerFault) else repr(error),
        )
        self._router.set_gateway(self._session.broker, False)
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

    def __init__(self, host: Host) -> None:
        self._host = host
        self._links: dict[Broker, Link] = {}
        self._changed = asyncio.Event()
        self.follow_settings()

    def follow_settings(self) -> None:
        named = (table.broker for table in self._host.settings.devices)
        self._links = {
            broker: self._links.get(broker) or Link(broker, self._host)
            for broker in dict.fromkeys(named)
            if isinstance(broker, Broker)
        }
        self._changed.set()
        for link in self._links.values():
            link.resubscribe.set()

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
                    await link.finish()  # it may hold its devices' release
                    running.pop(link).cancel()
                await self._changed.wait()
