"""Hands devices back to their own schedule, with no daemon running.

The retained `nodes` and `devices` name them, or else the state folder does. Wildcards find what
older runs left.
"""

import contextlib
import itertools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from gfs_stream.base.notes import listed
from gfs_stream.daemon.actuation import on_demand, requests, standing
from gfs_stream.daemon.actuation.confirmations import Confirmations
from gfs_stream.daemon.actuation.directory import Directory
from gfs_stream.daemon.actuation.ledger import FILE_NAME, Ledger, Origin, Told, names_in
from gfs_stream.daemon.publishing.estimates import estimate_topics
from gfs_stream.daemon.publishing.home_assistant import DISCOVERY_FILTERS, Entities
from gfs_stream.daemon.settings import Settings
from gfs_stream.daemon.store.folder import Folder
from gfs_stream.daemon.transport import dialect
from gfs_stream.daemon.transport.broker import Broker
from gfs_stream.daemon.transport.outbox import Message
from gfs_stream.daemon.transport.probe import AnotherDaemon, Identity, OtherDaemon, Probes
from gfs_stream.daemon.transport.session import BrokerFault, Session
from gfs_stream.devices.wire.topics import Topics

_NETWORK_TOPICS = ("status", "nodes", "selection", "field", "summary", "state")
_COMMAND_LEAVES = ("command", "interval", "threshold", "threshold/+")
_ESTIMATE_LEAVES = ("estimate", "estimate/+")
_PROBE_SECONDS = 2.5  # a daemon sends one every second
_MOST_ROUNDS = 50


@dataclass
class ReleaseReport:
    """`kept` are the topics of commands that stay retained, and `problems` what was left undone."""

    nodes: int = 0
    kept: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


async def release(
    settings: Settings,
    only: Sequence[str] = (),
    folder: Path | None = None,
    wait: float | None = None,
) -> ReleaseReport:
    """Release every node, or `only` these. Raises `AnotherDaemon` or `BrokerFault`.

    For up to `wait` seconds, a device that has not confirmed is asked again whenever it reports.
    """
    name = f"{settings.client_id}-release" if settings.client_id else Identity.new().name
    async with contextlib.AsyncExitStack() as sessions:
        session = await sessions.enter_async_context(Session(settings.broker, name))
        return await _Release(settings, only, folder, session, sessions).run(wait)


