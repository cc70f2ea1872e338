"""The event loop's half of the daemon: messages in, and messages out.

broker → Connection → Router → Inbox ⇒ the engine's thread
broker ← Connection ← Outbox ← actuation, publishing ⇐ its decisions
"""

import asyncio
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any, NoReturn

import structlog

from gfs_stream.base.errors import InputError
from gfs_stream.daemon.actuation import ledger
from gfs_stream.daemon.actuation.directory import Directory
from gfs_stream.daemon.actuation.node_topics import NodeTopics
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
_COMMANDS_LOOKED_AT = 400
_RELEASE = "`gfs-stream release`, with the options of `run`, returns them to their own schedule"
_LEFT_ASLEEP = f"An earlier run left devices asleep. {_RELEASE}"

log = structlog.get_logger()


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
        self._node_topics = NodeTopics(context)
        self.router = Router(context, self._node_topics)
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
            if self.context.settings.commands and (count := self._node_topics.slowed):
                log.info(f"Devices stay asleep or slowed, as last told. {_RELEASE}", devices=count)
            raise

    def connected(self, retained: dict[str, bytes]) -> list[str]:
        if self._has_resumed:
            if not retained["devices"]:
                self._node_topics.intervals.republish()
            return []
        self._has_resumed = True
        self._node_topics.resume(retained)
        self._publisher.resume(ledger.names_in(retained["nodes"], "nodes"))
        self._start(retained)
        return self._commands_to_look_at(retained)

    def leaving(self) -> None:
        self._node_topics.timers.write()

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
        self._node_topics.follow_nodes(nodes)
        self._publisher.follow_nodes(nodes)
        self._forget_candidates()
        self.resubscribe.set()

    def follow_view(self, view: View) -> None:
        self._publisher.follow_view(view)

    def follow_selection(self, selection: Selection) -> None:
        self._node_topics.follow_selection(selection)
        remembered = len(self.router.freshness), len(self._node_topics.schedules.paces)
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
        unknown = Directory(settings, {}).listed.difference(ids)
        if unknown and not settings.discover:
            raise InputError(f"devices: the node {min(unknown)!r} is not in the network")

    def reconfigure(self, settings: Settings) -> None:
        """Take other tables and options, which have passed `check`, on the same connection."""
        before = self.context.directory
        self.context.directory = Directory(settings, dict(before.origins))
        self._node_topics.follow_settings(before)
        for node in self._node_topics.nodes.ids:
            if before.device_of(node) != self.context.directory.device_of(node):
                self.router.freshness.pop(node, None)  # another device has another clock
                self.inbox.change([node], Change.ONLINE)
        for node in before.listed.union(before.origins):
            self.inbox.set_kind(node, self.context.directory.profile_of(node).kind)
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
        brokers = [table.broker for table in settings.devices if table.broker is not None]
        context.links.configure(brokers, self.router, context.reach.set_gateway)
        for node in context.directory.listed:
            self.inbox.set_kind(node, context.directory.profile_of(node).kind)
        for table in settings.devices if settings.commands else ():
            control = table.control or settings.control
            reached = table.family in (None, "esphome") or table.timer(control) is not None
            if control in ("ahead", "interval") and not reached:
                log.warning(
                    f"The preset {table.family} has no command for --control {control}, so its "
                    "devices are told only on this daemon's own topics. In its [[devices]] table, "
                    'set control = "none", or "interval" (for LoRaWAN with a downlink)'
                )

    def _forget_candidates(self) -> None:
        """A flood of names that never join must leave nothing behind."""
        context = self.context
        topics = self._node_topics

        def is_wanted(name: str) -> bool:
            return self.inbox.expects(name) or name in topics.nodes.index

        for known in self.router.freshness, topics.schedules.paces:
            for name in [name for name in known if not is_wanted(name)]:
                del known[name]
        for name in list(context.directory.origins):
            if not is_wanted(name) and name not in topics.timers.entries:
                context.directory.forget(name)
        context.reach.keep_only(is_wanted)

    def _commands_to_look_at(self, retained: dict[str, bytes]) -> list[str]:
        """A run that sends no `sample` should say so if an earlier one left devices on `sleep`."""
        directory, settings, topics = (
            self.context.directory,
            self.context.settings,
            self.context.topics,
        )
        controls = {settings.control, *(table.control for table in settings.devices)}
        told = list(self._node_topics.timers.entries)
        if settings.commands:
            told = [node for node in told if directory.profile_of(node).control == "none"]
        if told:
            log.warning(_LEFT_ASLEEP, at_least=len(told))
        if told or (settings.commands and "now" in controls):
            return []
        ids = ledger.names_in(retained["nodes"], "nodes") or self.inbox.nodes.ids
        some = ids[:: len(ids) // _COMMANDS_LOOKED_AT + 1]
        return [topics.node(directory.device_of(node), "command") for node in some]

    def found(self, commands: dict[str, bytes]) -> None:
        if asleep := sum(payload == b"sleep" for payload in commands.values()):
            log.warning(_LEFT_ASLEEP, at_least=asleep)
