"""One connection to the broker, from its first subscription to its end.

1. Subscribe to our own retained topics and probes. A probe's return says that the retained ones
   are in, and invites a running daemon to answer.
2. Subscribe to availability and wait for a probe again, so no tick opens on half the story.
3. Subscribe to the rest, publish what the broker may have lost, and say `online`.
4. Send what the engine decides, and keep probing.
"""

import asyncio
import contextlib
import time
from typing import NoReturn

import aiomqtt

from gfs_stream.daemon.transport.client import LARGEST_PACKET, Client, direct_queue
from gfs_stream.daemon.transport.outbox import Message
from gfs_stream.daemon.transport.probe import Identity, Probes
from gfs_stream.daemon.transport.subscriptions import PATIENCE, Subscriptions
from gfs_stream.daemon.transport.vitals import NO_ANSWER, Vitals
from gfs_stream.daemon.transport.wiring import AnotherDaemon, BrokerFault, Wiring
from gfs_stream.devices.topics import Topics

__all__ = ["AnotherDaemon", "Connection"]

_EARLIER = ("state", "selection", "nodes", "devices")
_PACKET_OVERHEAD = 16
_HEARTBEAT = 1.0
_GOODBYE = 2.0
_SMALLEST_PACKET_LIMIT = 64 * 2**20
_SECONDS_BETWEEN_RECOVERIES = 5.0


