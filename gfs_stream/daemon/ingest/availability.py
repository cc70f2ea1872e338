"""What a device's `online` or `offline` means. From one that sleeps, `offline` says nothing."""

import math

from gfs_stream.daemon.core.batch import CHANGES, Change
from gfs_stream.daemon.core.inbox import Inbox
from gfs_stream.daemon.core.ticks import TickClock
from gfs_stream.daemon.fleet.fleet import Fleet

_WAKE_SECONDS = 30  # a device that connects, reports and leaves within so long has gone to sleep


class Availability:
    def __init__(self, fleet: Fleet, inbox: Inbox, clock: TickClock) -> None:
        self._fleet = fleet
        self._inbox = inbox
        self._clock = clock

    def take(self, node: str, state: bool | None, retained: bool, source: str = "") -> None:
        """`state` is None for a node that is gone. `source` is that of the table that read it."""
        change = CHANGES[state]
        if self._inbox.has_thresholds:
            change = self._meaning(node, change, retained, source)
        if change is not Change.NONE:
            self._inbox.change([node], change)

    def _meaning(self, node: str, change: Change, retained: bool, source: str) -> Change:
        fleet = self._fleet
        device = fleet[node]
        now = self._clock.now
        sources = frozenset([source]) if source else None
        description = fleet.description_of(node, sources)
        drivers = description.drivers.values()
        if not retained:
            device.gap_at = now
        if change is Change.ONLINE and not retained:
            device.woke_at = now
        if change is not Change.OFFLINE:
            return change
        if any(driver.allows_for_sleep for driver in drivers):
            return Change.GONE
        # A device that sleeps cannot be asked to sample, so under `now` it is as good as offline.
        if description.control == "now" and fleet.settings.commands:
            return change
        if any(driver.sleeps(fleet.origin_of(node).address.id) for driver in drivers):
            return Change.NONE
        if not retained and self._clock.is_real and device.woke_at > -math.inf:
            if now - _WAKE_SECONDS <= device.woke_at <= device.heard_at:
                fleet.sensors.sleepers.add(node)
            else:
                fleet.sensors.sleepers.discard(node)
        return Change.NONE if node in fleet.sensors.sleepers else change
