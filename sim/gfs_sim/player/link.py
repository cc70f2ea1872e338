"""The connection that carries a gateway's messages, made again whenever it breaks."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Protocol

import aiomqtt
import structlog

from gfs_sim.player.outbox import Message
from gfs_stream.base.errors import InputError
from gfs_stream.daemon.transport.broker import Broker
from gfs_stream.daemon.transport.client import LOGIN_REFUSED, Client

_CONNECT_SECONDS = 10
_GOODBYE_SECONDS = 2
_FIRST_RETRY_SECONDS = 0.05
_LONGEST_RETRY_SECONDS = 1
_UNACKNOWLEDGED = 50
_FILTERS_AT_ONCE = 8  # some brokers take no more

log = structlog.get_logger()


class Gateway(Protocol):
    @property
    def subscriptions(self) -> list[str]: ...

    def receive(self, topic: str, payload: bytes, retained: bool) -> None: ...

    def disconnected(self) -> None: ...


class Link:
    def __init__(self, broker: Broker, gateway: Gateway, messages: deque[Message]) -> None:
        self.problem: str | None = "no reply"  # why there is no connection
        self._broker = broker
        self._gateway, self._messages = gateway, messages
        self._client: Client | None = None
        self._incoming: asyncio.Queue[aiomqtt.Message] = asyncio.Queue()
        self._changed = asyncio.Event()
        self._queued = asyncio.Event()
        self._in_flight = 0

    @property
    def idle(self) -> bool:
        """The broker has everything that was queued."""
        return not self._messages and not self._in_flight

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

    async def recall(self, topics: Sequence[str]) -> None:
        """Receive what the broker retains of `topics`. A live message does not say if it is."""
        if self.problem or not (client := self._client):
            return

        async def ask(part: list[str]) -> None:
            with suppress(aiomqtt.MqttError):
                await client.subscribe([(topic, 0) for topic in part])
                await client.unsubscribe(part)

        with suppress(TimeoutError):
            async with asyncio.timeout(_CONNECT_SECONDS):
                await asyncio.gather(*map(ask, _in_parts(topics)))
                await self._incoming.join()

    @asynccontextmanager
    async def carrying(self) -> AsyncIterator[None]:
        """Carry messages for as long as the block lasts."""
        try:
            async with asyncio.TaskGroup() as tasks:
                running = tasks.create_task(self._run())
                yield
                running.cancel()
        except ExceptionGroup as errors:
            raise _first(errors) from None

    async def _run(self) -> None:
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
        link = self

        class Incoming(asyncio.Queue[aiomqtt.Message]):
            def __init__(self, maxsize: int = 0) -> None:
                super().__init__(maxsize)
                link._incoming = self

        self._client = client = self._broker.client(queue_type=Incoming)
        # A connection is made in a thread, which cannot be cancelled: it is left to finish.
        joining = asyncio.create_task(self._join(client))
        try:
            await asyncio.shield(joining)
            self.problem = None
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._write(client, tasks))
                async for message in client.messages:
                    self._gateway.receive(message.topic.value, message.payload, message.retain)
                    self._incoming.task_done()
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
                codes = [
                    code
                    for part in _in_parts(topics)
                    for code in await client.subscribe([(topic, 1) for topic in part])
                ]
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

        messages = self._messages
        while True:
            await self._queued.wait()
            self._queued.clear()
            while messages and self._in_flight < _UNACKNOWLEDGED:
                self._in_flight += 1
                tasks.create_task(publish(*messages.popleft()))


def _in_parts(topics: Sequence[str]) -> list[list[str]]:
    starts = range(0, len(topics), _FILTERS_AT_ONCE)
    return [list(topics[start : start + _FILTERS_AT_ONCE]) for start in starts]


def _first(error: Exception) -> Exception:
    return _first(error.exceptions[0]) if isinstance(error, ExceptionGroup) else error
