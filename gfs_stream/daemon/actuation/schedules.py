"""`--control ahead`: each reading is answered with the time of the next."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import orjson

from gfs_stream.base.arrays import Indices
from gfs_stream.daemon.actuation.timers import Timers
from gfs_stream.daemon.transport.outbox import Message
from gfs_stream.daemon.wire.parts import Parts
from gfs_stream.devices.pace import Pace

_AIM = 0.5  # the middle of a tick leaves the most room for a clock that is off either way
_TOLERANCE = 0.1  # in ticks
_WHOLE_SECONDS_FROM = 20
_MOST_WAITING = 200_000


class _Arrival(NamedTuple):
    """The nodes of one device, and the clock as its reading came."""

    nodes: list[str]
    message: Any
    tick: int
    now: float
    opened_at: float
    tick_seconds: float | None


class Schedules:
    def __init__(self, parts: Parts, timers: Timers) -> None:
        self._parts, self._timers = parts, timers
        self.paces: dict[str, Pace | None] = {}  # None while ticks have no length
        self._tick: int | None = None
        self._plan: tuple[Mapping[str, int], Indices] | None = None
        self._waiting: dict[tuple[int, str], _Arrival] = {}

    def answer(self, nodes: list[str], message: Any, its_tick: int | None) -> None:
        """At once; or, while the engine has yet to plan the reading's tick, as soon as it has."""
        clock, tick = self._parts.clock, self._parts.inbox.tick
        opened_at = clock.opened_at
        if its_tick is not None and (tick is None or its_tick == tick + 1):
            tick, opened_at = its_tick, clock.now  # it has overtaken the clock's message
        if tick is None:
            return
        arrival = _Arrival(nodes, message, tick, clock.now, opened_at, clock.seconds)
        if tick == self._tick:
            self._answer(arrival)
        elif len(self._waiting) < _MOST_WAITING:
            self._waiting[tick, nodes[0]] = arrival

    def follow_plan(self, tick: int, index: Mapping[str, int], plan: Indices | None) -> None:
        self._tick, self._plan = tick, None if plan is None else (index, plan)
        is_latest = tick == self._parts.inbox.tick
        # Ticks may be skipped, and a clock may restart.
        due = [key for key in self._waiting if key[0] <= tick or (is_latest and key[0] > tick + 1)]
        for key in due:
            self._answer(self._waiting.pop(key))

    def _answer(self, arrival: _Arrival) -> None:
        parts, node = self._parts, arrival.nodes[0]
        tick = max(min(self._planned(arrival.nodes), default=0), arrival.tick + 1)
        seconds, commands = None, []
        pace = self.paces.setdefault(node, None)
        if (length := arrival.tick_seconds) is not None:
            pace = self.paces[node] = pace or Pace(length)
            pace.heard(arrival.now)
            wait = arrival.opened_at + (tick - arrival.tick + _AIM) * length - arrival.now
            seconds = pace.sleep_for(max(wait, _AIM * length))  # a tick may outstay its length
            seconds = round(seconds) if length >= _WHOLE_SECONDS_FROM else round(seconds, 3)
            sleep: float = seconds
            # A stranger gets no command that a release would have to undo.
            timers = parts.directory.profile_of(node).timers
            if timers and node in parts.inbox.nodes.index:
                timer = timers[0][1]
                within = timer.within_range(seconds)
                aimed = timer.aim(seconds, _TOLERANCE * length, arrival.message)
                number, sleep = aimed or (within, within)
                commands = self._timers.messages(node, number)
                self._timers.record(node, self._timers.entry_of(node))
            if commands or not timers:
                pace.told(arrival.now, sleep)
        payload = orjson.dumps({"tick": tick, "seconds": seconds})
        for name in map(parts.directory.device_of, arrival.nodes):
            parts.outbox.answer(Message(parts.topics.node(name, "schedule"), payload, False))
        for command in commands:
            parts.links.outbox_of(command.via).answer(command)

    def _planned(self, nodes: Iterable[str]) -> Iterable[int]:
        """A node that the plan lacks is new, and reports in every tick."""
        if self._plan is not None:
            index, plan = self._plan
            yield from (int(plan[index[node]]) if node in index else 0 for node in nodes)
