"""Hands devices back to their own schedule, from nothing but what the broker has retained.

The retained `nodes` and `devices` name them on any broker; wildcards find what older runs left.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from gfs_stream.daemon.actuation import handback, ledger
from gfs_stream.daemon.actuation.directory import Directory, Origin
from gfs_stream.daemon.actuation.ledger import Entry
from gfs_stream.daemon.publishing.home_assistant import DISCOVERY_FILTERS, Entities
from gfs_stream.daemon.settings import Settings
from gfs_stream.daemon.transport.broker import Broker
from gfs_stream.daemon.transport.outbox import Message
from gfs_stream.daemon.transport.probe import Identity, Probes, Stranger
from gfs_stream.daemon.transport.visit import Visit, visiting
from gfs_stream.daemon.transport.wiring import AnotherDaemon, BrokerFault
from gfs_stream.devices.topics import Topics

_NETWORK_TOPICS = ("status", "nodes", "selection", "field", "summary", "state")
_NODE_LEAVES = ("command", "interval", "estimate", "estimate/+")
_PROBE_SECONDS = 2.5  # a daemon sends one every second
_MOST_ROUNDS = 50


@dataclass
class Outcome:
    """`problems` are what was left undone."""

    nodes: int = 0
    kept: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


async def release(settings: Settings, only: Sequence[str] = ()) -> Outcome:
    """Every node, or `only` these. Raises `AnotherDaemon` or `BrokerFault`."""
    name = f"{settings.client_id}-release" if settings.client_id else Identity.new().name
    async with visiting(settings.broker, name) as visit:
        return await _Release(settings, only, visit, name).run()


class _Release:
    def __init__(self, settings: Settings, only: Sequence[str], visit: Visit, name: str) -> None:
        self._settings, self._visit, self._name = settings, visit, name
        self._topics, self._outcome = Topics(settings.network), Outcome()
        self._directory = Directory(settings, {})
        self._only = {self._node_of(node) for node in only}
        self._done: set[str] = set()

    async def run(self) -> Outcome:
        topics, outcome = self._topics, self._outcome
        whole = [getattr(topics, name) for name in _NETWORK_TOPICS]
        retained = await self._visit.retained([topics.status, topics.nodes, topics.devices])
        daemon = await self._running_daemon() if retained.get(topics.status) == b"online" else None
        if daemon and daemon.commands and not self._only:
            raise AnotherDaemon(
                f"a daemon still serves the network {self._settings.network!r}, and would put its "
                "devices back to sleep: stop it first"
            )
        entries = self._entries(retained.get(topics.devices, b""))
        listed = ledger.names_in(retained.get(topics.nodes, b""), "nodes")
        nodes = self._only or {*listed, *entries, *self._directory.listed}
        if daemon and daemon.commands and not self._only.isdisjoint(listed):
            outcome.notes.append("The daemon is running, and steers a node while it has it.")
        await self._learn_dialect([*nodes, *self._settings.aliases])

        erase = daemon is None or bool(self._only)  # one that only watches keeps its estimates
        await self._release(nodes, entries, erase)
        await self._sweep(entries, erase)
        if erase:
            await self._remove_entities()
        if refused := self._visit.refused:
            outcome.problems.append(f"the broker's ACL denies writing to {refused[0]}")
            return outcome  # the records stay, for another try
        if topics.devices in retained:
            await self._send([Message(topics.devices, ledger.encode(entries))])
        if daemon is None and not self._only:
            whole += map(topics.field_of, self._settings.quantities)
            whole += await self._visit.retained([f"{topics.field}/+"])
            await self._send(Message(topic, b"") for topic in dict.fromkeys(whole))
        outcome.nodes = len(self._done)
        return outcome

    def _entries(self, payload: bytes) -> dict[str, Entry]:
        try:
            entries = ledger.decode(payload)
        except ValueError as reason:
            raise BrokerFault(
                f"the record of devices on {self._topics.devices} cannot be used, as {reason}: "
                "clear it, and name each device with --node"
            ) from None
        for node, entry in entries.items():
            self._directory.note(node, *entry.origin)
        return entries

    async def _running_daemon(self) -> Stranger | None:
        probe = await self._visit.next_on(self._topics.probe, _PROBE_SECONDS)
        return None if probe is None else Probes(Identity.new()).take(probe)

    async def _learn_dialect(self, names: Iterable[str]) -> None:
        dialect = self._visit.dialect
        if odd := dialect.untried(names):
            broker, name = self._settings.broker, self._name[:-1] + "T"
            await dialect.learn(broker, name, self._visit.version_5, self._topics.probe, odd)

    async def _release(self, nodes: Iterable[str], entries: dict[str, Entry], erase: bool) -> None:
        """Takes from `entries` those that it has undone."""
        topics, directory = self._topics, self._directory
        messages: list[Message] = []
        for node in sorted(set(nodes) - self._done):
            self._done.add(node)
            device, entry = directory.device_of(node), entries.get(node)
            control = directory.profile_of(node).control if entry is None else entry.control
            if control == "now":
                messages += handback.wake(topics, directory, node)
            if control == "interval":
                messages.append(Message(topics.node(device, "interval"), b""))
            if entry is None:
                messages += self._unrecorded(node) if self._only else ()
            elif (resets := list(handback.reset_timers(directory, node, entry))) or (
                not handback.was_timed(entry)
            ):
                messages += resets
                del entries[node]
            else:
                self._outcome.problems.append(
                    f"{node!r} was sent a command that no [[devices]] table here describes: give "
                    "the --preset or --config that it was run with"
                )
        await self._send(dict.fromkeys(messages))

    def _unrecorded(self, node: str) -> Iterator[Message]:
        """A node that is asked for by name is sent every table's release that has its address."""
        address = self._directory.origin_of(node).address
        for table in self._settings.devices:
            control = table.control or self._settings.control
            timer = table.timer(control)
            if timer and table.covers(node) and "{app}" not in timer.topic:
                entry = Entry(Origin(address, frozenset([table.source])), control, seconds=0)
                yield from handback.reset_timers(self._directory, node, entry)

    async def _sweep(self, entries: dict[str, Entry], erase: bool) -> None:
        """Round after round, since a broker sends only so many retained messages at once."""
        topics, seen = self._topics, set[str]()
        filters = [topics.any_node(leaf) for leaf in (_NODE_LEAVES if erase else _NODE_LEAVES[:2])]
        for _ in range(_MOST_ROUNDS):
            owners = {
                topic: node
                for topic, payload in (await self._visit.retained(filters)).items()
                if (node := self._owner(topic, payload)) and node in (self._only or [node])
            }
            if not owners.keys() - seen:
                break
            await self._release(owners.values(), entries, erase)
            news = sorted(owners.keys() - seen)
            await self._send(Message(t, b"sample", False) for t in news if t.endswith("/command"))
            await self._send(Message(topic, b"") for topic in news)
            seen |= owners.keys()
        if owners:
            self._outcome.problems.append(f"the broker still retains {min(owners)}: see its ACL")

    async def _remove_entities(self) -> None:
        entities = Entities(self._settings.network)
        cleared: set[str] = set()
        for _ in range(_MOST_ROUNDS):
            configs = await self._visit.retained(list(DISCOVERY_FILTERS))
            found = [
                t for config in configs.items() for t in entities.leftovers(*config, self._only)
            ]
            if cleared.issuperset(found):
                break
            await self._send(Message(topic, b"") for topic in found)
            cleared.update(found)

    def _owner(self, topic: str, payload: bytes) -> str | None:
        own = self._topics.split_node(topic)
        return None if own is None else self._node_of(own[0])

    def _node_of(self, name: str) -> str:
        return self._settings.aliases.get(name, name)

    async def _send(self, messages: Iterable[Message]) -> None:
        by_broker: dict[Hashable, list[Message]] = {None: []}
        for message in messages:
            by_broker.setdefault(message.via, []).append(message)
            if message.payload and not message.topic.startswith(self._topics.root):
                self._outcome.kept += [message.topic] * message.retain
        for broker, some in by_broker.items():
            if isinstance(broker, Broker):
                async with visiting(broker, Identity.new().name) as visit:
                    await visit.publish(some, qos=0)  # all that The Things Stack offers
            else:
                await self._visit.publish(some)
