"""Hands devices back to their own schedule, with no daemon running.

The retained `nodes` and `devices` name them, or else the state folder does. Wildcards find what
older runs left.
"""

import asyncio
import contextlib
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from gfs_stream.base.notes import listed
from gfs_stream.daemon.actuation import on_demand, requests, standing
from gfs_stream.daemon.actuation.directory import Directory
from gfs_stream.daemon.actuation.ledger import FILE_NAME, Ledger, Origin, Told, names_in
from gfs_stream.daemon.publishing.home_assistant import DISCOVERY_FILTERS, Entities
from gfs_stream.daemon.settings import Settings
from gfs_stream.daemon.store.folder import Folder
from gfs_stream.daemon.transport import dialect
from gfs_stream.daemon.transport.broker import Broker
from gfs_stream.daemon.transport.outbox import Message
from gfs_stream.daemon.transport.probe import AnotherDaemon, Identity, OtherDaemon, Probes
from gfs_stream.daemon.transport.session import BrokerFault, Session
from gfs_stream.devices.commands.driver import Driver
from gfs_stream.devices.pattern import Address, Pattern
from gfs_stream.devices.payloads import Rejected
from gfs_stream.devices.topics import Topics, encode_level

_NETWORK_TOPICS = ("status", "nodes", "selection", "field", "summary", "state")
_COMMAND_LEAVES = ("command", "interval", "threshold", "threshold/+")
_ESTIMATE_LEAVES = ("estimate", "estimate/+")
_PROBE_SECONDS = 2.5  # a daemon sends one every second
_REPLY_SECONDS = 15.0
_ID_DEPTHS = (1, 2, 3)
_MOST_ROUNDS = 50


@dataclass
class ReleaseReport:
    """`kept` are the topics of commands that stay retained, and `problems` what was left undone."""

    nodes: int = 0
    kept: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


@dataclass
class _Unconfirmed:
    """A command whose family answers, and has not said yes."""

    nodes: set[str]
    messages: list[Message]
    reason: str | None = None  # None while an answer may still come
    is_due: bool = False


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
        self._listening: set[Hashable] = set()
        self._topics = Topics(settings.network)
        self._report = ReleaseReport()
        self._directory = Directory(settings)
        self._listeners = list(self._directory.listeners())
        self._ledger = Ledger()
        self._ledger.folder = folder if folder is not None and folder.is_dir() else None
        self._only = {self._node_of(node) for node in only}
        self._unrecorded = set(self._only)  # nodes that may have been told more than we know
        self._done: set[str] = set()
        self._guessed: list[str] = []
        self._unconfirmed: dict[tuple[str, str], _Unconfirmed] = {}  # by device and setting
        self._news = asyncio.Event()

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
        await self._await_replies(wait)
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
            if not payload and not (ledger.folder / FILE_NAME).exists():  # an older release's
                self._unrecorded.update(served)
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
                await self._listen(driver.table.broker)
        undoings = requests.undo(self._directory, node, told)
        if not undoings:
            self._unconfirmed[node, ""] = _Unconfirmed({node}, [], "")
        device = told.origin.address.id
        for driver, messages in undoings.items():
            original = told.originals.get(driver.key)
            if driver.is_unchanged(device, original):
                continue
            if driver.is_guess(original) and (messages or told.changes):
                self._guessed.append(device)
            if messages and driver.acknowledges:
                unconfirmed = _Unconfirmed(set(), messages)
                self._unconfirmed.setdefault((device, driver.key), unconfirmed).nodes.add(node)
        return [message for messages in undoings.values() for message in messages]

    async def _listen(self, via: Hashable) -> None:
        """For replies, for readings, and for what a bridge retains about its devices."""
        if via in self._listening:
            return
        self._listening.add(via)
        session = await self._session_at(via)
        session.on_message = partial(self._hear, via)
        patterns = [
            pattern
            for driver, own, _ in self._listeners
            if driver.acknowledges and driver.table.broker == via
            for pattern in (own, *_readings_of(driver))
        ]
        filters = list(dict.fromkeys(f for each in patterns for f in each.filters(_ID_DEPTHS)))
        await session.retained(filters)
        await session.subscribe(filters)

    def _hear(self, via: Hashable, topic: str, payload: bytes, retained: bool) -> None:
        for driver, pattern, listener in self._listeners:
            if driver.table.broker != via:
                continue
            for reading in () if retained else _readings_of(driver):
                address = reading.address_in(topic) or Address()
                if waiting := self._unconfirmed.get((address.id, driver.key)):
                    waiting.is_due = True
            with contextlib.suppress(Rejected):
                its_address = pattern.address_in(topic)
                for reply in (
                    () if its_address is None else listener(its_address, payload, retained)
                ):
                    if reply.accepted:
                        self._unconfirmed.pop((reply.device, driver.key), None)
                    elif reply.accepted is False and (
                        waiting := self._unconfirmed.get((reply.device, driver.key))
                    ):
                        waiting.reason = reply.reason
        self._news.set()

    async def _await_replies(self, wait: float | None) -> None:
        """Without `wait`, a refusal is final."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(wait or _REPLY_SECONDS):
                while any(
                    u.messages and (wait or u.reason is None) for u in self._unconfirmed.values()
                ):
                    await self._news.wait()
                    self._news.clear()
                    for waiting in list(self._unconfirmed.values()):
                        if waiting.is_due and wait:
                            waiting.is_due = False
                            await self._send(waiting.messages)

    async def _sweep(self, erase: bool) -> None:
        """Round after round, since a broker sends only so many retained messages at once."""
        topics = self._topics
        if erase:
            names = [encode_level(name) for name in self._settings.quantities]
            leaves = ["estimate", *(f"estimate/{name}" for name in names if len(names) > 1)]
            if self._settings.estimates or self._settings.home_assistant:
                await self._send(
                    Message(topics.node(n, leaf), b"") for n in self._done for leaf in leaves
                )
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
        failed = {node for waiting in self._unconfirmed.values() for node in waiting.nodes}
        for node in self._done - failed:
            ledger.entries.pop(node, None)
            ledger.clocks.pop(node, None)
        report.nodes = len(self._done - failed)
        report.problems += dict.fromkeys(
            _problem(device, u) for (device, _), u in self._unconfirmed.items()
        )
        if guessed := [device for device in dict.fromkeys(self._guessed) if device not in failed]:
            report.notes.append(
                f"There is no record of how {listed(guessed)} reported before, so check that "
                "setting. docs/operating.md says what a release sends in its place."
            )
        if not (failed & self._unrecorded) and (
            not self._only or (ledger.folder and (ledger.folder / FILE_NAME).exists())
        ):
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
            if (
                message.retain
                and message.payload
                and not message.topic.startswith(self._topics.root)
            ):
                self._report.kept.append(message.topic)
        for via, some in by_broker.items():
            # The Things Stack offers only QoS 0.
            await (await self._session_at(via)).publish_all(some, qos=1 if via is None else 0)


def _readings_of(driver: Driver) -> list[Pattern]:
    return [Pattern(text, needs_id=False) for text in driver.table.reading_topic]


def _problem(device: str, unconfirmed: _Unconfirmed) -> str:
    if not unconfirmed.messages:
        return (
            f"{device!r} was sent a command that no [[devices]] table here describes: give the "
            "--preset or --config that it was run with"
        )
    return (
        f"{device!r} was not restored ({unconfirmed.reason or 'there was no reply'}). If it is "
        "asleep, wake it and release again, or give --wait 2h"
    )