class Connection:
    def __init__(self, wiring: Wiring, version_5: bool) -> None:
        self._wiring, self._metrics = wiring, wiring.metrics
        self._topics = Topics(wiring.settings.network)
        self._probes = Probes(wiring.identity)
        self._earlier = {name: getattr(self._topics, name) for name in _EARLIER}
        self._own_topics = {self._topics.status, self._topics.probe, *self._earlier.values()}
        self._folded_root = self._topics.root.replace(".", "/") if "." in self._topics.root else ""
        self._retained: dict[str, bytes] = {}
        self._vitals = Vitals(self._topics, self._metrics)
        self._rival = asyncio.Event()
        self._alert = asyncio.Event()
        self._must_republish = self._must_say_online = False
        self.accepted = self.active = self._is_ready = False
        self._version_5 = version_5
        self._name = wiring.settings.client_id or wiring.identity.name
        self._client = self._new_client()
        self._subscriptions = Subscriptions(
            self._client, wiring, self._probes, self._vitals, self._send_probe
        )

    async def serve(self, seconds_to_connect: float | None = None) -> None:
        """Until cancelled; or raises `BrokerFault`, `AnotherDaemon` or `aiomqtt.MqttError`."""
        try:
            await self._connect(seconds_to_connect or self._wiring.settings.broker.keepalive)
            await self._work()
        except AnotherDaemon:
            await self._leave(say_offline=False)
            raise
        except asyncio.CancelledError:
            await self._leave(say_offline=self.active)
            raise
        finally:
            self._client.drop()

    async def _connect(self, seconds: float) -> None:
        try:
            async with asyncio.timeout(max(seconds, PATIENCE)):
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
                tasks.create_task(self._wiring.links.serve())
                await self._wiring.links.first_tries()
                await self._republish()
                self._is_ready = True
                self._report()
                tasks.create_task(self._wiring.outbox.pump(self._publish))
                tasks.create_task(self._wiring.keep_time())
                tasks.create_task(self._keep_subscribed())
                await self._keep_probing()
        except ExceptionGroup as group:
            raise _first_of(group) from None

    async def _leave(self, say_offline: bool) -> None:
        """A clean disconnection cancels the last will, so `offline` is ours to say."""
        if self.accepted:
            with contextlib.suppress(TimeoutError, aiomqtt.MqttError):
                async with asyncio.timeout(_GOODBYE):
                    if say_offline:
                        await self._flush()
                        await self._publish(Message(self._topics.status, b"offline"))
                    await self._client.__aexit__(None, None, None)

    async def _flush(self) -> None:
        """What devices have been told must be on record, or the next run would tell them again."""
        self._wiring.leaving()
        if owed := self._wiring.outbox.owed(self._topics.devices):
            await asyncio.gather(*map(self._publish, owed))

    def _new_client(self) -> Client:
        client = self._wiring.settings.broker.client(
            identifier=self._name,
            will=aiomqtt.Will(self._topics.status, b"offline", qos=1, retain=True),
            version_5=self._version_5,
            max_packet=min(
                max(_SMALLEST_PACKET_LIMIT, 2 * self._wiring.router.largest_payload), LARGEST_PACKET
            ),
            queue_type=direct_queue(self._receive),
        )
        client.on_answer = self._vitals.note_answer
        return client

    async def _start(self) -> None:
        wiring, topics, subscriptions = self._wiring, self._topics, self._subscriptions
        await subscriptions.subscribe(sorted(self._own_topics), required=False)
        if self._retained.get(topics.status) == b"online" and self._probes.work:
            await asyncio.sleep(1.5 * _HEARTBEAT)  # long enough for a living daemon to be heard
        else:
            await subscriptions.settle()
        await subscriptions.unsubscribe(list(self._earlier.values()))
        await self._learn_dialect()
        wanted = wiring.connected(
            {name: self._retained.pop(topic, b"") for name, topic in self._earlier.items()}
        )
        if wanted:
            self._own_topics.update(map(wiring.dialect.spell, wanted))
            self._retained.clear()
            await subscriptions.fetch(wanted)
            wiring.found(self._retained)
        await subscriptions.start()
        self.active = True

    async def _learn_dialect(self) -> None:
        wiring = self._wiring
        if self._probes.work and (odd := wiring.dialect.untried(wiring.router.device_names)):
            broker, name = wiring.settings.broker, self._name[:-1] + "T"
            if wiring.settings.client_id:
                name = self._name + "-trial"
            await wiring.dialect.learn(broker, name, self._version_5, self._topics.probe, odd)
            wiring.router.fold_dots(wiring.dialect.folds_dots)

    async def _keep_subscribed(self) -> NoReturn:
        while True:
            await self._wiring.resubscribe.wait()
            self._wiring.resubscribe.clear()
            self._wiring.links.resubscribe()
            await self._learn_dialect()
            await self._subscriptions.follow()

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
                await self._subscriptions.recover()
                doubtful, recovered_at, self._must_say_online = False, time.monotonic(), True
            elif due and self._vitals.denied:  # the ACL may have been mended
                recovered_at, self._must_republish = time.monotonic(), True
            if self._must_republish:
                await self._republish()
            elif self._must_say_online:
                await self._say_online()
            await asyncio.sleep(0.05)  # strangers' probes cannot make us answer faster than this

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
        probe = self._probes.next(self.active, self._wiring.settings.commands)
        await self._publish(Message(self._topics.probe, probe, retain=False))

    async def _publish(self, message: Message) -> None:
        if message.via is not None:
            self._wiring.links.forward(message)
            return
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
        topic = self._wiring.dialect.spell(message.topic)
        await self._client.publish(topic, message.payload, qos=1, retain=message.retain)
        self._vitals.heard()

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        self._vitals.heard(messages=1)
        if self._folded_root and topic.startswith(self._folded_root):
            topic = self._topics.root + topic[len(self._folded_root) :]
        if topic not in self._own_topics:
            self._subscriptions.note(topic, retained)
            self._wiring.router.take(topic, payload, retained)
        elif topic == self._topics.probe:
            self._subscriptions.marks += retained
            if not retained and (stranger := self._probes.take(payload)):
                self._meet(stranger.identity, stranger.active)
        elif retained:
            self._subscriptions.retained += 1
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
        limit = max(2 * self._wiring.settings.broker.keepalive, 2 * PATIENCE)
        while True:
            await asyncio.sleep(_HEARTBEAT / 4)
            if self._vitals.quiet_seconds > limit:
                raise BrokerFault(NO_ANSWER)
            if self._is_ready:
                self._report()

    def _report(self) -> None:
        self._wiring.set_problem(self._vitals.problem(self._probes.work))


def _first_of(group: ExceptionGroup[Exception]) -> Exception:
    error = group.exceptions[0]
    return _first_of(error) if isinstance(error, ExceptionGroup) else error
