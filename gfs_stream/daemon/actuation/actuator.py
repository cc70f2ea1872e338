"""Passes readings and decisions to each kind of control, and hands back devices that leave it."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import partial
from typing import Any, TypeAlias

import structlog

from gfs_stream.daemon.actuation.advice import Advice
from gfs_stream.daemon.actuation.directory import Directory, Profile
from gfs_stream.daemon.actuation.ledger import Ledger, Told, names_in
from gfs_stream.daemon.actuation.on_demand import OnDemand
from gfs_stream.daemon.actuation.requests import Requests
from gfs_stream.daemon.actuation.scheduled import Scheduled, Values
from gfs_stream.daemon.actuation.standing import StandingCommands
from gfs_stream.daemon.context import Context
from gfs_stream.daemon.ingest.batch import Kind, Nodes
from gfs_stream.daemon.transport.outbox import Message
from gfs_stream.devices.commands.driver import Driver, Listener
from gfs_stream.devices.wire.pattern import Address, Pattern
from gfs_stream.engine.controller import Selection

_MOST_LEAVERS = 10_000  # on record; a release finds the rest by wildcard
_COMMANDS_LOOKED_AT = 400
_USUAL = Kind()
_RELEASE = "`gfs-stream release`, with the options of `run`, returns them to their own schedule"
_LEFT_ASLEEP = f"An earlier run left devices asleep. {_RELEASE}"

Answer: TypeAlias = Callable[[Iterable[str], Any, int | None, Values], None]
"""The signature of `Actuator.answer`."""

log = structlog.get_logger()


class Actuator:
    """It lives on the event loop. `nodes` is the list that the engine's last decision counts in."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.nodes = context.inbox.nodes
        self.ledger = Ledger(
            lambda payload: context.outbox.put(Message(context.topics.devices, payload))
        )
        self.ledger.entries = context.directory.entries
        self._requests = Requests(context, self.ledger)
        self._on_demand = OnDemand(context)
        self.scheduled = Scheduled(context, self.ledger, self._requests)
        self.standing = StandingCommands(context, self.ledger, self._requests)
        self.kinds: dict[str, Kind] = {}  # as the engine was last told them
        self._advice = Advice()
        self._tick_seconds = context.clock.seconds
        self._looked_at: dict[str, str] = {}
        self._advice.on_tables(context.settings, self._tick_seconds)

    def listeners(self) -> Iterator[tuple[str, Callable[[str, bytes, bool], None], Hashable]]:
        """What drivers need to hear: each filter, what takes its messages, and its broker."""
        directory = self._context.directory
        names = (*self.nodes.ids, *directory.settings.aliases) if directory.settings.devices else ()
        depths = sorted({1} | {name.count("/") + 1 for name in names})
        for driver, pattern, listener in directory.listeners():
            for topic in dict.fromkeys(pattern.filters(depths)):
                yield topic, partial(self._hear, driver, pattern, listener), driver.table.broker

    def answer(self, nodes: Iterable[str], content: Any, tick: int | None, values: Values) -> None:
        """A message had readings of these nodes. `tick` is the one that it named, if any."""
        directory = self._context.directory
        settings = directory.settings
        if directory.is_plain:  # the short way, since such a network may be very large
            for node in nodes if settings.commands and settings.control == "ahead" else ():
                self.scheduled.answer([node], values, tick)
            return
        sleepers: dict[Address | str, list[str]] = {}
        for node in nodes:
            is_node = node in self._context.inbox.nodes.index
            address = directory.origin_of(node).address
            for driver in directory.description_of(node).drivers.values() if is_node else ():
                driver.note_reading(address.id, content)
            profile = self._review(node)
            if not settings.commands:
                continue
            if profile.control == "ahead":
                sleepers.setdefault(address if profile.drivers else node, []).append(node)
            if is_node:
                self._advice.on_node(directory, node, profile)
                self._answer_node(node, profile)
        for of_one_device in sleepers.values():
            self.scheduled.answer(of_one_device, values, tick)

    def follow_nodes(self, nodes: Nodes) -> None:
        before = self.nodes
        self.nodes = nodes
        joined = [node for node in nodes.ids if node not in before.index]
        self._on_demand.follow_nodes(nodes.ids, joined)
        for node in before.ids:
            if node not in nodes.index:
                self._dismiss(node)
        self._review_all(joined)

    def follow_selection(self, selection: Selection) -> None:
        context = self._context
        if context.clock.seconds != self._tick_seconds:
            self._tick_seconds = context.clock.seconds
            self._advice.on_tables(context.settings, self._tick_seconds)
        if not context.settings.commands:
            return
        ids = self.nodes.ids
        asked = (*selection.nodes.tolist(), *selection.audit.tolist())
        self._on_demand.follow_selection({ids[position] for position in asked})
        self.scheduled.follow_selection(selection, self.nodes.index)
        self.standing.follow_selection(selection, ids)
        for address in self._requests.expire():
            self._review_device(address)

    def follow_settings(self, before: Directory) -> None:
        """After a reload: hand back the devices that are no longer steered as they were."""
        now = self._context.directory
        self.ledger.folder = self._context.state_dir
        for node in self.nodes.ids:
            is_replaced = before.device_of(node) != now.device_of(node)
            was = before.profile_of(node)
            profile = now.profile_of(node)
            has_changed = was.control != profile.control or not _keys(was) <= _keys(profile)
            has_changed |= is_replaced or not now.settings.commands
            if before.settings.commands and has_changed:
                self._hand_back(node, before)
            if is_replaced:
                now.forget(node)
                self.ledger.clocks.pop(node, None)
            if not (before.is_plain and now.is_plain):
                self._review(node)
        self._advice.on_tables(now.settings, self._tick_seconds)
        self.standing.review()
        self._on_demand.tell_again()

    def resume(self, retained: dict[str, bytes]) -> list[str]:
        """Take over from an earlier run, given its retained messages.

        Returns the topics whose retained commands `found` should be given.
        """
        context = self._context
        directory = context.directory
        ledger = self.ledger
        ledger.folder = context.state_dir
        for problem in ledger.load(retained["devices"]):
            log.warning(f"Devices may be told their settings again, since {problem}")
        for node, entry in ledger.entries.items():
            if entry.origin.sources:
                directory.note(node, *entry.origin)
        if ledger.entries or ledger.clocks:
            ledger.write_soon()
        ledger.save(ledger.encode())
        listed = names_in(retained["nodes"], "nodes")
        if context.settings.commands and not context.settings.discover:  # or they may yet be found
            asked = set(names_in(retained["selection"], "nodes", "audit"))
            earlier = asked.union(listed, ledger.entries) - context.settings.aliases.keys()
            self._part_with(earlier - self.nodes.index.keys(), asked)
        self._review_all(self.nodes.ids)
        for node in list(ledger.entries):
            self._review(node)
        return self._commands_to_look_at(listed)

    def found(self, commands: dict[str, bytes]) -> None:
        """Wake the nodes that an earlier run left on `sleep` by mistake, and warn of any others."""
        settings = self._context.settings
        left_asleep = 0
        for topic, payload in commands.items():
            if payload == b"sleep" and (node := self._looked_at.get(topic)) is not None:
                is_spared = self._context.directory.profile_of(node).spared
                if settings.commands and (is_spared or settings.control == "now"):
                    self._on_demand.resting.add(node)
                    self._review(node)
                else:
                    left_asleep += 1
        if left_asleep:
            log.warning(_LEFT_ASLEEP, at_least=left_asleep)

    def leave(self) -> None:
        """The last chance to publish."""
        self.scheduled.save_clocks()
        self.ledger.write()

    def say_who_sleeps(self) -> None:
        slowed = self._on_demand.resting.union(self.ledger.entries, self.scheduled.paces)
        if self._context.settings.commands and slowed:
            log.info(
                f"Devices stay asleep or slowed, as last told. {_RELEASE}", devices=len(slowed)
            )

    def _answer_node(self, node: str, profile: Profile) -> None:
        directory = self._context.directory
        if profile.control != "now":
            self.standing.tell(node, listening=True)
            if profile.drivers:  # a request may have widened its threshold
                self._review(node)
            return
        self._on_demand.heard(node)
        # A template's topic for a probe or a LoRaWAN device is known only once it is heard.
        origin = directory.origin_of(node)
        told = self.ledger.entries.get(node)
        is_plain = origin.address == (directory.device_of(node), "")
        is_news = not is_plain and (told is None or told.origin != origin)
        if is_news and any(directory.templates_for(node)):
            self.ledger.record(node, Told(origin, "now"))
            self._on_demand.tell_again(node)

    def _hear(
        self,
        driver: Driver,
        pattern: Pattern,
        listener: Listener,
        topic: str,
        payload: bytes,
        retained: bool,
    ) -> None:
        for reply in listener(pattern.address_in(topic) or Address(), payload, retained):
            self._requests.take_reply(driver, reply)
            self._review_device(Address(reply.device))

    def _review(self, node: str, may_retry: bool = True) -> Profile:
        """Tell the engine how the node is steered, and undo what it was told under another control.

        `--control none` only watches, so it undoes nothing unless the node is to be spared.
        """
        directory = self._context.directory
        profile = directory.profile_of(node)
        if profile.kind != _USUAL or self.kinds.get(node, _USUAL) != _USUAL:
            self.kinds[node] = profile.kind
            self._context.inbox.set_kind(node, profile.kind)
        if not directory.settings.commands:
            return profile
        if profile.control != "now" and node in self._on_demand.resting:
            self._on_demand.wake(node, directory)
        told = self.ledger.entries.get(node)
        is_watching = profile.control == directory.settings.control == "none" and not profile.spared
        is_stale = told is not None and told.control != profile.control and not is_watching
        if is_stale and (may_retry or not self._requests.is_undoing(node)):
            self._undo(node, directory)
        return profile

    def _review_all(self, nodes: Iterable[str]) -> None:
        for node in () if self._context.directory.is_plain else nodes:
            self._review(node)

    def _review_device(self, address: Address) -> None:
        """There is news of it, but it need not be listening."""
        directory = self._context.directory
        for node in {directory.node_of(address.id), *directory.nodes_at(address)}:
            if node is not None and node in self.nodes.index:
                self._review(node, may_retry=False)

    def _commands_to_look_at(self, earlier_ids: list[str]) -> list[str]:
        """Of a run that sends `sleep` itself, only the nodes that it may not be sending it to."""
        directory = self._context.directory
        settings = directory.settings
        entries = self.ledger.entries
        unsteered = [
            n for n in entries if not settings.commands or directory.profile_of(n).control == "none"
        ]
        if left := [node for node in unsteered if not self._requests.is_undoing(node)]:
            log.warning(_LEFT_ASLEEP, at_least=len(left))
        nodes = [*settings.included, *settings.excluded]
        controls = {settings.control, *(table.control for table in settings.devices)}
        if settings.commands and "now" in controls:
            nodes += [n for n in directory.listed if directory.profile_of(n).control != "now"]
            others = earlier_ids if self._on_demand.has_passive_tables else []
        else:
            others = [] if left else earlier_ids or list(self.nodes.ids)
        nodes += others[:: len(others) // _COMMANDS_LOOKED_AT + 1]
        topics = self._context.topics
        self._looked_at = {
            topics.node(directory.device_of(node), "command"): node for node in nodes
        }
        return list(self._looked_at)

    def _part_with(self, leavers: set[str], awake: set[str]) -> None:
        """With `now`, a node that left between runs rests until it is released."""
        context = self._context
        asleep: list[str] = []
        for node in sorted(leavers):
            told = self.ledger.entries.get(node)
            controls = {context.directory.profile_of(node).control, told.control if told else "now"}
            if controls != {"now"}:
                self._dismiss(node)
                continue
            if node in awake:
                context.outbox.deliver(Message(context.topics.node(node, "command"), b"sleep"))
            if len(asleep) < _MOST_LEAVERS:
                self.ledger.record(node, self._requests.entry_of(node))
            asleep.append(node)
        if asleep:
            event = "Nodes that left the network sleep until `gfs-stream release --node ID`"
            log.info(event, count=len(asleep), nodes=asleep[:10])

    def _dismiss(self, node: str) -> None:
        directory = self._context.directory
        if node in directory.settings.aliases:  # it is still a device of ours, under another node
            self._on_demand.resting.discard(node)
            self.ledger.strike(node)
        elif directory.settings.commands:
            self._hand_back(node, directory)
        self.ledger.clocks.pop(node, None)
        directory.forget(node)

    def _hand_back(self, node: str, directory: Directory) -> None:
        if node in self._on_demand.resting or directory.profile_of(node).control == "now":
            self._on_demand.wake(node, directory)
        self._undo(node, directory)

    def _undo(self, node: str, directory: Directory) -> None:
        self.scheduled.paces.pop(node, None)
        self.standing.undo(node, directory.device_of(node))
        if (told := self.ledger.entries.get(node)) is None:
            return
        others = self.nodes.index.keys() & directory.nodes_at(told.origin.address)
        if node in others or not others:
            self._requests.undo(node, directory)
            return
        for other in others:  # its device still serves these, which now answer for it
            self.ledger.record(other, self._requests.entry_of(other))
        self.ledger.strike(node)


def _keys(profile: Profile) -> set[str]:
    return {driver.key for driver in profile.drivers.values()}
