"""A short connection: read what is retained, publish, and leave."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Sequence

import aiomqtt

from gfs_stream.daemon.transport.broker import Broker
from gfs_stream.daemon.transport.client import LOGIN_REFUSED, direct_queue
from gfs_stream.daemon.transport.dialect import Dialect
from gfs_stream.daemon.transport.filters import in_packets
from gfs_stream.daemon.transport.outbox import Message
from gfs_stream.daemon.transport.reconnect import TRIAL_SECONDS, VERSIONS, code_of, explain
from gfs_stream.daemon.transport.vitals import NO_ANSWER
from gfs_stream.daemon.transport.wiring import BrokerFault

_QUIET = 0.3
_AT_ONCE = 200


class Visit:
    def __init__(self, broker: Broker, name: str, version_5: bool) -> None:
        self.version_5, self.dialect, self._patience = version_5, Dialect(), 2 * broker.keepalive
        self._retained: dict[str, bytes] = {}
        self._live: asyncio.Queue[bytes] = asyncio.Queue(1)
        self._awaited: str | None = None
        self.refused: list[str] = []
        self.client = broker.client(
            identifier=name, version_5=version_5, queue_type=direct_queue(self._receive)
        )
        self.client.on_answer = self._note_answer

    async def retained(self, filters: Sequence[str]) -> dict[str, bytes]:
        self._retained = found = dict[str, bytes]()
        async with asyncio.timeout(self._patience):
            for some in in_packets(filters):
                await self.client.subscribe([(topic, 1) for topic in some])
        count = None
        while count != len(found):
            count = len(found)
            await asyncio.sleep(_QUIET)
        async with asyncio.timeout(self._patience):
            for some in in_packets(filters):
                await self.client.unsubscribe(some)
        return found

    async def next_on(self, topic: str, seconds: float) -> bytes | None:
        self._awaited = topic
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self.client.subscribe(topic)
                return await self._live.get()
        return None

    async def publish(self, messages: Sequence[Message], qos: int = 1) -> None:
        """In order. An MQTT 5 broker says which topics it has `refused`."""
        for start in range(0, len(messages), _AT_ONCE):
            async with asyncio.timeout(self._patience):
                await asyncio.gather(
                    *(
                        self.client.publish(self.dialect.spell(m.topic), m.payload, qos, m.retain)
                        for m in messages[start : start + _AT_ONCE]
                    )
                )

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if retained:
            self._retained[topic] = payload
        elif topic == self._awaited and self._live.empty():
            self._live.put_nowait(payload)

    def _note_answer(self, topic: str, refusal: str | None) -> None:
        if refusal is not None:
            self.refused.append(topic)


@contextlib.asynccontextmanager
async def visiting(broker: Broker, name: str) -> AsyncIterator[Visit]:
    """Whatever goes wrong with the connection is a `BrokerFault` that names the broker."""
    versions = VERSIONS[broker.mqtt_version]
    for version_5 in versions:
        visit, is_last, connected = Visit(broker, name, version_5), version_5 == versions[-1], False
        try:
            async with asyncio.timeout(broker.keepalive if is_last else TRIAL_SECONDS):
                await visit.client.connect()
            connected = True
            yield visit
            async with asyncio.timeout(broker.keepalive):
                await visit.client.__aexit__(None, None, None)
            return
        except (aiomqtt.MqttError, OSError) as error:
            if connected or is_last or code_of(error) in LOGIN_REFUSED:
                problem = NO_ANSWER if type(error) is TimeoutError else explain(error, connected)
                raise BrokerFault(f"{broker}: {problem}") from None
        finally:
            visit.client.drop()
