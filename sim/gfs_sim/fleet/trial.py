"""Plays a fleet against the daemon, and its twin against nobody.

A tick runs from one `selection` to the next. In lockstep we ask for each, tell the daemon the
simulated time before every message, and take no time ourselves. On the daemon's own clock we
follow its selections, and spread each tick over the real seconds between them.
"""

import asyncio
import itertools
import math
import time
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import NoReturn

import orjson
import structlog

from gfs_sim.fleet.air import Air
from gfs_sim.fleet.device import Habits
from gfs_sim.fleet.families import family_of
from gfs_sim.fleet.families.own import root
from gfs_sim.fleet.fleet import Fleet
from gfs_sim.fleet.observer import Observer
from gfs_sim.fleet.scene import Scene
from gfs_sim.player.link import Link
from gfs_sim.player.outbox import Message
from gfs_sim.world.weather import START
from gfs_stream.base.errors import InputError
from gfs_stream.daemon.transport.broker import Broker

_COMMAND_SECONDS = 2
_HINT_SECONDS = 5
_UNATTENDED_SECONDS = 0.1  # of real time, for a tick that the daemon is not told of
_TICKS_TO_JUDGE_THE_CLOCK = 10

log = structlog.get_logger()


@dataclass(frozen=True)
class Timing:
    ticks: int | None = None  # None for as many as the scene has
    tick: float | None = None  # the seconds of the daemon's own tick; None for lockstep
    pace: float = 0  # the least real time for a tick in lockstep
    wait: float = 120


