"""A session with one broker: connecting, subscribing, publishing, and why it ended.

The network's broker, a table's own broker and `release` all use this one life cycle.
"""

import asyncio
import contextlib
import random
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import Any, NoReturn, Self

import aiomqtt

from gfs_stream.base.errors import InputError
from gfs_stream.daemon.core.outbox import Lane, Message, Outbox
from gfs_stream.daemon.transport.broker import Broker
from gfs_stream.daemon.transport.client import LOGIN_REFUSED, Client, HungUp, direct_queue, granted

NO_ANSWER = "the broker does not answer"
PATIENCE = 3.0  # seconds for an answer from a broker that has nothing else to send
_SPEAKS_5 = {"auto": (True, False), "5": (True,), "3.1.1": (False,)}
_UNSUPPORTED_VERSION = 132
_FIRST_RETRY = 0.2
_LAST_RETRY = 10.0
_QUIET_SECONDS = 0.3  # without a retained message, after which all are taken to have come
_PUBLISHED_AT_ONCE = 200
_FILTERS_IN_A_PACKET = 8  # AWS IoT Core's limit


class BrokerFault(Exception):
    """Ends a session. `problem` says why in plain words, for the log and for /readyz."""

    def __init__(self, problem: str, broker: Broker | None = None) -> None:
        super().__init__(problem if broker is None else f"{broker}: {problem}")
        self.problem = problem


class Session:
    """Each `async with` is one connection, and whatever goes wrong with it is a `BrokerFault`.

    `on_message` gets each message's topic, payload, retained flag and QoS.
    `refused` has the topics to
    which an MQTT 5 broker did not let us publish, unless `on_answer` is replaced. `spelling` is
    what the broker makes of a dot or a space in a topic, as far as `dialect.learn` has found out.
    """

    def __init__(
        self,
        broker: Broker,
        name: str | None = None,
        *,
        will: aiomqtt.Will | None = None,
        version_5: bool | None = None,
        expiry: int = 0,
        max_packet: Callable[[], int | None] = lambda: None,
    ) -> None:
        self.broker = broker
        self.name = name
        self.on_message: Callable[[str, bytes, bool, int], None] = lambda *_: None
        self.on_answer: Callable[[str, str | None], None] = self._note_refusal
        self.refused: list[str] = []
        self.spelling: dict[str, str] = {}
        self.version_5 = False
        self.was_accepted = False
        self._versions = _SPEAKS_5[broker.mqtt_version] if version_5 is None else (version_5,)
        self._will = will
        self._expiry = expiry
        self._retained = 0
        self._max_packet = max_packet
        self._client: Client

    async def __aenter__(self) -> Self:
        self.was_accepted = False
        *trials, last = self._versions
        try:
            for version_5 in trials:
                if await self._try(version_5):
                    return self
            await self._connect(last, self.broker.keepalive)
        except InputError as error:  # certificates are read anew, and may be mid-renewal
            raise BrokerFault(str(error), self.broker) from None
        except (aiomqtt.MqttError, OSError) as error:
            raise self._fault(error) from error
        return self

    async def __aexit__(self, _: object, error: BaseException | None, __: object) -> None:
        try:
            if error is None:
                await self.disconnect()
        except (aiomqtt.MqttError, OSError) as failure:
            error = failure
        finally:
            self._client.drop()
        if isinstance(error, aiomqtt.MqttError | OSError):
            raise self._fault(error) from error

    async def keep(
        self, work: Callable[[], Awaitable[None]], report: Callable[[Exception], None]
    ) -> NoReturn:
        """Do `work` on one connection after another. `report` is told why each one ended."""
        delay = _FIRST_RETRY
        while True:
            started = time.monotonic()
            try:
                async with self:
                    await work()
            except Exception as error:
                report(error)
            if time.monotonic() - started > 2 * _LAST_RETRY:
                delay = _FIRST_RETRY
            await asyncio.sleep(delay * random.uniform(0.5, 1))
            delay = min(2 * delay, _LAST_RETRY)

    @contextlib.asynccontextmanager
    async def tasks(self) -> AsyncIterator[asyncio.TaskGroup]:
        """A group of tasks that ends with the first error, which may be a lost connection."""
        try:
            async with asyncio.TaskGroup() as group:
                watcher = group.create_task(self._watch_socket())
                yield group
                watcher.cancel()
        except ExceptionGroup as errors:
            first: Exception = errors
            while isinstance(first, ExceptionGroup):
                first = first.exceptions[0]
            raise first from first.__cause__

    async def disconnect(self) -> None:
        """Leave in good order, so that the broker does not publish the last will."""
        async with asyncio.timeout(self.broker.keepalive):
            await self._client.__aexit__(None, None, None)

    @property
    def largest_packet(self) -> int:
        return self._client.largest_packet

    @property
    def is_resumed(self) -> bool:
        """Whether the broker had kept the session."""
        return self._client.session_present

    def spell(self, topic: str) -> str:
        """The topic, without the characters that would cost us the connection."""
        for character, spelled in self.spelling.items():
            if spelled.startswith("%"):
                topic = topic.replace(character, spelled)
        return topic

    def subscribe(self, filters: Sequence[str]) -> Awaitable[dict[str, int | None]]:
        """Gives the QoS granted to each filter, or None where the broker refused it.

        The requests start at once, so they precede whatever a later task publishes.
        """
        packets = _in_packets([self.spell(topic) for topic in filters])
        requests = (self._client.subscribe([(topic, 1) for topic in some]) for some in packets)
        answers = asyncio.gather(*requests)

        async def by_filter() -> dict[str, int | None]:
            codes: list[Any] = [code for answer in await answers for code in answer]
            return dict(zip(filters, map(granted, codes), strict=False))

        return by_filter()

    async def unsubscribe(self, filters: Sequence[str]) -> None:
        packets = _in_packets([self.spell(topic) for topic in filters])
        await asyncio.gather(*map(self._client.unsubscribe, packets))

    async def publish(self, message: Message, qos: int = 1) -> None:
        await self._client.publish(self.spell(message.topic), message.payload, qos, message.retain)

    async def publish_all(self, messages: Sequence[Message], qos: int = 1) -> None:
        """Publish in order, and give up on a broker that stops answering."""
        for start in range(0, len(messages), _PUBLISHED_AT_ONCE):
            some = messages[start : start + _PUBLISHED_AT_ONCE]
            async with self._deadline():
                await asyncio.gather(*(self.publish(message, qos) for message in some))

    async def gather_retained(self, filters: Sequence[str], stay: bool) -> None:
        """Subscribe, and return once `on_message` has had what the broker retains there."""
        async with self._deadline():
            await self.subscribe(filters)
        count = None
        while count != self._retained:
            count = self._retained
            await asyncio.sleep(_QUIET_SECONDS)
        if not stay:
            async with self._deadline():
                await self.unsubscribe(filters)

    def _receive(self, topic: str, payload: bytes, retained: bool, qos: int) -> None:
        self._retained += retained
        self.on_message(topic, payload, retained, qos)

    def _deadline(self) -> asyncio.Timeout:
        return asyncio.timeout(2 * self.broker.keepalive)

    async def _try(self, version_5: bool) -> bool:
        """Connect, or return False if the broker seems not to speak this version."""
        is_proven = self.version_5
        try:
            await self._connect(version_5, self.broker.keepalive if is_proven else PATIENCE)
        except TimeoutError:  # amqtt neither answers MQTT 5 nor hangs up
            if is_proven:
                raise
        except aiomqtt.MqttError as error:
            if not isinstance(error, HungUp) and _code_of(error) != _UNSUPPORTED_VERSION:
                raise
        return self.was_accepted

    async def _connect(self, version_5: bool, seconds: float) -> None:
        self._client = self.broker.client(
            identifier=self.name,
            will=self._will,
            expiry=self._expiry,
            version_5=version_5,
            max_packet=self._max_packet(),
            queue_type=direct_queue(self._receive),
        )
        self._client.on_answer = lambda topic, refusal: self.on_answer(topic, refusal)
        try:
            async with asyncio.timeout(max(seconds, PATIENCE)):
                await self._client.connect()
        except BaseException:
            self._client.drop()
            raise
        self.version_5 = version_5
        self.was_accepted = True

    async def _watch_socket(self) -> None:
        """No message is ever queued, so this only waits for the disconnection's error."""
        async for _ in self._client.messages:
            pass

    def _note_refusal(self, topic: str, refusal: str | None) -> None:
        if refusal is not None:
            self.refused.append(topic)

    def _fault(self, error: Exception) -> BrokerFault:
        return BrokerFault(_explain(error, self.was_accepted), self.broker)