class _Release:
    def __init__(
        self,
        settings: Settings,
        only: Sequence[str],
        folder: Path | None,
        session: Session,
        stack: contextlib.AsyncExitStack,
    ) -> None:
        self._settings = settings
        self._session = session
        self._stack = stack
        self._sessions: dict[Hashable, Session] = {None: session}
        self._topics = Topics(settings.network)
        self._report = ReleaseReport()
        self._directory = Directory(settings)
        self._confirmations = Confirmations(self._directory)
        self._ledger = Ledger()
        self._ledger.folder = folder if folder is not None and folder.is_dir() else None
        self._has_copy = folder is not None and (folder / FILE_NAME).exists()
        self._only = {self._node_of(node) for node in only}
        self._unrecorded = set(self._only)  # nodes that may have been told more than we know
        self._done: set[str] = set()
        self._guessed: list[str] = []
        self._failed: set[str] = set()

    async def run(self, wait: float | None) -> ReleaseReport:
        topics = self._topics
        retained = await self._session.retained([topics.status, topics.nodes, topics.devices])
        daemon = await self._running_daemon() if retained.get(topics.status) == b"online" else None
        if daemon and daemon.commands and not self._only:
            raise AnotherDaemon(
                f"a daemon still serves the network {self._settings.network!r}, and would put its "
                "devices back to sleep: stop it first"
            )
        served = names_in(retained.get(topics.nodes, b""), "nodes")
        if daemon and daemon.commands and not self._only.isdisjoint(served):
            self._report.notes.append("The daemon is running, and will steer its nodes again.")
        nodes = self._recall(retained.get(topics.devices, b""), served)
        await dialect.learn(self._session, [*nodes, *self._settings.aliases], topics.probe)
        await self._release(nodes)
        await self._sweep(erase=daemon is None or bool(self._only))  # a watcher keeps estimates
        await self._confirmations.wait(wait, self._send)
        if refused := self._session.refused:
            self._report.problems.append(f"the broker's ACL denies writing to {refused[0]}")
            return self._report  # the records stay, for another try
        await self._close_records(clear=daemon is None and not self._only)
        return self._report

    def _recall(self, payload: bytes, served: list[str]) -> set[str]:
        """Read the ledger. Returns the nodes to release."""
        ledger = self._ledger
        if problems := ledger.load(payload):
            raise BrokerFault(f"{problems[0]}. Remove it, and name each device with --node")
        for node, entry in ledger.entries.items():
            self._directory.note(node, *entry.origin)
        if not served and ledger.folder is not None and not self._only:
            served = list(Folder(ledger.folder).node_ids())
            if served and not (payload or self._has_copy):
                self._unrecorded.update(served)
                self._report.notes.append(
                    f"{ledger.folder} names the nodes, but not their devices. If a device goes by "
                    "another name, as a board with several probes does, release it with --node."
                )
        return self._only or {*served, *ledger.entries, *ledger.clocks, *self._directory.listed}

    async def _running_daemon(self) -> OtherDaemon | None:
        probe = await self._session.next_on(self._topics.probe, _PROBE_SECONDS)
        return None if probe is None else Probes(Identity.new()).take(probe)

    async def _release(self, nodes: Iterable[str]) -> None:
        messages: list[Message] = []
        for node in sorted(set(nodes) - self._done):
            self._done.add(node)
            entry = self._ledger.entries.get(node)
            messages += self._on_own_topics(node, entry)
            for told in [entry] if entry else self._presumed(node):
                if told.by_driver:
                    messages += await self._through_drivers(node, told)
        await self._send(dict.fromkeys(messages))

    def _on_own_topics(self, node: str, entry: Told | None) -> list[Message]:
        """Each topic is named, since some brokers retain nothing for a wildcard."""
        directory = self._directory
        control = entry.control if entry else directory.profile_of(node).control
        if control == "now":
            return list(on_demand.undo(self._topics, directory, node))
        leaves = {*(entry.retained if entry else ()), *(["interval"] * (control == "interval"))}
        return standing.undo(self._topics, directory.device_of(node), sorted(leaves))

    def _presumed(self, node: str) -> list[Told]:
        """With no record, a node may have had the command of any table that has its address."""
        address = self._directory.origin_of(node).address
        presumed = []
        for table in self._settings.devices if node in self._unrecorded else ():
            sources = frozenset([table.source])
            description = self._directory.description_of(node, sources)
            drivers = description.drivers.values()
            if table.covers(node) and any(d.steers and d.can_reach(address) for d in drivers):
                presumed.append(Told(Origin(address, sources), description.control, seconds=0))
            elif table.covers(node) and any(d.steers for d in drivers):
                self._report.notes.append(
                    f"If {node!r} is a LoRaWAN device, set its interval yourself: there is no "
                    "record of its application."
                )
        return presumed

    async def _through_drivers(self, node: str, told: Told) -> list[Message]:
        drivers = self._directory.description_of(node, told.origin.sources, told.control).drivers
        for driver in drivers.values():
            if driver.acknowledges:
                via = driver.table.broker
                await self._confirmations.listen(await self._session_at(via), via)
        undoings = requests.undo(self._directory, node, told)
        if not undoings:
            self._failed.add(node)
            self._report.problems.append(
                f"{node!r} was sent a command that no [[devices]] table here describes: give the "
                "--preset or --config that it was run with"
            )
        device = told.origin.address.id
        for driver, messages in undoings.items():
            original = told.originals.get(driver.key)
            if driver.is_unchanged(device, original):
                continue
            if driver.is_guess(original) and (messages or told.changes):
                self._guessed.append(device)
            if messages and driver.acknowledges:
                self._confirmations.expect(node, device, driver, messages)
        return [message for messages in undoings.values() for message in messages]

    async def _sweep(self, erase: bool) -> None:
        """Round after round, since a broker sends only so many retained messages at once."""
        topics = self._topics
        settings = self._settings
        named: list[str] = []  # since some brokers retain nothing for a wildcard
        if erase and (settings.estimates or settings.home_assistant):
            for quantity, node in itertools.product(range(len(settings.names)), self._done):
                named += estimate_topics(settings, topics, node, quantity)
        await self._send(Message(topic, b"") for topic in named)
        filters = [topics.any_node(leaf) for leaf in _COMMAND_LEAVES + _ESTIMATE_LEAVES * erase]
        filters += DISCOVERY_FILTERS * erase
        entities = Entities(self._settings.network)
        seen: set[str] = set()
        for _ in range(_MOST_ROUNDS):
            ours: set[str] = set()
            nodes = []
            for topic, payload in (await self._session.retained(filters)).items():
                if (own := topics.split_node(topic)) is None:
                    ours.update(entities.leftovers(topic, payload, self._only))
                elif (node := self._node_of(own[0])) in (self._only or [node]):
                    ours.add(topic)
                    nodes.append(node)
            if not (news := sorted(ours - seen)):
                break
            await self._release(nodes)
            await self._send(Message(t, b"sample", False) for t in news if t.endswith("/command"))
            await self._send(Message(topic, b"") for topic in news)
            seen |= ours
        if ours:
            self._report.problems.append(f"the broker still retains {min(ours)}: see its ACL")

    async def _close_records(self, clear: bool) -> None:
        """A device that was not restored stays in the ledger, with what it had, for another try."""
        report = self._report
        ledger = self._ledger
        failed = self._failed
        reasons = {}
        for (device, _), command in self._confirmations.missing.items():
            failed |= command.nodes
            reasons[device] = command.refusal or "there was no reply"
        for node in self._done - failed:
            ledger.entries.pop(node, None)
            ledger.clocks.pop(node, None)
        report.nodes = len(self._done - failed)
        report.problems += [
            f"{device!r} was not restored ({reason}). If it is asleep, wake it and release again, "
            "or give --wait 4h"
            for device, reason in reasons.items()
        ]
        if guessed := [device for device in dict.fromkeys(self._guessed) if device not in failed]:
            report.notes.append(
                f"There is no record of how {listed(guessed)} reported before, so check that "
                "setting. docs/operating.md says what a release sends in its place."
            )
        # An older release's folder gets no copy until all its nodes have been released.
        if self._has_copy or not (self._only or failed):
            ledger.save(ledger.encode())
        topics = self._topics
        messages = [Message(topics.devices, ledger.encode())]
        if clear:
            whole = [getattr(topics, name) for name in _NETWORK_TOPICS]
            whole += map(topics.field_of, self._settings.quantities)
            whole += await self._session.retained([f"{topics.field}/+"])
            messages += [Message(topic, b"") for topic in dict.fromkeys(whole)]
        await self._send(messages)

    def _node_of(self, name: str) -> str:
        return self._settings.aliases.get(name, name)

    async def _session_at(self, via: Hashable) -> Session:
        if via not in self._sessions:
            assert isinstance(via, Broker)
            session = Session(via, Identity.new().name)
            self._sessions[via] = await self._stack.enter_async_context(session)
        return self._sessions[via]

    async def _send(self, messages: Iterable[Message]) -> None:
        by_broker: dict[Hashable, list[Message]] = {}
        for message in messages:
            by_broker.setdefault(message.via, []).append(message)
            is_foreign = not message.topic.startswith(self._topics.root)
            if is_foreign and message.retain and message.payload:
                self._report.kept.append(message.topic)
        for via, some in by_broker.items():
            # The Things Stack offers only QoS 0.
            await (await self._session_at(via)).publish_all(some, qos=1 if via is None else 0)
