"""The event loop's half of the daemon: messages in, and messages out.

broker → Connection → Router → Inbox ⇒ the engine's thread
broker ← Connection ← Outbox ← actuation, publishing ⇐ its decisions
"""

import asyncio
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any, NoReturn

from gfs_stream.base.errors import InputError
from gfs_stream.daemon.actuation import ledger
from gfs_stream.daemon.actuation.actuator import Actuator
from gfs_stream.daemon.actuation.directory import Directory
from gfs_stream.daemon.context import Context
from gfs_stream.daemon.ingest.batch import Change, Nodes
from gfs_stream.daemon.ingest.router import Router
from gfs_stream.daemon.monitoring.metrics import Metrics
from gfs_stream.daemon.publishing import estimates
from gfs_stream.daemon.publishing.publisher import Publisher
from gfs_stream.daemon.runtime.decisions import (
    Decision,
    NodesChanged,
    TickClosed,
    TickOpened,
    TickReviewed,
)
from gfs_stream.daemon.settings import Settings
from gfs_stream.daemon.transport.connection import serve_network
from gfs_stream.daemon.transport.outbox import Message
from gfs_stream.daemon.view import View
from gfs_stream.engine.controller import Field, Selection

_FIXED = ("broker", "network", "client_id", "tick", "quantities")


class Messaging:
    """Make it and use it on one event loop. Only `inbox` has a side for the engine's thread."""

    def __init__(
        self,
        ids: tuple[str, ...],
        settings: Settings,
        metrics: Metrics,
        state_dir: Path | None = None,
    ) -> None:
        self.context = context = Context(ids, settings, metrics)
        context.state_dir = state_dir
        self.check(settings, ids)
        self.inbox = context.inbox
        self.outbox = context.outbox
        self.resubscribe = asyncio.Event()
        self.must_refetch = False
        self._actuator = Actuator(context)
        self.router = Router(context, self._actuator)
        self._has_resumed = False
        self._configure()
        self._publisher = Publisher(context)

    async def serve(
        self,
        start: Callable[[dict[str, bytes]], None],
        keep_time: Callable[[], Coroutine[Any, Any, None]],
        set_problem: Callable[[str | None], None],
    ) -> NoReturn:
        """Until cancelled. Raises `AnotherDaemon` if the network is taken when we first arrive.

        `start` is called once, with the retained `state`, `selection` and `nodes`.
        """
        self._start = start
        self.keep_time = keep_time
        self.set_problem = set_problem
        try:
            await serve_network(self)
        except asyncio.CancelledError:
            self._actuator.say_who_sleeps()
            raise

    def connected(self, retained: dict[str, bytes]) -> list[str]:
        if self._has_resumed:
            if not retained["devices"]:
                self._actuator.standing.republish()
            return []
        self._has_resumed = True
        to_look_at = self._actuator.resume(retained)
        self._publisher.resume(ledger.names_in(retained["nodes"], "nodes"))
        self._start(retained)
        return to_look_at

    def found(self, commands: dict[str, bytes]) -> None:
        self._actuator.found(commands)

    def leaving(self) -> None:
        self._actuator.leave()

    def follow(self, *decisions: Decision) -> None:
        for decision in decisions:
            match decision:
                case Message():
                    self.outbox.put(decision)
                case NodesChanged(nodes):
                    self.follow_nodes(nodes)
                case TickOpened(selection):
                    self.follow_selection(selection)
                case TickReviewed(view):
                    self.follow_view(view)
                case TickClosed(fields):
                    for quantity, field in fields.items():
                        self.follow_field(field, quantity)

    def follow_nodes(self, nodes: Nodes) -> None:
        """Before the first decision that counts in this list. Whoever has left is released."""
        self._actuator.follow_nodes(nodes)
        self._publisher.follow_nodes(nodes)
        self._forget_candidates()
        self.resubscribe.set()

    def follow_view(self, view: View) -> None:
        self._publisher.follow_view(view)

    def follow_selection(self, selection: Selection) -> None:
        self._actuator.follow_selection(selection)
        remembered = len(self.router.freshness), len(self._actuator.scheduled.paces)
        if self.inbox.max_nodes and max(*remembered, self.context.reach.size) > self._room:
            self._forget_candidates()

    def follow_field(self, field: Field, quantity: int = 0) -> None:
        self._publisher.follow_field(field, quantity)

    def check(self, settings: Settings, ids: tuple[str, ...]) -> None:
        """Raise unless these settings and the files' `ids` will do, for a start or a reload."""
        for name in _FIXED:
            if getattr(settings, name) != getattr(self.context.settings, name):
                raise InputError(f"a change of {name.replace('_', '-')} needs a restart")
        estimates.check_size(settings, len(ids))
        unknown = Directory(settings).listed.difference(ids)
        if unknown and not settings.discover:
            raise InputError(f"devices: the node {min(unknown)!r} is not in the network")

    def reconfigure(self, settings: Settings) -> None:
        """Take other tables and options, which have passed `check`, on the same connection."""
        before = self.context.directory
        self.context.directory = Directory(settings, before)
        self._actuator.follow_settings(before)
        for node in self._actuator.nodes.ids:
            if before.device_of(node) != self.context.directory.device_of(node):
                self.router.freshness.pop(node, None)  # another device has another clock
                self.inbox.change([node], Change.ONLINE)
        self._configure()
        self._publisher.follow_settings()
        self.must_refetch = True
        self.resubscribe.set()

    @property
    def _room(self) -> int:
        return len(self.inbox.nodes.ids) + 4 * (self.inbox.max_nodes or 0)

    def _configure(self) -> None:
        context = self.context
        settings = context.settings
        self.inbox.max_nodes = settings.max_nodes if settings.discover else None
        context.reach.configure(settings.devices)
        self.router.configure()
        for listener in self._actuator.listeners():
            self.router.listen(*listener)
        brokers = [table.broker for table in settings.devices if table.broker is not None]
        context.links.configure(brokers, self.router, context.reach.set_gateway)

    def _forget_candidates(self) -> None:
        """A flood of names that never join must leave nothing behind."""
        context = self.context
        actuator = self._actuator

        def is_wanted(name: str) -> bool:
            return self.inbox.expects(name) or name in actuator.nodes.index

        for known in self.router.freshness, actuator.scheduled.paces, actuator.kinds:
            for name in [name for name in known if not is_wanted(name)]:
                del known[name]
        for name in list(context.directory.origins):
            if not is_wanted(name) and name not in actuator.ledger.entries:
                context.directory.forget(name)
        context.reach.keep_only(is_wanted)
