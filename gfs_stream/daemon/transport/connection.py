"""One connection to the broker, from its first subscription to its end.

1. Subscribe to our own retained topics and probes. A probe's return says that the retained ones
   are in, and invites a running daemon to answer. What a session had kept waits until then.
2. Subscribe to availability and wait for a probe again, so no tick opens on half the story.
3. Subscribe to the rest, publish what the broker may have lost, and say `online`.
4. Send what the engine decides, and keep probing.
"""

import asyncio
import contextlib
import time
from collections import deque
from typing import NoReturn, TypeAlias

import aiomqtt
import structlog

from gfs_stream.daemon.core.outbox import Message
from gfs_stream.daemon.transport import dialect
from gfs_stream.daemon.transport.broker import Broker
from gfs_stream.daemon.transport.client import LARGEST_PACKET, HungUp
from gfs_stream.daemon.transport.host import Host
from gfs_stream.daemon.transport.links import Links
from gfs_stream.daemon.transport.probe import AnotherDaemon, Identity, OtherDaemon, Probes
from gfs_stream.daemon.transport.session import NO_ANSWER, PATIENCE, BrokerFault, Session, pump
from gfs_stream.daemon.transport.subscriptions import Subscriptions
from gfs_stream.daemon.transport.vitals import Vitals
from gfs_stream.devices.wire.topics import Topics

_PACKET_OVERHEAD = 16
_MOST_WAITING = 100_000
_HEARTBEAT = 1.0
_GOODBYE = 2.0
_SMALLEST_PACKET_LIMIT = 64 * 2**20
_SECONDS_BETWEEN_RECOVERIES = 5.0

Incoming: TypeAlias = tuple[str, bytes, bool, int]

log = structlog.get_logger()


async def serve_network(host: Host) -> NoReturn:
    """Until cancelled. Raises `AnotherDaemon` if the network is taken when we first arrive."""
    settings = host.settings
    assert isinstance(settings.broker, Broker)
    links = Links(host)
    identity = Identity.new()
    client_id, expiry = host.session
    session = Session(
        settings.broker,
        client_id or identity.name,
        expiry=expiry,
        will=aiomqtt.Will(host.will.topic, host.will.payload, qos=1, retain=True),
        max_packet=lambda: min(
            max(_SMALLEST_PACKET_LIMIT, 2 * host.router.largest_payload), LARGEST_PACKET
        ),
    )
    has_served = False
    # A session's messages follow the broker's greeting at once. They have been acknowledged, so
    # they wait here, even past the end of their connection.
    waiting: deque[Incoming] = deque(maxlen=_MOST_WAITING)

    def keep(*message: *Incoming) -> None:
        waiting.append(message)

    session.on_message = keep

    async def work() -> None:
        nonlocal has_served
        connection = Connection(host, session, identity, links, waiting)
        try:
            await connection.serve()
        finally:
            has_served |= connection.active
            session.on_message = keep
            host.disconnect()

    def hint(cause: BaseException | None) -> str:
        was_dropped = session.was_accepted and isinstance(cause, aiomqtt.MqttError)
        has_odd_name = "." in settings.network or " " in settings.network
        if has_odd_name and not has_served and (was_dropped or isinstance(cause, HungUp)):
            return "; some brokers (NATS) allow no dot or space in a topic: see --network"
        if was_dropped and settings.client_id is not None:
            return "; if that keeps happening, another client may have the same --client-id"
        return ""

    def report(error: Exception) -> None:
        if isinstance(error, BrokerFault):
            host.set_problem(error.problem + hint(error.__cause__))
        elif not isinstance(error, AnotherDaemon):
            log.error("The connection failed", exc_info=error)
            host.set_problem("the connection failed")
        elif has_served:  # it stands by instead, so that no message can stop it
            host.set_problem(str(error))
        else:
            raise error

    await session.keep(work, report)


