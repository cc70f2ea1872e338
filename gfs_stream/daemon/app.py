"""The daemon: its parts put together, its clock, and one connection after another.

`Messaging` is the half on the event loop, and `EngineThread` is the other.
"""

import asyncio
import contextlib
import threading
import time
from collections.abc import Callable
from typing import NoReturn

import structlog

from gfs_stream.base.errors import InputError
from gfs_stream.daemon.actuation.ledger import names_in
from gfs_stream.daemon.messaging import Messaging
from gfs_stream.daemon.monitoring.metrics import Metrics
from gfs_stream.daemon.monitoring.node_metrics import NodeMetrics
from gfs_stream.daemon.monitoring.progress_metrics import ProgressMetrics
from gfs_stream.daemon.runtime.decisions import Decision
from gfs_stream.daemon.runtime.engine_thread import EngineThread
from gfs_stream.daemon.runtime.refits import Refits
from gfs_stream.daemon.runtime.runtime import Runtime
from gfs_stream.daemon.setup import Setup
from gfs_stream.daemon.state import OtherNodes, State
from gfs_stream.daemon.store import Store
from gfs_stream.daemon.store.folder import InUse
from gfs_stream.daemon.view import View
from gfs_stream.devices.wire import outgoing

_SECONDS_TO_SAVE = 4

log = structlog.get_logger()


class Daemon:
    """Make it and `serve` it on one event loop. `problem` is None while it is ready."""

    def __init__(self, runtime: Runtime, store: Store | None, refits: Refits) -> None:
        self.settings = settings = runtime.setup.settings
        self.metrics = metrics = Metrics(settings.network, settings.quantities)
        self.problem: str | None = "not connected to the broker yet"
        self._loop = asyncio.get_running_loop()
        self._runtime = runtime
        self._refits = refits
        self._messaging = Messaging(
            runtime.nodes.ids, settings, metrics, store.path if store else None
        )
        context = self._messaging.context
        self._engine = EngineThread(
            runtime, store, context.inbox, metrics, self._emit, context.units
        )
        self._thread: threading.Thread | None = None
        self._last_tick = (store.last_tick, store.last_time) if store else (None, None)
        self._next_tick = 0
        self._next_tick_at: float | None = None
        metrics.registry.register(ProgressMetrics(lambda: self.view))
        metrics.registry.register(NodeMetrics(lambda: self.view))

    @property
    def view(self) -> View:
        return self._engine.monitor.view

    @property
    def failure(self) -> str | None:
        """What only a restart can mend; None while the engine runs."""
        if self._thread is not None and not self._thread.is_alive():
            return "the engine has stopped"
        return self._engine.failure

    async def serve(self) -> NoReturn:
        """Until cancelled. Raises `AnotherDaemon` if the network is taken when we first arrive."""
        try:
            await self._messaging.serve(self._start, self._keep_time, self._set_problem)
        finally:
            self._messaging.inbox.close()
            self._refits.close()
            if self._thread is not None:
                await asyncio.to_thread(self._thread.join, _SECONDS_TO_SAVE)

    async def reload(self, read: Callable[[], Setup]) -> None:
        """Ticks go on while `read` reads the files. Whatever it raises, nothing has changed."""
        try:
            setup = await asyncio.to_thread(read)
            self._messaging.check(setup.settings, setup.ids)
            store = self._engine.store
            if store is not None and setup.state_dir not in (None, store.path):
                raise InputError("a change of state-dir needs a restart")
            if store is None and setup.state_dir is not None:
                store = await asyncio.to_thread(Store, setup.state_dir, self._runtime)
                await asyncio.to_thread(store.begin)
            self._messaging.context.state_dir = store.path if store else None
            self._messaging.reconfigure(setup.settings)
        except Exception as error:
            is_ours = not isinstance(error, InputError | OSError | InUse)
            log.error(f"Not reloaded, so the old settings stay: {error}", exc_info=is_ours)
            self.metrics.reloads["refused"].inc()
            return
        self.settings = setup.settings
        self._engine.store = store
        self._engine.reloads.append(setup)
        log.info("Reloaded: the new settings apply from the next tick")
        self.metrics.reloads["taken"].inc()

    def _set_problem(self, problem: str | None) -> None:
        if problem != self.problem:
            self.problem = problem
            self.metrics.ready.set(problem is None)
            context = {"broker": str(self.settings.broker), "network": self.settings.network}
            if problem is None:
                log.info("Ready", **context)
            else:
                log.warning(f"Not ready: {problem}", **context)

    def _start(self, retained: dict[str, bytes]) -> None:
        """Start the engine where an earlier run left off, given its retained messages."""
        engine = self._engine
        if self.settings.discover:
            # They may be asleep at that run's word, and so never be heard again.
            engine.take_in(names_in(retained["nodes"], "nodes"))
        self._messaging.outbox.put(engine.nodes_message())
        engine.earlier_members = list(names_in(retained["selection"], "nodes", "audit"))
        state = self._state_in(retained["state"]) if retained["state"] else None
        tick, opened = self._last_tick
        if state is not None and state.tick is not None and (tick is None or state.tick > tick):
            tick = state.tick
            opened = state.time
        if tick is not None:
            period = self.settings.tick
            passed = round((time.time() - opened) / period) if opened and period else 1
            self._next_tick = tick + (max(passed, 1) if self.view.takes_turns else 1)
        self._thread = threading.Thread(
            target=engine.run, args=[state], name="gfs-engine", daemon=True
        )
        self._thread.start()

    def _state_in(self, payload: bytes) -> State | None:
        try:
            state = self._engine.codec.decode(payload)
        except ValueError as reason:
            afresh = "Starting afresh" if self._last_tick[0] is None else "Starting"
            log.info(f"{afresh}, without the retained state: {reason}")
            if isinstance(reason, OtherNodes):  # its field would be read in the new nodes' order
                blank = outgoing.blank_field(len(self.view.ids))
                for quantity in range(len(self.view.quantities)):
                    self._messaging.outbox.put(*self._engine.field_messages(quantity, blank, ()))
            return None
        if not self.settings.resume:
            return None
        log.info("Resuming from the retained state", tick=state.tick, selected=len(state.selected))
        return state

    async def _keep_time(self) -> None:
        """The daemon's own clock, while there is a broker. It is monotonic."""
        if (period := self.settings.tick) is None:
            return
        now = time.monotonic()
        if self._next_tick_at is None or not self.view.takes_turns:
            self._next_tick_at = max(self._next_tick_at or 0, now)
        elif (outage := int((now - self._next_tick_at) / period)) > 0:
            # The field has moved on, and sleeping devices keep the appointments that they have.
            self._next_tick += outage
            self._next_tick_at += outage * period
        while True:
            await asyncio.sleep(self._next_tick_at - time.monotonic())
            missed = max(0, int((time.monotonic() - self._next_tick_at) / period))
            self.metrics.skipped_ticks.inc(missed)
            self._messaging.inbox.open(self._next_tick + missed, period, time.time())
            self._next_tick += missed + 1
            self._next_tick_at += (missed + 1) * period

    def _emit(self, *decisions: Decision) -> None:
        """Called on the engine's thread, once there is one."""
        if self._thread is None:
            self._messaging.follow(*decisions)
            return
        with contextlib.suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self._messaging.follow, *decisions)
