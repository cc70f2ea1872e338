"""The connection that carries a gateway's messages, made again whenever it breaks."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

import aiomqtt
import structlog

from gfs_sim.player.gateway import Gateway
from gfs_stream.base.errors import InputError
from gfs_stream.daemon.mqtt.broker import Broker
from gfs_stream.daemon.mqtt.client import LOGIN_REFUSED, Client

_CONNECT_SECONDS = 10
_GOODBYE_SECONDS = 2
_FIRST_RETRY_SECONDS = 0.05
_LONGEST_RETRY_SECONDS = 1
_UNACKNOWLEDGED = 50

log = structlog.get_logger()


class Link:
    def __init__(self, broker: Broker, gateway: Gateway) -> None:
        self.problem: str | None = "no reply"  # why there is no connection
        self._broker = broker
        self._gateway = gateway
        self._changed = asyncio.Event()
        self._queued = asyncio.Event()
        self._in_flight = 0

    @property
    def idle(self) -> bool:
        """The broker has everything that was queued."""
        return not self._gateway.outbox.messages and not self._in_flight

    def send(self) -> None:
        """Start on what the gateway has queued."""
        self._queued.set()

    async def until(self, condition: Callable[[], bool], seconds: float) -> bool:
        """Wait at most `seconds` for traffic to make `condition` true."""
        if not condition():
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    while not condition():
                        self._changed.clear()
                        await self._changed.wait()
        return condition()

    async def run(self) -> None:
        """Carry messages until cancelled."""
        delay, logged = _FIRST_RETRY_SECONDS, False
        while True:
            try:
                await self._connection()
            except* aiomqtt.MqttError as errors:
                if self.problem is None:
                    delay, logged = _FIRST_RETRY_SECONDS, False
                self.problem = str(errors.exceptions[0])
            if not logged:
                log.warning("waiting for the broker", broker=str(self._broker), why=self.problem)
                logged = True
            self._gateway.disconnected()
            self._in_flight = 0
            self._changed.set()
            await asyncio.sleep(delay)
            delay = min(2 * delay, _LONGEST_RETRY_SECONDS)

    async def _connection(self) -> None:
        client = self._broker.client()
        # A connection is made in a thread, which cannot be cancelled: it is left to finish.
        joining = asyncio.create_task(self._join(client))
        try:
            await asyncio.shield(joining)
            self.problem = None
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._write(client, tasks))
                async for message in client.messages:
                    self._gateway.receive(message.topic.value, message.payload, message.retain)
                    self._queued.set()
                    self._changed.set()
        except asyncio.CancelledError:
            # Not `async with client`, whose goodbye would wait for ever on a frozen broker.
            with suppress(aiomqtt.MqttError, InputError, TimeoutError):
                async with asyncio.timeout(_GOODBYE_SECONDS):
                    await joining
                    await client.__aexit__(None, None, None)
            raise
        finally:
            client.drop()

    async def _join(self, client: Client) -> None:
        topics = self._gateway.subscriptions
        try:
            async with asyncio.timeout(_CONNECT_SECONDS):
                await client.connect()
                codes = await client.subscribe([(topic, 1) for topic in topics])
        except TimeoutError:
            raise aiomqtt.MqttError("no reply") from None
        except aiomqtt.MqttCodeError as error:
            if error.rc in LOGIN_REFUSED:
                raise InputError(f"{self._broker} refused the login: {error}") from None
            raise
        for topic, code in zip(topics, codes, strict=True):
            if getattr(code, "value", code) not in (0, 1):
                raise InputError(f"{self._broker} refused a subscription to {topic}")

    async def _write(self, client: Client, tasks: asyncio.TaskGroup) -> None:
        """Publish without waiting for each acknowledgement. Tasks start in order, so it is kept."""

        async def publish(topic: str, payload: bytes, retain: bool) -> None:
            await client.publish(topic, payload, qos=1, retain=retain)
            self._in_flight -= 1
            if messages:
                self._queued.set()
            elif not self._in_flight:
                self._changed.set()

        messages = self._gateway.outbox.messages
        while True:
            await self._queued.wait()
            self._queued.clear()
            while messages and self._in_flight < _UNACKNOWLEDGED:
                self._in_flight += 1
                tasks.create_task(publish(*messages.popleft()))