class Trial:
    """`fleet` and its `twin` have a tally for each tick that `play` has finished."""

    def __init__(
        self, scene: Scene, habits: Habits, timing: Timing, broker: Broker, network: str, seed: int
    ) -> None:
        self._scene, self._habits, self._timing, self._seed = scene, habits, timing, seed
        self._where = f"network {network!r} at {broker}"
        self._outbox: deque[Message] = deque()
        self._inbox: list[tuple[str, bytes]] = []
        self._link = Link(broker, self, self._outbox)
        speed = 1 if timing.tick is None else scene.step / timing.tick
        self._air = Air(scene.quantities, network, scene.step, speed, lockstep=timing.tick is None)
        self._air.send = self._send
        self._tick = 0  # as the daemon counts
        self._told_time: float | None = None
        self._commanded = habits.control == "now"
        self.observer = Observer(network, scene.ids, scene.quantities)
        self.fleet = Fleet(scene, habits, seed, self._air)
        alone = Air(scene.quantities, network, scene.step, speed, lockstep=timing.tick is None)
        self.twin = Fleet(scene, habits, seed, alone)

    async def play(
        self,
        on_tick: Callable[[], None] = lambda: None,
        afterwards: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        """Raises ConnectionError if no daemon answers, and InputError if it has another clock.

        `afterwards` runs after the last tick, while the devices are still connected.
        """
        async with self._link.carrying():
            await self._expect(lambda: self.observer.online)
            played = await self._begin()
            self.fleet.start()
            rows = itertools.islice(self._scene.rows(played), self._timing.ticks)
            for count, self._air.truth in enumerate(rows, 1):
                self.twin.air.truth, end, tick = self._air.truth, count * self._air.step, self._tick
                self._tell_truth()
                if self._timing.tick is None:
                    await self._in_lockstep(end)
                else:
                    await self._in_real_time(end, self._timing.tick)
                self.twin.run(end)
                self.twin.score(self.twin.held)
                self.fleet.score(self.observer.estimates(tick))
                on_tick()
            if afterwards is not None:
                await afterwards()

    async def play_unattended(self) -> None:
        """One more tick of the last values, which needs no daemon and is not scored."""
        air = self._air
        self._told_time = None
        air.lockstep = True  # what a device is told reaches it by the end of its tick
        await self._deliver()
        self.fleet.run(air.env.now + air.step)
        self._link.send()
        await asyncio.sleep(_UNATTENDED_SECONDS)

    @property
    def subscriptions(self) -> list[str]:
        ours = root(self._air.network)
        filters = [text.replace("{root}", ours) for text in family_of(self._habits).filters]
        return list(dict.fromkeys([*filters, *self.observer.filters]))

    def receive(self, topic: str, payload: bytes, retained: bool) -> None:
        was_online = self.observer.online
        self.observer.receive(topic, payload, retained)
        if retained and topic in self._air.looked_up:
            self._air.retained[topic] = payload
        elif topic in self._air.listeners or topic in self._air.looked_up:
            self._inbox.append((topic, payload))
        if self.observer.online and not was_online and self._told_time is not None:
            self._tell_time()  # a restart may have lost it

    def disconnected(self) -> None:
        self.observer.online = False
        self._outbox.clear()

    async def _begin(self) -> int:
        """Open the first tick. Returns the number that an earlier run has played."""
        last, seconds = self.observer.tick, self._timing.tick
        if seconds is None:
            # Skipping a number shows up a daemon that counts for itself.
            self._tick = 1 if last is None else last + 2
            epoch = START + (self._tick - 1) * self._air.step
            self._air.epoch = self.twin.air.epoch = epoch
            await self._open_tick()
            return self._tick - 1
        await self._expect(lambda: self.observer.tick != last, seconds)
        self._tick = self.observer.tick or 0
        self._opened_at = self._heard_at = time.monotonic()
        self._first = self._tick, self._opened_at
        self._air.epoch = self.twin.air.epoch = time.time()
        return 0

    async def _in_lockstep(self, end: float) -> None:
        due = time.monotonic() + self._timing.pace
        await self._deliver()
        self.fleet.run(end)
        self._link.send()
        await asyncio.sleep(due - time.monotonic())
        self._tick += 1
        await self._open_tick()

    async def _open_tick(self) -> None:
        observer, last = self.observer, self.observer.tick
        self._tell_time()
        await self._expect(lambda: observer.tick != last)
        if observer.tick != self._tick:
            raise InputError(
                f"the daemon is at tick {observer.tick}, which this fleet did not send: give both "
                "the same --tick, and run one simulator per --network"
            )
        if self._commanded:  # they follow the selection, unless the daemon sends none
            agreed = await self._link.until(lambda: observer.commands_agree, _COMMAND_SECONDS)
            self._commanded = agreed or bool(observer.commands)

    async def _in_real_time(self, end: float, seconds: float) -> None:
        air, observer, last = self._air, self.observer, self.observer.tick
        closes_at = self._opened_at + seconds
        while observer.tick == last and (left := closes_at - time.monotonic()) > -seconds / 2:
            self.fleet.run(min(end, end - left * air.speed))
            await self._deliver()
            self._link.send()
            upcoming = air.env.peek()
            pause = left - (end - upcoming) / air.speed if upcoming < end else left + seconds / 2
            await self._link.until(
                lambda: bool(self._inbox) or observer.tick != last, max(pause, 1e-3)
            )
        self.fleet.run(end)
        self._opened_at = time.monotonic()
        # The clock that devices read is the wall's, however late the daemon's ticks come.
        air.epoch = time.time() - end / air.speed
        if observer.tick is not None and observer.tick != last:
            self._tick, self._heard_at = observer.tick, self._opened_at
        elif self._opened_at - self._heard_at > self._timing.wait + seconds:
            self._give_up()
        if round(end / air.step) == _TICKS_TO_JUDGE_THE_CLOCK:
            self._judge_clock(seconds)

    def _judge_clock(self, seconds: float) -> None:
        ticks, lasted = self._tick - self._first[0], self._heard_at - self._first[1]
        if ticks > 0 and abs(math.log(lasted / ticks / seconds)) > math.log(1.4):
            raise InputError(
                f"the daemon's ticks last {lasted / ticks:.2g} s, not {seconds:g} s: "
                "give both the same --tick"
            )

    async def _deliver(self) -> None:
        messages, self._inbox = self._inbox, []
        for topic, payload in messages:
            self._air.deliver(topic, payload)
        if doubtful := sorted(self._air.looked_up.intersection(topic for topic, _ in messages)):
            for topic in doubtful:
                self._air.retained.pop(topic, None)
            await self._link.recall(doubtful)

    def _send(self, message: Message) -> None:
        if self._told_time not in (None, self._air.clock):
            self._tell_time()
        self._outbox.append(message)

    def _tell_time(self) -> None:
        self._told_time = self._air.clock
        tick = {"tick": self._tick, "seconds": self._air.step, "time": self._told_time}
        self._outbox.append(Message(f"{root(self._air.network)}/tick", orjson.dumps(tick)))
        self._link.send()

    def _tell_truth(self) -> None:
        """For the page and the metrics. The topic is for one quantity, in the daemon's order."""
        if len(self._scene.quantities) == 1 and self.observer.has_one_field:
            truth = dict(zip(self._scene.ids, self._air.truth[0].tolist(), strict=True))
            values = [truth.get(name) for name in self.observer.nodes]
            payload = orjson.dumps({"tick": self._tick, "values": values})
            self._outbox.append(Message(f"{root(self._air.network)}/truth", payload))

    async def _expect(self, condition: Callable[[], bool], grace: float = 0) -> None:
        hint_after = min(_HINT_SECONDS, self._timing.wait)
        if await self._link.until(condition, hint_after):
            return
        if not self._link.problem:
            what = "a tick of the daemon" if self.observer.online else "the daemon"
            log.info(f"waiting for {what} of {self._where}")
        if not await self._link.until(condition, self._timing.wait + grace - hint_after):
            self._give_up()

    def _give_up(self) -> NoReturn:
        waited = f"{self._timing.wait:g} s"
        if self._link.problem:
            raise ConnectionError(
                f"no broker for {self._where} after {waited}: {self._link.problem}"
            )
        if self.observer.online:
            raise ConnectionError(
                f"the daemon of {self._where} opened no tick in {waited}: has it the same --tick?"
            )
        raise ConnectionError(
            f"no daemon on {self._where} after {waited}: start `gfs-stream run` with the same "
            "--preset, --control, --tick, --broker and --network"
        )
