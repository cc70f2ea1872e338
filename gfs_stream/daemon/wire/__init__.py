"""Everything on the event loop's side of the daemon: messages in, and messages to devices.

    broker → Connection → Router → Inbox ⇒ the engine's thread
    broker ← Connection ← Outbox ← NodeTopics ⇐ its decisions

The inbox holds names, and each decision comes with the list that its positions count in.
"""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any, NoReturn

import structlog

from gfs_stream.base.errors import InputError
from gfs_stream.daemon.actuation import ledger
from gfs_stream.daemon.actuation.directory import Directory
from gfs_stream.daemon.actuation.node_topics import NodeTopics
from gfs_stream.daemon.ingest import Change, Nodes
from gfs_stream.daemon.ingest.router import Router, check_listed
from gfs_stream.daemon.monitoring.metrics import Metrics
from gfs_stream.daemon.publishing import estimates
from gfs_stream.daemon.settings import Settings
from gfs_stream.daemon.transport.reconnect import keep_connected
from gfs_stream.daemon.transport.wiring import Wiring
from gfs_stream.daemon.wire.parts import Parts
from gfs_stream.engine.controller import Field, Selection

_FIXED = ("broker", "network", "client_id", "tick", "quantities")
_COMMANDS_LOOKED_AT = 400
_RELEASE = "`gfs-stream release`, with the options of `run`, returns them to their own schedule"
_LEFT_ASLEEP = f"An earlier run left devices asleep. {_RELEASE}"

log = structlog.get_logger()


class Wire:
    """Make it and use it on one event loop. Only `inbox` has a side for the engine's thread."""

    def __init__(self, ids: tuple[str, ...], settings: Settings, metrics: Metrics) -> None:
        estimates.check_size(settings, len(ids))
        self._parts = parts = Parts(ids, settings, metrics)
        if not settings.discover:
            check_listed(parts)
        self.inbox, self.outbox = parts.inbox, parts.outbox
        self._node_topics = NodeTopics(parts)
        self.router = Router(parts, self._node_topics)
        self._wiring = Wiring(settings, self.router, parts.outbox, parts.links, metrics)
        self._has_resumed = False
        self._configure()

    async def serve(
        self,
        resume: Callable[[dict[str, bytes]], None],
        keep_time: Callable[[], Coroutine[Any, Any, None]],
        set_problem: Callable[[str | None], None],
    ) -> NoReturn:
        """Until cancelled. Raises `AnotherDaemon` if the network is taken when we first arrive.

        `resume` is called once, with the retained `state`, `selection` and `nodes`.
        """

        def connected(retained: dict[str, bytes]) -> list[str]:
            if self._has_resumed:
                if not retained["devices"]:
                    self._node_topics.intervals.republish()
                return []
            self._has_resumed = True
            self._node_topics.resume(retained)
            resume(retained)
            return self._commands_to_look_at(retained)

        wiring = self._wiring
        wiring.connected, wiring.found = connected, self._note_sleepers
        wiring.keep_time, wiring.set_problem = keep_time, set_problem
        wiring.leaving = self._node_topics.timers.write
        try:
            await keep_connected(wiring)
        except asyncio.CancelledError:
            if self._parts.settings.commands and (count := self._node_topics.slowed):
                log.info(f"Devices stay asleep or slowed, as last told. {_RELEASE}", devices=count)
            raise

    def follow_nodes(self, ids: tuple[str, ...]) -> None:
        """Before the first decision that counts in this list. Whoever has left is released."""
        latest = self.inbox.nodes
        self._node_topics.follow_nodes(latest if latest.ids is ids else Nodes(ids))
        self._forget_strangers()
        self._wiring.resubscribe.set()

    def follow_selection(self, selection: Selection) -> None:
        self._node_topics.follow_selection(selection)
        remembered = len(self.router.freshness), len(self._node_topics.schedules.paces)
        if self.inbox.max_nodes and max(*remembered, self._parts.reach.size) > self._room:
            self._forget_strangers()

    def follow_field(self, field: Field, quantity: int = 0) -> None:
        self._node_topics.follow_field(field, quantity)

    def reconfigure(self, settings: Settings) -> None:
        """Take other tables and options on the same connection; or raise, and change nothing."""
        before = self._parts.directory
        for name in _FIXED:
            if getattr(settings, name) != getattr(before.settings, name):
                raise InputError(f"a change of {name.replace('_', '-')} needs a restart")
        estimates.check_size(settings, len(self.inbox.nodes.ids))
        self._parts.directory = Directory(settings, dict(before.origins))
        self._node_topics.follow_settings(before)
        for node in self._node_topics.nodes.ids:
            if before.device_of(node) != self._parts.directory.device_of(node):
                self.router.freshness.pop(node, None)  # another device has another clock
                self.inbox.change([node], Change.ONLINE)
        for node in before.listed.union(before.origins):
            self.inbox.set_kind(node, self._parts.directory.profile_of(node).kind)
        self._configure()
        self._wiring.settings, self._wiring.must_refetch = settings, True
        self._wiring.resubscribe.set()

    @property
    def _room(self) -> int:
        return len(self.inbox.nodes.ids) + 4 * (self.inbox.max_nodes or 0)

    def _configure(self) -> None:
        parts, settings = self._parts, self._parts.settings
        self.inbox.max_nodes = settings.max_nodes if settings.discover else None
        parts.reach.configure(settings.devices)
        self.router.configure()
        brokers = [table.broker for table in settings.devices if table.broker is not None]
        parts.links.configure(brokers, self.router, parts.reach.set_gateway)
        for node in parts.directory.listed:
            self.inbox.set_kind(node, parts.directory.profile_of(node).kind)
        for table in settings.devices if settings.commands else ():
            control = table.control or settings.control
            reached = table.family in (None, "esphome") or table.timer(control) is not None
            if control in ("ahead", "interval") and not reached:
                log.warning(
                    f"The preset {table.family} has no command for --control {control}, so its "
                    "devices are told only on this daemon's own topics. In its [[devices]] table, "
                    'set control = "none", or "interval" (for LoRaWAN with a downlink)'
                )

    def _forget_strangers(self) -> None:
        """A flood of names that never join must leave nothing behind."""
        parts, topics = self._parts, self._node_topics

        def is_wanted(name: str) -> bool:
            return self.inbox.expects(name) or name in topics.nodes.index

        for known in self.router.freshness, topics.schedules.paces:
            for name in [name for name in known if not is_wanted(name)]:
                del known[name]
        for name in list(parts.directory.origins):
            if not is_wanted(name) and name not in topics.timers.entries:
                parts.directory.forget(name)
        parts.reach.keep_only(is_wanted)

    def _commands_to_look_at(self, retained: dict[str, bytes]) -> list[str]:
        """A run that sends no `sample` should say so if an earlier one left devices on `sleep`."""
        directory, settings, topics = (
            self._parts.directory,
            self._parts.settings,
            self._parts.topics,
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

    def _note_sleepers(self, commands: dict[str, bytes]) -> None:
        if asleep := sum(payload == b"sleep" for payload in commands.values()):
            log.warning(_LEFT_ASLEEP, at_least=asleep)
