"""The daemon: its parts put together, its clock, and one connection after another.

The wire is on the event loop, and the station on the engine's thread.
"""

import asyncio
import contextlib
import threading
import time
from typing import NoReturn

import orjson
import structlog

from gfs_stream.daemon.monitoring.metrics import Metrics
from gfs_stream.daemon.monitoring.node_metrics import NodeMetrics
from gfs_stream.daemon.mqtt.outbox import Message
from gfs_stream.daemon.settings import Settings
from gfs_stream.daemon.state import OtherNodes, members_in
from gfs_stream.daemon.station import Station
from gfs_stream.daemon.wire import Wire
from gfs_stream.devices import outgoing
from gfs_stream.devices.topics import Topics
from gfs_stream.engine.controller import Controller, Field, Selection

log = structlog.get_logger()


class Daemon:
    """Make it and `serve` it on one event loop. `problem` is None while it is ready."""

    def __init__(self, controller: Controller, settings: Settings) -> None:
        self.controller, self.settings = controller, settings
        self.metrics = Metrics(settings.network)
        self.problem: str | None = "not connected to the broker yet"
        ids = controller.model.ids
        self._loop = asyncio.get_running_loop()
        self._wire = Wire(ids, settings, self.metrics)
        self._inbox, self._outbox = self._wire.inbox, self._wire.outbox
        self._outbox.put(Message(Topics(settings.network).nodes, orjson.dumps({"nodes": ids})))
        self.station = Station(controller, settings, self.metrics, self._emit)
        if settings.node_metrics:
            self.metrics.registry.register(NodeMetrics(controller.model, settings, self.station))
        self._engine = threading.Thread(
            target=self.station.run, args=[self._inbox], name="gfs-engine", daemon=True
        )
        self._next_tick = 0
        self._next_tick_at: float | None = None

    @property
    def failure(self) -> str | None:
        """What only a restart can mend; None while the engine runs."""
        return None if self._engine.is_alive() else "the engine has stopped"

    async def serve(self) -> NoReturn:
        """Until cancelled. Raises `AnotherDaemon` if the network is taken when we first arrive."""
        self._engine.start()
        try:
            await self._wire.serve(self._resume, self._keep_time, self._set_problem)
        finally:
            self._inbox.close()
            await asyncio.to_thread(self._engine.join, 2)

    def _set_problem(self, problem: str | None) -> None:
        if problem != self.problem:
            self.problem = problem
            self.metrics.ready.set(problem is None)
            context = {"broker": str(self.settings.broker), "network": self.settings.network}
            if problem is None:
                log.info("Ready", **context)
            else:
                log.warning(f"Not ready: {problem}", **context)

    def _resume(self, retained: dict[str, bytes]) -> None:
        """Take over from an earlier run, given its retained messages."""
        payload = retained["state"]
        self.station.earlier_members = members_in(retained["selection"])
        if not payload:
            return
        try:
            state = self.station.codec.decode(payload)
        except ValueError as reason:
            log.info(f"Starting afresh, without the retained state: {reason}")
            if isinstance(reason, OtherNodes):  # its field would be read in the new nodes' order
                blank = outgoing.encode_blank_field(
                    len(self.controller.model.ids), self.settings.field_format
                )
                self._outbox.put(Message(Topics(self.settings.network).field, blank))
            return
        if not self.settings.resume:
            return
        log.info("Resuming", selected=len(state.selected), offline=int(state.offline.sum()))
        self._inbox.resume(state)
        self._next_tick = 0 if state.tick is None else state.tick + 1

    async def _keep_time(self) -> None:
        """The daemon's own clock. It is monotonic, and stands still while there is no broker."""
        if (period := self.settings.tick) is None:
            return
        self._next_tick_at = max(self._next_tick_at or 0, time.monotonic())
        while True:
            await asyncio.sleep(self._next_tick_at - time.monotonic())
            missed = max(0, int((time.monotonic() - self._next_tick_at) / period))
            self.metrics.skipped_ticks.inc(missed)
            self._inbox.open(self._next_tick + missed)
            self._next_tick += missed + 1
            self._next_tick_at += (missed + 1) * period

    def _emit(self, messages: list[Message], decision: Selection | Field | None) -> None:
        """Called on the engine's thread."""
        with contextlib.suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self._send, messages, decision)

    def _send(self, messages: list[Message], decision: Selection | Field | None) -> None:
        self._outbox.put(*messages)
        if isinstance(decision, Selection):
            self._wire.follow_selection(decision)
        elif isinstance(decision, Field):
            self._wire.follow_field(decision)