class Connection:
    """`active` says that it has subscribed to everything, and so serves the network."""

    def __init__(
        self,
        host: Host,
        session: Session,
        identity: Identity,
        links: Links,
        waiting: deque[Incoming],
    ) -> None:
        self._waiting = waiting
        self._backlog = len(waiting)
        self._is_routing = False
        self._host = host
        self._links = links
        self._session = session
        self._identity = identity
        self._outbox = host.outbox
        self._metrics = host.metrics
        self._topics = topics = Topics(host.settings.network)
        self._probes = Probes(identity)
        self._vitals = Vitals(topics, self._metrics)
        self._subscriptions = Subscriptions(
            session, host, self._probes, self._vitals, self._send_probe
        )
        self._own_topics = {topics.status, topics.probe, *host.records}
        self._folded_root = topics.root.replace(".", "/") if "." in topics.root else ""
        self._retained: dict[str, bytes] = {}
        self._rival = asyncio.Event()
        self._alert = asyncio.Event()
        self._resubscribe = asyncio.Event()
        self._must_refetch = False
        self._must_republish = self._must_say_online = False
        self.active = self._is_ready = False
        host.on_new_filters = self._note_new_filters
        session.on_message = self._receive
        session.on_answer = self._vitals.note_answer

    async def serve(self) -> None:
        """Until cancelled, or until the connection fails or another daemon takes precedence."""
        self._metrics.connections.inc()
        try:
            async with self._session.tasks() as tasks:
                tasks.create_task(self._watch_silence())
                tasks.create_task(self._watch_rivals())
                await self._start()
                self._links.follow_settings()
                tasks.create_task(self._links.serve())
                await self._links.first_tries()
                await self._republish()
                self._is_ready = True
                self._report()
                tasks.create_task(pump(self._outbox, self._publish))
                self._host.ready(self._backlog)
                tasks.create_task(self._keep_subscribed())
                await self._keep_probing()
        except AnotherDaemon:
            await self._leave(say_offline=False)
            raise
        except asyncio.CancelledError:
            await self._leave(say_offline=self.active)
            raise

    async def _leave(self, say_offline: bool) -> None:
        """A clean disconnection cancels the last will, so `offline` is ours to say."""
        with contextlib.suppress(TimeoutError, aiomqtt.MqttError):
            async with asyncio.timeout(_GOODBYE):
                if say_offline:
                    await asyncio.gather(*map(self._publish, self._host.last_words()))
                    await self._publish(self._host.will)
                await self._session.disconnect()

    async def _start(self) -> None:
        subscriptions = self._subscriptions
        await subscriptions.subscribe(sorted(self._own_topics), required=False)
        if self._retained.get(self._topics.status) == b"online" and self._probes.work:
            await asyncio.sleep(1.5 * _HEARTBEAT)  # long enough for a living daemon to be heard
        else:
            await subscriptions.settle()
        await self._session.unsubscribe(self._host.records)
        await self._learn_dialect()
        wanted = self._host.connected(self._retained, self._session.is_resumed)
        self._is_routing = True
        while self._waiting:
            message = self._waiting.popleft()
            if (topic := self._unfolded(message[0])) not in self._own_topics:
                self._host.router.take(topic, *message[1:])
        self._retained = {}
        if wanted:
            self._own_topics.update(map(self._session.spell, wanted))
            await subscriptions.fetch(wanted)
            self._host.found(self._retained)
        await subscriptions.start()
        self.active = True

    async def _learn_dialect(self) -> None:
        if self._probes.work:
            router = self._host.router
            await dialect.learn(self._session, router.device_names, self._topics.probe)
            router.fold_dots(self._session.spelling.get(".") == "/")

    def _note_new_filters(self, refetch: bool) -> None:
        self._must_refetch |= refetch
        self._resubscribe.set()

    async def _keep_subscribed(self) -> NoReturn:
        while True:
            await self._resubscribe.wait()
            self._resubscribe.clear()
            self._links.follow_settings()
            await self._learn_dialect()
            refetch = self._must_refetch
            self._must_refetch = False
            await self._subscriptions.follow(refetch)

    async def _keep_probing(self) -> NoReturn:
        doubtful = False
        recovered_at = 0.0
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
                await self._subscriptions.recover()
                doubtful = False
                recovered_at = time.monotonic()
                self._must_say_online = True
            elif due and self._vitals.denied:  # the ACL may have been mended
                recovered_at = time.monotonic()
                self._must_republish = True
            if self._must_republish:
                await self._republish()
            elif self._must_say_online:
                await self._say_online()
            await asyncio.sleep(0.05)  # others' probes cannot make us answer faster than this

    async def _republish(self) -> None:
        self._must_republish = False
        outbox = self._outbox
        survived = False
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
        probe = self._probes.next(self.active, self._host.settings.commands)
        await self._publish(Message(self._topics.probe, probe, retain=False))

    async def _publish(self, message: Message) -> None:
        if message.via is not None:
            self._outbox.at(message.via).put(message)
            return
        size = len(message.payload) + len(message.topic.encode()) + _PACKET_OVERHEAD
        if size > self._session.largest_packet or self._outbox.suspects(message):
            self._metrics.refused.inc()
            self._metrics.warn(
                "size",
                "A message is too large for the broker, and is left out: raise its "
                "max_packet_size, or try --field-format binary",
                topic=message.topic,
                bytes=size,
            )
            return
        await self._session.publish(message)
        self._vitals.heard()

    def _unfolded(self, topic: str) -> str:
        if self._folded_root and topic.startswith(self._folded_root):
            return self._topics.root + topic[len(self._folded_root) :]
        return topic

    def _receive(self, topic: str, payload: bytes, retained: bool, qos: int) -> None:
        self._vitals.heard(messages=1)
        topic = self._unfolded(topic)
        # Our first probe comes back behind all that the session had kept.
        is_old = self._session.is_resumed and not (retained or self._probes.work or self.active)
        if topic not in self._own_topics and not self._is_routing:
            self._waiting.append((topic, payload, retained, qos))
        elif topic not in self._own_topics:
            self._subscriptions.note(topic, retained)
            self._host.router.take(topic, payload, retained, qos)
        elif topic == self._topics.probe:
            self._subscriptions.marks += retained
            if not retained and (other := self._probes.take(payload)) and not is_old:
                self._meet(other)
        elif retained:
            self._subscriptions.retained += 1
            self._retained[topic] = payload
        elif topic == self._topics.status and payload != b"online" and self.active:
            self._must_say_online = True  # the last will of an earlier connection, come late
            self._alert.set()
        self._backlog += is_old and not self._probes.work

    def _meet(self, other: OtherDaemon) -> None:
        if (not other.active, other.identity) < (not self.active, self._identity):
            self._rival.set()
        elif self.active:
            self._metrics.warn("rival", "A second daemon is on this network, and is told to leave")
            self._must_republish |= other.active
            self._alert.set()

    async def _watch_rivals(self) -> NoReturn:
        await self._rival.wait()
        raise AnotherDaemon(
            f"another daemon already serves the network {self._host.settings.network!r} on "
            f"{self._session.broker}: stop it, or choose another --network"
        )

    async def _watch_silence(self) -> NoReturn:
        limit = max(2 * self._session.broker.keepalive, 2 * PATIENCE)
        while True:
            await asyncio.sleep(_HEARTBEAT / 4)
            if self._vitals.quiet_seconds > limit:
                raise BrokerFault(NO_ANSWER)
            if self._is_ready:
                self._report()

    def _report(self) -> None:
        self._host.set_problem(self._vitals.problem(self._probes.work))