async def pump(outbox: Outbox, publish: Callable[[Message], Awaitable[None]]) -> None:
    """Publish what the outbox has and gets, until cancelled."""

    async def send(lane: Lane, work: asyncio.Event) -> NoReturn:
        while True:
            for message in lane.drain():
                await (asyncio.sleep(0) if message is None else publish(message))
            work.clear()
            await work.wait()

    outbox.retry_deliveries()
    async with asyncio.TaskGroup() as senders:
        for lane in outbox.lanes:
            work = asyncio.Event()
            lane.wake = work.set
            for _ in range(lane.senders):
                senders.create_task(send(lane, work))


def _in_packets(filters: Sequence[str]) -> list[list[str]]:
    step = _FILTERS_IN_A_PACKET
    return [list(filters[start : start + step]) for start in range(0, len(filters), step)]


def _explain(error: Exception, was_accepted: bool) -> str:
    if type(error) is TimeoutError or "Keep alive timeout" in f"{error} {error.__cause__}":
        return NO_ANSWER
    if was_accepted:
        return f"the connection to the broker was lost ({error.__cause__ or error})"
    if _code_of(error) in LOGIN_REFUSED:
        return f"the broker refused the login: check the user name and password ({error})"
    if isinstance(error, HungUp):
        return (
            f"the broker closed the connection ({error}): check whether its port wants TLS, a "
            "client certificate, WebSocket or a password"
        )
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return f"the broker's TLS certificate is not trusted: see --ca-file ({error})"
    return f"cannot connect to the broker ({error})"


def _code_of(error: Exception) -> int | None:
    code = getattr(error, "rc", None)
    return getattr(code, "value", code)
