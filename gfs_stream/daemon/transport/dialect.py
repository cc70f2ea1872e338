"""What a broker makes of a dot or a space in a topic.

MQTT allows both. RabbitMQ takes a dot for a slash, and NATS 2.9 drops the client for either. They
are tried on a connection of their own, and only if some name holds one.
"""

import asyncio
from collections.abc import Iterable

import aiomqtt
import structlog

from gfs_stream.daemon.core.outbox import Message
from gfs_stream.daemon.transport.session import BrokerFault, Session

_CHARACTERS = ". "
_SECONDS = 2.0
_LONGEST_PORTABLE_ID = 23

log = structlog.get_logger()


async def learn(session: Session, names: Iterable[str], under: str) -> None:
    """Fill in `session.spelling` for the characters in `names`, trying topics below `under`."""
    untried = [character for character in _CHARACTERS if character not in session.spelling]
    examples = {odd: name for name in (names if untried else ()) for odd in untried if odd in name}
    for character, name in examples.items():
        topic = f"{under}/a{character}b"
        heard = await _echo(session, under, topic)
        if heard is None:  # once more, in case the broker happened to stop
            heard = await _echo(session, under, topic)
        if heard is None:
            session.spelling[character] = escape = f"%{ord(character):02X}"
            log.warning(
                f"This broker drops a client that puts {character!r} in a topic, so the daemon "
                f"writes and reads {escape} for it. Devices must do the same, or be renamed",
                such_as=name,
            )
        else:
            session.spelling[character] = "/" if heard == f"{under}/a/b" else character


async def _echo(main: Session, under: str, topic: str) -> str | None:
    """The topic as it comes back; None if it cost the connection; empty if there is no telling."""
    name = main.name or ""
    name = name[:-1] + "T" if len(name) == _LONGEST_PORTABLE_ID else name + "-trial"
    session = Session(main.broker, name, version_5=main.version_5)
    echoes: asyncio.Queue[str] = asyncio.Queue()
    session.on_message = lambda heard_on, *_: echoes.put_nowait(heard_on)
    heard: list[str] = []
    try:
        async with asyncio.timeout(_SECONDS), session, session.tasks():
            await session.subscribe([f"{under}/+/#"])
            for tried in f"{under}/a", topic:  # the first shows that the ACL lets us try
                await session.publish(Message(tried, b"", retain=False), qos=0)
                heard.append(await echoes.get())
    except BrokerFault as fault:
        return None if heard and isinstance(fault.__cause__, aiomqtt.MqttError) else ""
    except TimeoutError:
        return ""
    return heard[-1]
