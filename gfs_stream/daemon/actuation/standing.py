"""`--control interval` and `change`: a period or a threshold, which stands until it is replaced.

It is retained on the device's own topic, once for each change, and undone by clearing that topic.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import orjson

from gfs_stream.base.arrays import Indices
from gfs_stream.daemon.actuation.requests import Requests
from gfs_stream.daemon.core.outbox import Message, Outbox
from gfs_stream.daemon.core.ticks import TickClock
from gfs_stream.daemon.fleet.device import Told
from gfs_stream.daemon.fleet.fleet import Fleet, Profile
from gfs_stream.devices.wire.topics import Topics, of_quantity
from gfs_stream.engine.alarms.limits import device_limits
from gfs_stream.engine.controller import Selection


def undo(topics: Topics, device: str, leaves: Iterable[str]) -> list[Message]:
    return [Message(topics.node(device, leaf), b"") for leaf in leaves]


class StandingCommands:
    def __init__(self, fleet: Fleet, outbox: Outbox, clock: TickClock, requests: Requests) -> None:
        self._fleet = fleet
        self._outbox = outbox
        self._clock = clock
        self._requests = requests
        self._thresholds: Mapping[str, float] = {}
        self._heartbeat = 1
        self._unsent: set[str] = set()
        # What the last selection was for. While that holds, only its differences are looked at.
        self._ids: Sequence[str] | None = None
        self._tick_seconds: float | None = None
        self._last_periods: Indices | None = None

    def follow_selection(self, selection: Selection, ids: Sequence[str]) -> None:
        is_same = ids is self._ids and self._clock.seconds == self._tick_seconds
        self._ids = ids
        self._tick_seconds = self._clock.seconds
        nodes: list[str] = []
        if (periods := selection.periods) is not None:
            last = self._last_periods if is_same and self._last_periods is not None else 0
            for position in np.flatnonzero((periods != last) & (periods > 0)).tolist():
                self._fleet[ids[position]].period = int(periods[position])
                nodes.append(ids[position])
            self._last_periods = periods.copy()
        if (thresholds := selection.thresholds) and (heartbeat := selection.heartbeat):
            if not is_same or (thresholds, heartbeat) != (self._thresholds, self._heartbeat):
                nodes += ids
            self._thresholds = dict(thresholds)
            self._heartbeat = heartbeat
        nodes += self._unsent.intersection(ids) if self._unsent else ()
        self._unsent = set()
        for node in dict.fromkeys(nodes):
            self.tell(node, self._fleet.profile_of(node))

    def review(self) -> None:
        """Look at every node again when the next tick opens."""
        self._ids = None

    def tell(self, node: str, profile: Profile, listening: bool = False) -> None:
        """`listening` says that its device has just reported."""
        fleet = self._fleet
        control = profile.control
        if control == "interval" and (period := fleet[node].period):
            seconds = self._seconds(period)
            unknown = {"seconds": None, "ticks": period}
            self._retain(
                node, control, "interval", unknown if seconds is None else {"seconds": seconds}
            )
            # The nodes of one device get the shortest of their periods.
            ticks = min(fleet[name].period or period for name in fleet.sharing_with(node))
            changes: Mapping[str, float] | None = None
        elif control == "change" and self._thresholds:
            ticks = self._heartbeat
            changes = self._thresholds
            names = self._fleet.settings.names
            for quantity, change in changes.items():
                content: dict[str, object] = {
                    "change": change,
                    "seconds": self._seconds(ticks),
                    "ticks": ticks,
                }
                if limits := device_limits(fleet.settings.limits.get(quantity, ()), node):
                    content["limits"] = limits
                for leaf in of_quantity("threshold", names, names.index(quantity)):
                    self._retain(node, control, leaf, content)
        else:
            return
        seconds = self._seconds(ticks)
        if seconds is not None and not self._requests.tell(
            node, profile, seconds, changes, listening
        ):
            self._unsent.add(node)

    def undo(self, node: str, device: str) -> None:
        self._fleet[node].period = None
        self.review()
        if (entry := self._fleet.entry(node)) and entry.retained:
            self._outbox.deliver(*undo(self._fleet.topics, device, entry.retained))
            self._fleet.record(node, entry._replace(retained={}))

    def republish(self, entries: Mapping[str, Told]) -> None:
        """For a broker that has lost what it retained, or a device that has."""
        for node, entry in entries.items():
            for leaf, payload in entry.retained.items():
                self._outbox.deliver(self._message(node, leaf, payload))

    def _retain(self, node: str, control: str, leaf: str, content: Mapping[str, object]) -> None:
        entry = self._requests.entry_of(node, control)
        payload = orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY).decode()
        if entry.retained.get(leaf) != payload:
            # A threshold goes out ahead of the selection, which `deliver` would not ensure.
            outbox = self._outbox
            (outbox.deliver if leaf == "interval" else outbox.put)(
                self._message(node, leaf, payload)
            )
        self._fleet.record(node, entry._replace(retained={**entry.retained, leaf: payload}))

    def _message(self, node: str, leaf: str, payload: str) -> Message:
        topic = self._fleet.topics.node(self._fleet.device_of(node), leaf)
        return Message(topic, payload.encode())

    def _seconds(self, ticks: int) -> float | None:
        if (length := self._clock.seconds) is None:
            return None
        seconds = round(ticks * length, 3)
        return round(seconds) if seconds == round(seconds) else seconds
