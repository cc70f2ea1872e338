"""A release's wait for the devices whose family answers a command."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass
from functools import partial

from gfs_stream.daemon.actuation.directory import Directory
from gfs_stream.daemon.transport.outbox import Message
from gfs_stream.daemon.transport.session import Session
from gfs_stream.devices.commands.driver import Driver, Reply
from gfs_stream.devices.wire.pattern import Address, Pattern
from gfs_stream.devices.wire.payloads import Rejected

_REPLY_SECONDS = 15.0  # Zigbee2MQTT gives up on a device after about ten
_ID_DEPTHS = (1, 2, 3)


@dataclass
class Unconfirmed:
    nodes: set[str]
    messages: list[Message]
    refusal: str | None = None
    is_awake: bool = False


class Confirmations:
    """`missing` has the commands that have not been confirmed, by device and `Driver.key`."""

    def __init__(self, directory: Directory) -> None:
        self.missing: dict[tuple[str, str], Unconfirmed] = {}
        self._listeners = [one for one in directory.listeners() if one[0].acknowledges]
        self._brokers: set[Hashable] = set()
        self._news = asyncio.Event()

    async def listen(self, session: Session, via: Hashable) -> None:
        """For replies and readings. Drivers first take in what a bridge retains of its devices."""
        if via in self._brokers:
            return
        self._brokers.add(via)
        session.on_message = partial(self._hear, via)
        filters = {
            topic
            for driver, replies, _ in self._listeners
            if driver.table.broker == via
            for pattern in (replies, *_readings_of(driver))
            for topic in pattern.filters(_ID_DEPTHS)
        }
        await session.retained(sorted(filters))
        await session.subscribe(sorted(filters))

    def expect(self, node: str, device: str, driver: Driver, messages: list[Message]) -> None:
        self.missing.setdefault((device, driver.key), Unconfirmed(set(), messages)).nodes.add(node)

    async def wait(
        self, seconds: float | None, send: Callable[[list[Message]], Awaitable[None]]
    ) -> None:
        """For `seconds`, ask each device again when it reports. Without, a refusal is final."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds or _REPLY_SECONDS):
                while any(seconds or one.refusal is None for one in self.missing.values()):
                    await self._news.wait()
                    self._news.clear()
                    for command in list(self.missing.values()):
                        if seconds and command.is_awake:
                            command.is_awake = False
                            await send(command.messages)

    def _hear(self, via: Hashable, topic: str, payload: bytes, retained: bool) -> None:
        for driver, pattern, listener in self._listeners:
            if driver.table.broker != via:
                continue
            for readings in () if retained else _readings_of(driver):
                device = (readings.address_in(topic) or Address()).id
                if command := self.missing.get((device, driver.key)):
                    command.is_awake = True
            if (address := pattern.address_in(topic)) is not None:
                with contextlib.suppress(Rejected):
                    for reply in listener(address, payload, retained):
                        self._take(reply, (reply.device, driver.key))
        self._news.set()

    def _take(self, reply: Reply, key: tuple[str, str]) -> None:
        if reply.accepted:
            self.missing.pop(key, None)
        elif reply.accepted is False and key in self.missing:
            self.missing[key].refusal = reply.reason


def _readings_of(driver: Driver) -> list[Pattern]:
    return [Pattern(text, needs_id=False) for text in driver.table.reading_topic]
