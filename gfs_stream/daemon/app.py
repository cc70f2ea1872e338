"""The daemon: its parts put together, its clock, and one connection after another.

broker → Connection → Router → Inbox ⇒ Station → Controller      (⇒ crosses threads)
broker ← Connection ← Outbox ⇐ Station
"""

import asyncio
import contextlib
import random
import threading
import time
from typing import NoReturn

import aiomqtt
import orjson
import structlog

from gfs_stream.base.errors import InputError
from gfs_stream.daemon.inbox import Inbox
from gfs_stream.daemon.monitoring.metrics import Metrics
from gfs_stream.daemon.monitoring.node_metrics import NodeMetrics
from gfs_stream.daemon.mqtt.client import LOGIN_REFUSED, HungUp
from gfs_stream.daemon.mqtt.connection import AnotherDaemon, BrokerFault, Connection, Wiring
from gfs_stream.daemon.mqtt.outbox import Message, Outbox
from gfs_stream.daemon.mqtt.probe import Identity
from gfs_stream.daemon.mqtt.vitals import NO_ANSWER
from gfs_stream.daemon.node_topics import NodeTopics
from gfs_stream.daemon.router import Router
from gfs_stream.daemon.settings import Settings
from gfs_stream.daemon.state import OtherNodes, members_in
from gfs_stream.daemon.station import Station
from gfs_stream.devices import outgoing
from gfs_stream.devices.topics import Topics
from gfs_stream.engine.controller import Controller, Field, Selection

_FIRST_RETRY, _LAST_RETRY = 0.2, 10.0
_UNSUPPORTED_VERSION = 132

log = structlog.get_logger()


class Daemon:
    """Make it and `serve` it on one event loop. `problem` is None while it is ready."""

    def __init__(self, controller: Controller, settings: Settings) -> None:
        self.controller, self.settings = controller, settings
        self.metrics = Metrics(settings.network)
        self.problem: str | None = "not connected to the broker yet"
        ids = controller.model.ids
        self._loop = asyncio.get_running_loop()
        self._inbox = Inbox(len(ids), self.metrics)
        self._node_topics = NodeTopics(ids, settings)
        self._outbox = Outbox(self.metrics, self._node_topics.feeds)
        self._outbox.put(Message(Topics(settings.network).nodes, orjson.dumps({"nodes": ids})))
        self.station = Station(controller, settings, self.metrics, self._emit)
        if settings.node_metrics:
            self.metrics.registry.register(NodeMetrics(controller.model, settings, self.station))
        self._engine = threading.Thread(
            target=self.station.run, args=[self._inbox], name="gfs-engine", daemon=True
        )
        self._wiring = Wiring(
            settings,
            Identity.new(),
            Router(ids, settings, self._inbox, self.metrics),
            self._outbox,
            self.metrics,
            self._resume,
            self._keep_time,
            self._set_problem,
        )
        self._is_first_connection = True
        self._has_served = False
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
            delay = _FIRST_RETRY
            while True:
                started = time.monotonic()
                await self._connect_once()
                if time.monotonic() - started > 2 * _LAST_RETRY:
                    delay = _FIRST_RETRY
                await asyncio.sleep(delay * random.uniform(0.5, 1))
                delay = min(2 * delay, _LAST_RETRY)
        finally:
            self._inbox.close()
            await asyncio.to_thread(self._engine.join, 2)

    async def _connect_once(self) -> None:
        for version_5 in {"auto": (True, False), "5": (True,), "3.1.1": (False,)}[
            self.settings.broker.mqtt_version
        ]:
            try:
                connection = Connection(self._wiring, version_5)
            except InputError as error:  # certificates are read anew, and may be mid-renewal
                problem = str(error)
                break
            try:
                await connection.serve()
            except AnotherDaemon as error:
                # One that has served stands by instead, so that no message can stop it.
                if not (self._has_served or connection.active):
                    raise
                problem = str(error)
            except (aiomqtt.MqttError, BrokerFault, OSError) as error:
                problem = _explain(error, connection.accepted)
                hung_up = isinstance(error, HungUp) and problem != NO_ANSWER
                if hung_up or _code(error) == _UNSUPPORTED_VERSION:
                    continue
            except Exception:
                problem = "the connection failed"
                log.exception("The connection failed")
            self._has_served |= connection.active
            break
        self._set_problem(problem)

    def _set_problem(self, problem: str | None) -> None:
        if problem != self.problem:
            self.problem = problem
            self.metrics.ready.set(problem is None)
            context = {"broker": str(self.settings.broker), "network": self.settings.network}
            if problem is None:
                log.info("Ready", **context)
            else:
                log.warning(f"Not ready: {problem}", **context)

    def _resume(self, payload: bytes, selection: bytes) -> None:
        """Take over from an earlier run, given its retained state and selection."""
        if not self._is_first_connection:
            return
        self._is_first_connection = False
        if members := members_in(selection):
            self.station.earlier_members = members
            self._outbox.put(*self._node_topics.farewells(members))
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
            self._node_topics.follow_selection(decision)
        elif isinstance(decision, Field):
            self._node_topics.follow_field(decision)


def _code(error: Exception) -> int | None:
    code = getattr(error, "rc", None)
    return getattr(code, "value", code)


def _explain(error: Exception, was_connected: bool) -> str:
    if isinstance(error, BrokerFault):
        return str(error)
    if "Keep alive timeout" in f"{error} {error.__cause__}":
        return NO_ANSWER
    if was_connected:
        return f"the connection to the broker was lost ({error.__cause__ or error})"
    if _code(error) in LOGIN_REFUSED:
        return f"the broker refused the login: check the user name and password ({error})"
    if isinstance(error, HungUp):
        return (
            f"the broker closed the connection ({error}): check whether its port wants TLS, a "
            "client certificate, WebSocket or a password"
        )
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return f"the broker's TLS certificate is not trusted: see --ca-file ({error})"
    return f"cannot connect to the broker ({error})"
