"""What a broker makes of a dot or a space in a topic.

MQTT allows both. RabbitMQ takes a dot for a slash, and NATS 2.9 drops the client for either. They
are tried on a connection of their own, and only if some name holds one.
"""

import asyncio
import contextlib
from collections.abc import Iterable

import aiomqtt
import structlog

from gfs_stream.daemon.transport.broker import Broker

_SECONDS = 2.0

log = structlog.get_logger()


class Dialect:
    def __init__(self) -> None:
        self.folds_dots = False
        self._tried: set[str] = set()
        self._escapes: dict[int, str] = {}

    def untried(self, names: Iterable[str]) -> dict[str, str]:
        """Each character still to be tried, with a name that holds it."""
        found: dict[str, str] = {}
        if len(self._tried) < 2:
            for name in names:
                if "." in name or " " in name:
                    found |= {odd: name for odd in ". " if odd in name and odd not in self._tried}
        return found

    def spell(self, topic: str) -> str:
        """The topic, without what would cost us the connection."""
        return topic.translate(self._escapes) if self._escapes else topic

    async def learn(
        self, broker: Broker, identifier: str, version_5: bool, under: str, odd: dict[str, str]
    ) -> None:
        for character, name in odd.items():
            topic = f"{under}/a{character}b"
            heard = await _try(broker, identifier, version_5, under, topic)
            if heard is None:  # once more, in case the broker happened to stop
                heard = await _try(broker, identifier, version_5, under, topic)
            self._tried.add(character)
            if heard is None:
                self._escapes[ord(character)] = escape = f"%{ord(character):02X}"
                log.warning(
                    f"This broker drops a client that puts {character!r} in a topic, so the daemon "
                    f"writes and reads {escape} for it. Devices must too, or be renamed",
                    such_as=name,
                )
            elif character == "." and heard == topic.replace(".", "/"):
                self.folds_dots = True


async def _try(
    broker: Broker, identifier: str, version_5: bool, under: str, topic: str
) -> str | None:
    """The topic as it comes back; None if it cost the connection; empty if there is no telling."""
    client, is_allowed = broker.client(identifier=identifier, version_5=version_5), False
    try:
        async with asyncio.timeout(_SECONDS):
            await client.connect()
            await client.subscribe(f"{under}/+/#")
            messages = aiter(client.messages)
            await client.publish(f"{under}/a")
            await anext(messages)
            is_allowed = True
            await client.publish(topic)
            return (await anext(messages)).topic.value
    except aiomqtt.MqttError:
        return None if is_allowed else ""
    except OSError:
        return ""
    finally:
        with contextlib.suppress(OSError):
            client.drop()
