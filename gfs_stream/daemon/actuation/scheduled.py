"""`--control ahead`: each reading is answered with the time of the next.

An answer is not retained, and a device that gets none keeps its own schedule. So there is nothing
to undo here; a family's own command is undone by `requests`.
"""

from typing import NamedTuple

import orjson

from gfs_stream.daemon.actuation.requests import Requests
from gfs_stream.daemon.core.batch import Values
from gfs_stream.daemon.core.inbox import Inbox
from gfs_stream.daemon.core.outbox import Message, Outbox
from gfs_stream.daemon.core.ticks import TickClock
from gfs_stream.daemon.fleet.fleet import Fleet
from gfs_stream.devices.pace import Pace
from gfs_stream.engine.controller import Selection

_AIM = 0.5  # the middle of a tick leaves the most room for a clock that is off either way
_WHOLE_SECONDS_FROM = 20
_MOST_WAITING = 200_000
_DRIFT_WORTH_SAVING = 0.002


class _Arrival(NamedTuple):
    """The nodes of one device, and the clock as its reading came."""

    nodes: list[str]
    values: Values
    tick: int
    now: float
    opened_at: float
    tick_seconds: float | None


class Scheduled:
    def __init__(
        self, fleet: Fleet, inbox: Inbox, outbox: Outbox, clock: TickClock, requests: Requests
    ) -> None:
        self._fleet = fleet
        self._inbox = inbox
        self._outbox = outbox
        self._clock = clock
        self._requests = requests
        self._selection: Selection | None = None
        self._waiting: dict[tuple[int, str, tuple[int, ...]], _Arrival] = {}
        self._jumped: set[str] = set()  # in this tick, in any quantity
        self._has_new_clocks = False

    def answer(self, nodes: list[str], values: Values, its_tick: int | None) -> None:
        """At once; or, while the engine has yet to plan the reading's tick, as soon as it has."""
        clock = self._clock
        tick = self._inbox.tick
        opened_at = clock.opened_at
        if its_tick is not None and (tick is None or its_tick == tick + 1):
            tick = its_tick  # it has overtaken the clock's message
            opened_at = clock.now
        if tick is None:
            return
        arrival = _Arrival(nodes, values, tick, clock.now, opened_at, clock.seconds)
        if self._selection is not None and tick == self._selection.tick:
            self._answer(arrival)
        elif len(self._waiting) < _MOST_WAITING:
            self._waiting[tick, nodes[0], tuple(values)] = arrival

    def follow_selection(self, selection: Selection) -> None:
        self._selection = selection
        self._jumped.clear()
        self.save_clocks()
        tick = selection.tick
        is_latest = tick == self._inbox.tick
        # Ticks may be skipped, and a clock may restart.
        due = [key for key in self._waiting if key[0] <= tick or (is_latest and key[0] > tick + 1)]
        for key in due:
            self._answer(self._waiting.pop(key))

    def follow_nodes(self) -> None:
        """The last selection counts in the list as it was."""
        self._selection = None

    def save_clocks(self) -> None:
        if self._has_new_clocks:
            self._has_new_clocks = False
            self._fleet.on_change()

    def _answer(self, arrival: _Arrival) -> None:
        node = arrival.nodes[0]
        planned = min(self._planned(name, arrival.values) for name in arrival.nodes)
        ticks = max(planned - arrival.tick, 1)
        seconds = None
        commands: list[Message] = []
        if (length := arrival.tick_seconds) is not None:
            pace = self._pace_of(node, length, arrival.now)
            wait = arrival.opened_at + (ticks + _AIM) * length - arrival.now
            seconds = pace.sleep_for(max(wait, _AIM * length))  # a tick may outstay its length
            seconds = round(seconds) if length >= _WHOLE_SECONDS_FROM else round(seconds, 3)
            if not self._fleet.profile_of(node).drivers:
                pace.told(arrival.now, seconds)
            elif node in self._inbox.nodes.index:  # a candidate gets nothing that needs undoing
                commands, sleep = self._requests.sleep(node, seconds, ticks, length)
                pace.told(arrival.now, sleep)
        payload = orjson.dumps({"tick": arrival.tick + ticks, "seconds": seconds})
        for name in map(self._fleet.device_of, arrival.nodes):
            self._outbox.answer(Message(self._fleet.topics.node(name, "schedule"), payload, False))
        for command in commands:
            self._outbox.at(command.via).answer(command)

    def _planned(self, node: str, values: Values) -> int:
        """The tick of its next report; 0 for a node that is new, or whose reading has jumped."""
        selection = self._selection
        if (
            selection is None
            or selection.next_reports is None
            or node not in self._inbox.nodes.index
        ):
            return 0
        position = self._inbox.nodes.index[node]
        for quantity, readings in values.items():
            name = self._fleet.settings.names[quantity]
            if node in readings and selection.surprises(name, position, readings[node]):
                self._jumped.add(node)
        return 0 if node in self._jumped else int(selection.next_reports[position])

    def _pace_of(self, node: str, length: float, now: float) -> Pace:
        """Its pace, having learned from this wake. The ledger keeps it for the next run."""
        device = self._fleet[node]
        saved = device.timer or (0.0, 0.0)
        pace = device.pace = device.pace or Pace(length, *saved)
        pace.heard(now)
        has_moved = abs(pace.drift - saved[0]) + abs(pace.lag - saved[1]) / (10 * length)
        if has_moved > _DRIFT_WORTH_SAVING and node in self._inbox.nodes.index:
            device.timer = round(pace.drift, 4), round(pace.lag, 3)
            self._has_new_clocks = True
        return pace
