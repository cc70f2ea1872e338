"""One connection to the broker, from its first subscription to its end.

1. Subscribe to our own retained topics and probes. A probe's return says that the retained ones
   are in, and invites a running daemon to answer.
2. Subscribe to availability and wait for a probe again, so no tick opens on half the story.
3. Subscribe to the rest, publish what the broker may have lost, and say `online`.
4. Send what the engine decides, and keep probing.
"""

import asyncio
import contextlib
import itertools
import time
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any, NoReturn

import aiomqtt
import structlog

from gfs_stream.daemon.monitoring.metrics import Metrics
from gfs_stream.daemon.mqtt.client import LARGEST_PACKET, Client
from gfs_stream.daemon.mqtt.outbox import Message, Outbox
from gfs_stream.daemon.mqtt.probe import Identity, Probes
from gfs_stream.daemon.mqtt.vitals import NO_ANSWER, Vitals
from gfs_stream.daemon.router import Router
from gfs_stream.daemon.settings import Settings
from gfs_stream.devices.topics import Topics

_OWN_TOPICS = ("status", "state", "selection", "probe")
_PACKET_OVERHEAD = 16
_HEARTBEAT = 1.0
_PATIENCE = 3.0  # for an answer from a broker that has nothing else to send
_GOODBYE = 2.0
_SMALLEST_PACKET_LIMIT = 64 * 2**20
_SLICE = 400  # well within the 1000 messages that Mosquitto queues by default
_SECONDS_BETWEEN_RECOVERIES = 5.0

log = structlog.get_logger()


class BrokerFault(Exception):
    """Ends a connection; the message is for the log and for /readyz."""


class AnotherDaemon(Exception):
    """The network is already served."""


@dataclass(frozen=True)
class Wiring:
    """What every connection of a daemon plugs into."""

    settings: Settings
    identity: Identity
    router: Router
    outbox: Outbox
    metrics: Metrics
    resume: Callable[[bytes, bytes], None]
    keep_time: Callable[[], Coroutine[Any, Any, None]]
    set_problem: Callable[[str | None], None]


