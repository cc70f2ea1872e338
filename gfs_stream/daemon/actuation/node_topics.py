"""What each node is told, and what is told of each node, from its joining to its leaving."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import structlog

from gfs_stream.daemon.actuation import handback, ledger
from gfs_stream.daemon.actuation.directory import Directory
from gfs_stream.daemon.actuation.intervals import Intervals
from gfs_stream.daemon.actuation.ledger import Entry
from gfs_stream.daemon.actuation.schedules import Schedules
from gfs_stream.daemon.actuation.timers import Timers
from gfs_stream.daemon.ingest import Nodes
from gfs_stream.daemon.transport.outbox import Message
from gfs_stream.daemon.wire.parts import Parts
from gfs_stream.devices.pattern import topic_for
from gfs_stream.engine.controller import Selection

_MOST_LEAVERS = 10_000  # on record; a release finds the rest by wildcard

log = structlog.get_logger()


class NodeTopics:
    """Lives on the event loop. `nodes` is the list that the engine's latest decision counts in."""

    def __init__(self, parts: Parts) -> None:
        self._parts, self._topics, self.nodes = parts, parts.topics, parts.inbox.nodes
        self.timers = Timers(parts)
        self.schedules = Schedules(parts, self.timers)
        self.intervals = Intervals(parts, self.timers)
        self._awake: set[str] | None = None
        self._resting: set[str] = set()  # those whose retained command is `sleep`
        self._unannounced: Sequence[str] = ()  # joined since the last selection
        self._commands = parts.outbox.new_feed(self.nodes.ids, self._command)

    @property
    def slowed(self) -> int:
        """How many devices are not on their own schedule."""
        return len(self._resting.union(self.timers.entries, self.schedules.paces))

    def answer(self, nodes: Iterable[str], message: Any, tick: int | None = None) -> None:
        """For the nodes of a message that had a reading, and the tick that it named."""
        parts = self._parts
        if not parts.settings.commands:
            return
        if not parts.settings.devices and parts.settings.control in ("now", "none"):
            return
        devices: dict[object, list[str]] = {}
        for node in nodes:
            _, control, timers = parts.directory.profile_of(node)
            origin = parts.directory.origin_of(node)
            if control == "ahead":
                devices.setdefault(origin.address if timers else node, []).append(node)
            elif control == "interval":
                self.intervals.heard([node])
            if control != "now" and node in self._resting:
                self._commands.send_first([node])
            elif control == "now" and node in self.nodes.index and origin.sources:
                self._note_address(node)
        for some in devices.values():
            self.schedules.answer(some, message, tick)

    def follow_nodes(self, nodes: Nodes) -> None:
        before, self.nodes = self.nodes, nodes
        joined = [node for node in nodes.ids if node not in before.index]
        self._commands.set_nodes(nodes.ids)
        if self._awake is not None:
            self._unannounced = [*self._unannounced, *joined]
        for node in before.ids:
            if node not in nodes.index:
                self._dismiss(node)

    def follow_selection(self, selection: Selection) -> None:
        if not self._parts.settings.commands:
            return
        ids, before = self.nodes.ids, self._awake
        awake = self._awake = {
            ids[node] for node in (*selection.nodes.tolist(), *selection.audit.tolist())
        }
        if before is None:
            self._commands.send_all()
        before = before or set()
        self._commands.send_first([*(awake - before), *(before - awake), *self._unannounced])
        self._unannounced = ()
        self.schedules.follow_plan(selection.tick, self.nodes.index, selection.next_reports)
        if selection.periods is not None:
            self.intervals.follow_periods(ids, selection.periods)

    def follow_settings(self, before: Directory) -> None:
        """After a reload: hand back the devices that we no longer steer as we did."""
        now = self._parts.directory
        for node in self.nodes.ids:
            replaced = before.device_of(node) != now.device_of(node)
            was, profile = before.profile_of(node), now.profile_of(node)
            if before.settings.commands and (
                replaced
                or not now.settings.commands
                or was.control != profile.control
                or (was.timers and not profile.timers)
            ):
                self._hand_back(node, before)
            if replaced:
                now.forget(node)
        self.intervals.review()
        if self._awake is not None and now.settings.commands:
            self._commands.send_all()

    def resume(self, retained: dict[str, bytes]) -> None:
        """Take over from an earlier run, given its retained messages."""
        parts, directory = self._parts, self._parts.directory
        self.timers.resume(retained["devices"])
        if not parts.settings.commands:
            return
        for node, entry in list(self.timers.entries.items()):
            if directory.profile_of(node).control not in (entry.control, "none"):
                self._send(self._undo(node, directory))
        if not parts.settings.discover:  # or whoever is missing may yet be found
            members = set(ledger.names_in(retained["selection"], "nodes", "audit"))
            earlier = members.union(
                ledger.names_in(retained["nodes"], "nodes"), self.timers.entries
            )
            self._part_with(
                earlier - self.nodes.index.keys() - parts.settings.aliases.keys(), members
            )

    def _part_with(self, leavers: set[str], awake: set[str]) -> None:
        """With `now`, a node that left between runs rests until it is released."""
        parts, asleep = self._parts, list[str]()
        for node in sorted(leavers):
            if parts.directory.profile_of(node).control != "now":
                self._dismiss(node)
                continue
            if node in awake:
                parts.outbox.deliver(Message(self._topics.node(node, "command"), b"sleep"))
            if len(asleep) < _MOST_LEAVERS:
                self.timers.record(node, self.timers.entry_of(node))
            asleep.append(node)
        if asleep:
            event = "Nodes that left the network sleep until `gfs-stream release --node ID`"
            log.info(event, count=len(asleep), nodes=asleep[:10])

    def _note_address(self, node: str) -> None:
        """A template's topic for a probe or a LoRaWAN device is known only once it is heard."""
        directory = self._parts.directory
        origin, known = directory.origin_of(node), self.timers.entries.get(node)
        is_plain = origin.address == (directory.device_of(node), "")
        is_news = not is_plain and (known is None or known.origin != origin)
        if is_news and any(directory.templates_for(node)):
            self.timers.record(node, Entry(origin, "now"))
            self._commands.send_first([node])

    def _dismiss(self, node: str) -> None:
        parts = self._parts
        # A name that is now an alias is still a device of ours.
        if parts.settings.commands and node not in parts.settings.aliases:
            self._hand_back(node, parts.directory)
        if parts.settings.commands:
            self._forget(node)
        parts.directory.forget(node)

    def _hand_back(self, node: str, directory: Directory) -> None:
        if node in self._resting or directory.profile_of(node).control == "now":
            self._send(handback.wake(self._topics, directory, node))
        self._send(self._undo(node, directory))

    def _undo(self, node: str, directory: Directory) -> list[Message]:
        """What takes back its interval and its family's command."""
        entry, messages = self.timers.entries.get(node), []
        self._forget(node)
        if entry is None:
            return []
        if entry.interval is not None:
            messages.append(Message(self._topics.node(directory.device_of(node), "interval"), b""))
        fellows = self.nodes.index.keys() & directory.nodes_at(entry.origin.address)
        if node in fellows or not fellows:
            messages += handback.reset_timers(directory, node, entry)
        else:  # its device still serves other nodes, which now answer for it
            for fellow in fellows:
                self.timers.record(fellow, self.timers.entry_of(fellow))
        return messages

    def _forget(self, node: str) -> None:
        self.timers.strike(node)
        self._resting.discard(node)
        for known in self.schedules.paces, self.intervals.periods, self.intervals.deliveries:
            known.pop(node, None)

    def _send(self, messages: Iterable[Message]) -> None:
        for message in dict.fromkeys(messages):
            self._parts.links.outbox_of(message.via).deliver(message)
            self.timers.note_retained(message.topic, message.payload, message.retain)

    def _command(self, node: str) -> Iterator[Message]:
        directory = self._parts.directory
        device = directory.device_of(node)
        if not directory.settings.commands:
            return
        if directory.profile_of(node).control != "now":
            if node in self._resting:  # it was told before it was heard to be of another kind
                self._resting.remove(node)
                yield from handback.wake(self._topics, directory, node)
            return
        awake = node in (self._awake or ())
        (self._resting.discard if awake else self._resting.add)(node)
        yield Message(self._topics.node(device, "command"), b"sample" if awake else b"sleep")
        for table, topic in directory.templates_for(node):
            # Asked again, since the last message took time and the answer may have changed.
            address = directory.origin_of(node).address
            awake = not (self._awake or set()).isdisjoint([node, *directory.nodes_at(address)])
            payload = (table.command_sample if awake else table.command_sleep).encode()
            yield Message(
                topic_for(topic, address), payload, table.command_retain, via=table.broker
            )
