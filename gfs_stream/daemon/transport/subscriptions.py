"""One connection's subscriptions, and the wait for what the broker has retained for them."""

import asyncio
import itertools
from collections.abc import Awaitable, Callable, Iterable, Sequence

import structlog

from gfs_stream.daemon.core.outbox import Message
from gfs_stream.daemon.transport.host import Host
from gfs_stream.daemon.transport.probe import Probes
from gfs_stream.daemon.transport.session import PATIENCE, BrokerFault, Session
from gfs_stream.daemon.transport.vitals import Vitals
from gfs_stream.devices.wire.topics import Topics

_SLICE = 400  # well within the 1000 messages that Mosquitto queues by default
_QUIET = 0.1  # aedes lets a new message overtake retained ones

log = structlog.get_logger()


class Subscriptions:
    def __init__(
        self,
        session: Session,
        host: Host,
        probes: Probes,
        vitals: Vitals,
        send_probe: Callable[[], Awaitable[None]],
    ) -> None:
        self._session = session
        self._metrics = host.metrics
        self._note_loss = host.note_loss
        self._topics = Topics(host.settings.network)
        self._router = host.router
        self._probes = probes
        self._vitals = vitals
        self._send_probe = send_probe
        self._filters: list[str] = []
        self._wildcards_get_retained = True
        self._any_by_node = False
        self.retained = 0
        self.marks = 0

    def note(self, topic: str, retained: bool) -> None:
        """Of every message for the router."""
        self.retained += retained
        self._any_by_node = self._any_by_node or topic not in self._filters

    async def start(self) -> None:
        """Availability first, so that no tick opens on half the story."""
        filters = self._router.filters()
        self._filters = filters.all
        await self.subscribe(filters.first)
        await self.settle()
        if not self._any_by_node:
            await self._try_wildcards()
        if await self._probes.any_lost() or not self._wildcards_get_retained:
            await self.recover()
        await self.subscribe(filters.extras, required=False)
        await self.subscribe(filters.rest)

    async def follow(self, refetch: bool) -> None:
        """Take on the router's new filters before letting the old go, so that nothing is lost."""
        filters = self._router.filters()
        before = self._filters
        self._filters = filters.all
        new = [t for t in filters.all if t not in before or (refetch and t in filters.first)]
        await self.subscribe(new, required=False)
        await self._session.unsubscribe([topic for topic in before if topic not in filters.all])
        if refetch and not self._wildcards_get_retained:
            await self.recover()

    async def recover(self) -> None:
        """Fetch the retained availability again, in slices too small to overflow a queue."""
        if self._probes.lost:
            self._note_loss()
            self._metrics.losses.inc()
            self._metrics.warn(
                "loss",
                "The broker dropped messages meant for this daemon, so availability is being "
                "fetched again. Raise max_queued_messages, or use MQTT 5",
            )
        self._probes.forget_losses()
        await self.subscribe([topic for topic in self._router.filters().first if "+" not in topic])
        if self._any_by_node or not self._wildcards_get_retained:
            await self.fetch(self._router.availability_topics())

    async def fetch(self, topics: Iterable[str]) -> None:
        """What is retained on these topics, each asked for by name."""
        remaining = (topic for topic in topics if topic not in self._filters)
        while some := list(itertools.islice(remaining, _SLICE)):
            await self.subscribe(some, required=False)
            await self.settle()
            await self._session.unsubscribe(some)

    async def subscribe(self, filters: Sequence[str], required: bool = True) -> None:
        """Returns once a broker that keeps order has sent the retained messages.

        The probe follows the subscription at once: it then finds the broker's queue for us still
        full if retained messages overflowed it, and is dropped as they were.
        """
        if not filters:
            return
        granted, _ = await asyncio.gather(self._session.subscribe(filters), self._round_trip())
        for topic, qos in granted.items():
            if qos is None:
                problem = f"the broker refused the subscription to {topic}"
                if required:
                    raise BrokerFault(problem)
                self._metrics.warn("subscription", f"The daemon carries on, though {problem}")

    async def settle(self) -> None:
        """Wait for retained messages that the probe has overtaken."""
        while True:
            count = self.retained
            await asyncio.sleep(_QUIET)
            if self.retained == count:
                return

    async def _try_wildcards(self) -> None:
        """RabbitMQ and AWS IoT Core send nothing retained to a wildcard. A mark of ours tells."""
        probe = self._topics.probe
        if not self._probes.work:
            return
        await self._session.publish(Message(probe, b"mark"))
        await self._round_trip()
        self.marks = 0
        await self.subscribe([f"{probe}/#"], required=False)
        if not self.marks:
            await self.settle()
        self._wildcards_get_retained = self.marks > 0
        await self._session.unsubscribe([f"{probe}/#"])
        await self._session.publish(Message(probe, b""))
        if not self._wildcards_get_retained:
            log.info("The broker retains nothing for wildcards, so each node's topic is fetched")

    async def _round_trip(self) -> None:
        """Send a probe, and wait until it is back or the broker has nothing more to send."""
        expected = self._probes.work or not self._probes.outstanding
        await self._send_probe()
        while expected and not await self._probes.all_returned(0.25):
            if self._topics.probe in self._vitals.refused:
                break
            if self._probes.work and self._probes.outstanding < 40:
                await self._send_probe()  # if this one overtakes, the first was dropped
            elif self._probes.work or self._vitals.quiet_seconds > PATIENCE / 2:
                break