class Connection:
    def __init__(self, wiring: Wiring, version_5: bool) -> None:
        self._wiring, self._metrics = wiring, wiring.metrics
        self._topics = Topics(wiring.settings.network)
        self._probes = Probes(wiring.identity)
        self._own_topics = tuple(getattr(self._topics, name) for name in _OWN_TOPICS)
        self._retained: dict[str, bytes] = {}
        self._vitals = Vitals(self._topics, self._metrics)
        self._rival = asyncio.Event()
        self._alert = asyncio.Event()
        self._must_republish = self._must_say_online = False
        self.accepted = self.active = False
        self._client = self._new_client(version_5)

    async def serve(self) -> None:
        """Until cancelled; or raises `BrokerFault`, `AnotherDaemon` or `aiomqtt.MqttError`."""
        try:
            await self._connect()
            await self._work()
        except AnotherDaemon:
            await self._leave(say_offline=False)
            raise
        except asyncio.CancelledError:
            await self._leave(say_offline=self.active)
            raise
        finally:
            self._client.drop()

    async def _connect(self) -> None:
        try:
            async with asyncio.timeout(max(self._wiring.settings.broker.keepalive, _PATIENCE)):
                await self._client.connect()
        except TimeoutError:
            raise BrokerFault(NO_ANSWER) from None
        self.accepted = True
        self._vitals.heard()
        self._metrics.connections.inc()

    async def _work(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._watch_socket())
                tasks.create_task(self._watch_silence())
                tasks.create_task(self._watch_rivals())
                await self._start()
                tasks.create_task(self._wiring.outbox.pump(self._publish))
                tasks.create_task(self._wiring.keep_time())
                await self._keep_probing()
        except ExceptionGroup as group:
            raise _first_of(group) from None

    async def _leave(self, say_offline: bool) -> None:
        """A clean disconnection cancels the last will, so `offline` is ours to say."""
        if self.accepted:
            with contextlib.suppress(TimeoutError, aiomqtt.MqttError):
                async with asyncio.timeout(_GOODBYE):
                    if say_offline:
                        await self._publish(Message(self._topics.status, b"offline"))
                    await self._client.__aexit__(None, None, None)

    def _new_client(self, version_5: bool) -> Client:
        receive = self._receive

        class Direct(asyncio.Queue[aiomqtt.Message]):
            """Messages are taken as they are read, so none waits in aiomqtt's unbounded queue."""

            def put_nowait(self, message: aiomqtt.Message) -> None:
                receive(message.topic.value, message.payload, message.retain)

        client = self._wiring.settings.broker.client(
            identifier=self._wiring.identity.name,
            will=aiomqtt.Will(self._topics.status, b"offline", qos=1, retain=True),
            version_5=version_5,
            max_packet=min(
                max(_SMALLEST_PACKET_LIMIT, 2 * self._wiring.router.largest_payload), LARGEST_PACKET
            ),
            queue_type=Direct,
        )
        client.on_answer = self._vitals.note_answer
        return client

    async def _start(self) -> None:
        wiring, topics = self._wiring, self._topics
        await self._subscribe(list(self._own_topics), required=False)
        if self._retained.get(topics.status) == b"online" and self._probes.work:
            await asyncio.sleep(1.5 * _HEARTBEAT)  # long enough for a living daemon to be heard
        wiring.resume(
            self._retained.pop(topics.state, b""), self._retained.pop(topics.selection, b"")
        )
        await self._client.unsubscribe([topics.state, topics.selection])

        first, rest = wiring.router.filters()
        await self._subscribe(first)
        if self._probes.lost:
            await self._recover()
        await self._subscribe(rest)
        self.active = True
        await self._republish()
        self._report()

    async def _subscribe(self, filters: list[str], required: bool = True) -> None:
        """Returns once the retained messages are in.

        The probe follows the subscription at once: it then finds the broker's queue for us still
        full if retained messages overflowed it, and is dropped as they were.
        """
        subscription = self._client.subscribe([(topic, 1) for topic in filters])
        codes, _ = await asyncio.gather(subscription, self._round_trip())
        for topic, code in zip(filters, codes, strict=False):
            if (code if isinstance(code, int) else code.value) >= 0x80:
                problem = f"the broker refused the subscription to {topic} ({code})"
                if required:
                    raise BrokerFault(problem)
                log.warning(f"Carrying on, though {problem}")

    async def _round_trip(self) -> None:
        """Send a probe, and wait until it is back or the broker has nothing more to send."""
        expected = self._probes.work or not self._probes.outstanding
        await self._send_probe()
        while expected and not await self._probes.all_returned(0.25):
            if self._topics.probe in self._vitals.refused:
                break
            if self._probes.work and self._probes.outstanding < 40:
                await self._send_probe()  # if this one overtakes, the first was dropped
            elif self._probes.work or self._vitals.quiet_seconds > _PATIENCE / 2:
                break

    async def _keep_probing(self) -> NoReturn:
        doubtful, recovered_at = False, 0.0
        while True:
            received = self._vitals.received
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_HEARTBEAT):
                    await self._alert.wait()
            self._alert.clear()
            started = time.monotonic()
            await self._send_probe()
            prompt = self._probes.work and await self._probes.all_returned(_HEARTBEAT)
            # A probe held up behind a flood got through, but others may not have.
            slow = not prompt or time.monotonic() - started > _HEARTBEAT
            doubtful |= slow and self._vitals.received - received > 1000
            due = time.monotonic() > recovered_at + _SECONDS_BETWEEN_RECOVERIES
            if (self._probes.lost or doubtful) and not slow and due:
                await self._recover()
                doubtful, recovered_at, self._must_say_online = False, time.monotonic(), True
            elif due and self._vitals.denied:  # the ACL may have been mended
                recovered_at, self._must_republish = time.monotonic(), True
            if self._must_republish:
                await self._republish()
            elif self._must_say_online:
                await self._say_online()
            await asyncio.sleep(0.05)  # strangers' probes cannot make us answer faster than this

    async def _recover(self) -> None:
        """Fetch the retained availability again, in slices too small to overflow a queue."""
        if self._probes.lost:
            self._metrics.losses.inc()
            self._metrics.warn(
                "loss",
                "The broker dropped messages meant for this daemon, so availability is being "
                "fetched again. Raise max_queued_messages, or use MQTT 5",
            )
        self._probes.lost = 0
        first, _ = self._wiring.router.filters()
        await self._subscribe([topic for topic in first if "+" not in topic])
        topics = self._wiring.router.availability_topics()
        while some := list(itertools.islice(topics, _SLICE)):
            await self._subscribe(some)
            await self._client.unsubscribe(some)

    async def _republish(self) -> None:
        self._must_republish = False
        outbox, survived = self._wiring.outbox, False
        try:
            # Started together, so that nothing newer can be sent in between and be overwritten.
            await asyncio.gather(*map(self._publish, outbox.restart()))
            survived = True
        finally:
            outbox.note_restart(survived)
        await self._say_online()

    async def _say_online(self) -> None:
        self._must_say_online = False
        await self._publish(Message(self._topics.status, b"online"))

    async def _send_probe(self) -> None:
        await self._publish(
            Message(self._topics.probe, self._probes.next(self.active), retain=False)
        )

    async def _publish(self, message: Message) -> None:
        size = len(message.payload) + len(message.topic.encode()) + _PACKET_OVERHEAD
        if size > self._client.largest_packet or self._wiring.outbox.suspects(message):
            self._metrics.refused.inc()
            self._metrics.warn(
                "size",
                "A message is too large for the broker, and is left out: raise its "
                "max_packet_size, or try --field-format binary",
                topic=message.topic,
                bytes=size,
            )
            return
        await self._client.publish(message.topic, message.payload, qos=1, retain=message.retain)
        self._vitals.heard()

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        self._vitals.heard(messages=1)
        if topic not in self._own_topics:
            self._wiring.router.take(topic, payload, retained)
        elif topic == self._topics.probe:
            if not retained and (stranger := self._probes.take(payload)):
                self._meet(*stranger)
        elif retained:
            self._retained[topic] = payload
        elif topic == self._topics.status and payload != b"online" and self.active:
            self._must_say_online = True  # the last will of an earlier connection, come late
            self._alert.set()

    def _meet(self, other: Identity, other_is_active: bool) -> None:
        if (not other_is_active, other) < (not self.active, self._wiring.identity):
            self._rival.set()
        elif self.active:
            self._metrics.warn("rival", "A second daemon is on this network, and is told to leave")
            self._must_republish |= other_is_active
            self._alert.set()

    async def _watch_socket(self) -> None:
        """No message is ever queued, so this only waits for the disconnection's error."""
        async for _ in self._client.messages:
            pass

    async def _watch_rivals(self) -> NoReturn:
        await self._rival.wait()
        raise AnotherDaemon(
            f"another daemon already serves the network {self._wiring.settings.network!r} on "
            f"{self._wiring.settings.broker}: stop it, or choose another --network"
        )

    async def _watch_silence(self) -> NoReturn:
        limit = max(2 * self._wiring.settings.broker.keepalive, 2 * _PATIENCE)
        while True:
            await asyncio.sleep(_HEARTBEAT / 4)
            if self._vitals.quiet_seconds > limit:
                raise BrokerFault(NO_ANSWER)
            if self.active:
                self._report()

    def _report(self) -> None:
        self._wiring.set_problem(self._vitals.problem(self._probes.work))


def _first_of(group: ExceptionGroup[Exception]) -> Exception:
    error = group.exceptions[0]
    return _first_of(error) if isinstance(error, ExceptionGroup) else error
