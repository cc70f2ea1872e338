"""When the ledger is written: soon after a change, and a burst of changes in one."""

from functools import partial

import structlog

from gfs_stream.daemon.core.machine import Clock, Submit, Timer
from gfs_stream.daemon.core.outbox import Message, Outbox
from gfs_stream.daemon.fleet.fleet import Fleet
from gfs_stream.daemon.fleet.ledger import Ledger

_SECONDS_PER_DEVICE = 1e-4  # between writes; a kill within that time repeats those commands once

log = structlog.get_logger()


class Bookkeeper:
    """`submit` saves the copy, since a slow disk must not keep a device waiting."""

    def __init__(self, fleet: Fleet, outbox: Outbox, clock: Clock, submit: Submit) -> None:
        self._fleet = fleet
        self._ledger = Ledger(fleet)
        self._outbox = outbox
        self._clock = clock
        self._submit = submit
        self._due: Timer | None = None
        self._written_at = 0.0
        fleet.on_change = self._write_soon

    def load(self, retained: bytes) -> None:
        for problem in self._ledger.load(retained):
            log.warning(f"Devices may be told their settings again, since {problem}")
        if payload := self._ledger.encode():
            self._write_soon()
        self._submit(partial(self._ledger.save, payload))

    def write(self) -> None:
        """Publish the ledger and save its copy, if it has changed."""
        if self._due is not None:
            self._due.cancel()
            self._due = None
            self._written_at = self._clock.steady()
            payload = self._ledger.encode()
            self._outbox.put(Message(self._fleet.topics.devices, payload))
            self._submit(partial(self._ledger.save, payload))

    def _write_soon(self) -> None:
        if self._due is None:
            due = self._written_at + _SECONDS_PER_DEVICE * len(self._fleet.devices)
            self._due = self._clock.call_later(due - self._clock.steady(), self.write)
