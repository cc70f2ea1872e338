"""A release's steps, taken with real brokers."""

import asyncio
import contextlib
from collections.abc import Hashable
from functools import partial

from gfs_stream.daemon.actuation import release as steps
from gfs_stream.daemon.core.outbox import Message
from gfs_stream.daemon.core.settings import Settings
from gfs_stream.daemon.transport import dialect
from gfs_stream.daemon.transport.broker import Broker
from gfs_stream.daemon.transport.probe import Identity
from gfs_stream.daemon.transport.session import Session
from gfs_stream.devices.wire.topics import Topics


async def carry_out(release: steps.Release, settings: Settings) -> None:
    """Raises `NotReleased` or `BrokerFault`."""
    async with contextlib.AsyncExitStack() as stack:
        brokers = _Brokers(release, settings, stack)
        for step in release.steps():
            await brokers.take(step)


class _Brokers:
    def __init__(
        self, release: steps.Release, settings: Settings, stack: contextlib.AsyncExitStack
    ) -> None:
        self._release = release
        self._settings = settings
        self._stack = stack
        self._sessions: dict[Hashable, Session] = {}
        self._answers: list[Message] = []
        self._news = asyncio.Event()

    async def take(self, step: steps.Step) -> None:
        main = await self._session_at(None)
        match step:
            case steps.Publish(messages):
                await self._publish(messages)
            case steps.Fetch(filters):
                await main.gather_retained(filters, stay=False)
            case steps.Subscribe(filters, via):
                await (await self._session_at(via)).gather_retained(filters, stay=True)
            case steps.LearnSpelling(names):
                await dialect.learn(main, names, Topics(self._settings.network).probe)
            case steps.EndSession(client_id):
                async with Session(main.broker, client_id):  # a clean start discards it
                    pass
            case steps.Wait():
                await self._wait(step)

    async def _wait(self, step: steps.Wait) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(step.seconds):
                while not step.is_over():
                    await self._news.wait()
                    self._news.clear()
                    answers = list(dict.fromkeys(self._answers))
                    self._answers = []
                    await self._publish(answers)

    async def _publish(self, messages: list[Message]) -> None:
        for via in dict.fromkeys(message.via for message in messages):
            some = [message for message in messages if message.via == via]
            # The Things Stack offers only QoS 0.
            await (await self._session_at(via)).publish_all(some, qos=1 if via is None else 0)

    async def _session_at(self, via: Hashable) -> Session:
        if via not in self._sessions:
            broker = via or self._settings.broker
            assert isinstance(broker, Broker)
            given = None if via else self._settings.client_id
            session = Session(broker, f"{given}-release" if given else Identity.new().name)
            session.on_message = partial(self._receive, via)
            if via is None:
                session.refused = self._release.refused
            self._sessions[via] = await self._stack.enter_async_context(session)
        return self._sessions[via]

    def _receive(self, via: Hashable, topic: str, payload: bytes, retained: bool, _: int) -> None:
        self._answers += self._release.receive(topic, payload, retained, via)
        self._news.set()
