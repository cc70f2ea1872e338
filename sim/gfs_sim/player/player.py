"""Plays a world against the daemon: the clock, and how long to wait for what."""

import asyncio
import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

import structlog

from gfs_sim.player.gateway import Gateway
from gfs_sim.player.ledger import Entry
from gfs_sim.player.link import Link
from gfs_sim.player.results import TickResult, Totals
from gfs_sim.world.world import World
from gfs_stream.base.errors import InputError
from gfs_stream.daemon.transport.broker import Broker
from gfs_stream.devices.wire.topics import Topics

# A daemon may find no use for a tick's readings, and then says nothing. Going on is safe even if
# it is only slow: the readings are ahead of the next tick in its queue.
_FIELD_SECONDS = 5
_HINT_SECONDS = 2

log = structlog.get_logger()


@dataclass(frozen=True)
class Playback:
    """How to play. The default is in lockstep, as fast as the daemon answers, for ever."""

    ticks: int | None = None
    lockstep: bool = True  # each tick waits for the daemon's answers
    period: float = 0  # seconds per tick; the least a tick lasts, in lockstep
    per_node: bool = False
    truth_every: int = 1  # 0 for never
    wait: float = 120  # seconds without an answer before giving up


async def play(
    world: World,
    broker: Broker,
    network: str,
    playback: Playback,
    on_tick: Callable[[TickResult], None] = lambda _: None,
) -> Totals:
    """Drive the daemon of `network`, and call `on_tick` once for each tick, in order.

    Raises ConnectionError if no daemon answers, and InputError if it has other nodes or its own
    clock. Cancel it to stop early.
    """
    totals = Totals()

    def record(result: TickResult) -> None:
        totals.add(result)
        on_tick(result)

    topics = Topics(network)
    gateway = Gateway(
        world, topics, record, per_node=playback.per_node, truth_every=playback.truth_every
    )
    link = Link(broker, gateway, gateway.outbox.messages)
    async with link.carrying():
        await _Clock(gateway, link, playback, str(broker), network).run()
    return totals


@dataclass
class _Clock:
    gateway: Gateway
    link: Link
    playback: Playback
    broker: str
    network: str

    async def run(self) -> None:
        playback, gateway = self.playback, self.gateway
        await self._meet_daemon()
        due = heard_at = time.monotonic()
        for _ in itertools.islice(itertools.count(), playback.ticks):
            # Keep the beat through small delays, but never rush ticks to make up for a long one.
            now = time.monotonic()
            due = (due if now - due < playback.period / 2 else now) + playback.period
            heard = gateway.selections_heard
            entry = gateway.open_tick()
            self.link.send()
            if playback.lockstep:
                await self._follow(entry)
            if playback.period or not playback.lockstep:
                await asyncio.sleep(due - time.monotonic())
            if not playback.lockstep:
                await self._expect(lambda: self.link.idle)
                if gateway.selections_heard > heard:
                    heard_at = time.monotonic()
                elif time.monotonic() - heard_at > playback.wait:
                    self._give_up()
        await self._finish()

    async def _meet_daemon(self) -> None:
        hint_after = min(_HINT_SECONDS, self.playback.wait)
        if await self.link.until(lambda: self.gateway.ready, hint_after):
            return
        if self.link.problem is None:
            log.info("waiting for the daemon", broker=self.broker, network=self.network)
        if not await self.link.until(lambda: self.gateway.ready, self.playback.wait - hint_after):
            self._give_up()

    async def _follow(self, entry: Entry) -> None:
        """Wait for the tick's selection, and for its field if nothing is missing."""
        await self._expect(lambda: entry.asked is not None)
        while entry.field_is_due:
            await self._expect(lambda: self.gateway.ready or not entry.field_is_due)
            if not await self._await_answer(lambda: not entry.field_is_due):
                log.warning("no field came for a complete tick", tick=entry.result.tick)
                return

    async def _await_answer(self, answered: Callable[[], bool]) -> bool:
        """False if the daemon was there all along and did not answer."""
        gateway, greetings = self.gateway, self.gateway.greetings
        return await self.link.until(
            lambda: answered() or not gateway.ready or gateway.greetings > greetings, _FIELD_SECONDS
        )

    async def _finish(self) -> None:
        gateway = self.gateway
        if gateway.current is None:
            return
        if not gateway.selections_heard:
            await self._expect(lambda: gateway.selections_heard > 0)
        if gateway.current.delivered and not gateway.current.result.reconstructed:
            gateway.finish()
            self.link.send()
        await self.link.until(
            lambda: self.link.idle and not any(e.delivered for e in gateway.ledger.open.values()),
            _FIELD_SECONDS,
        )
        gateway.ledger.settle(gateway.current.result.tick)

    async def _expect(self, condition: Callable[[], bool]) -> None:
        if not await self.link.until(condition, self.playback.wait):
            self._give_up()

    def _give_up(self) -> NoReturn:
        waited = f"{self.playback.wait:g} s"
        where = f"network {self.network!r} at {self.broker}"
        if self.link.problem:
            raise ConnectionError(f"no broker at {self.broker} after {waited}: {self.link.problem}")
        if self.gateway.daemon_online and self.gateway.mismatch:
            raise InputError(self.gateway.mismatch)
        if self.gateway.daemon_online:
            raise ConnectionError(
                f"the daemon of {where} answered no tick in {waited}: "
                "is it running, and with --tick external?"
            )
        raise ConnectionError(
            f"no daemon on {where} after {waited}: start `gfs-stream run --tick external` "
            "with the same --graph, --broker and --network"
        )
