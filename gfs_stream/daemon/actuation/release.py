"""Hands devices back to their own schedule, with no daemon running.

The retained `nodes` and `devices` name them, or else the state folder does. Wildcards find what
older runs left. A release does no I/O of its own: it yields the steps that its caller is to take.
"""

import contextlib
import itertools
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeAlias

import orjson

from gfs_stream.base.notes import listed
from gfs_stream.daemon.actuation import on_demand, requests, standing
from gfs_stream.daemon.core.outbox import Message
from gfs_stream.daemon.core.settings import Settings
from gfs_stream.daemon.fleet.device import Event, Origin, Setting, Stage, Told
from gfs_stream.daemon.fleet.fleet import Fleet
from gfs_stream.daemon.fleet.ledger import FILE_NAME, Ledger, names_in
from gfs_stream.daemon.publishing.estimates import are_wanted
from gfs_stream.daemon.publishing.home_assistant import DISCOVERY_FILTERS, Entities
from gfs_stream.daemon.store.folder import Folder
from gfs_stream.daemon.store.session import SessionFile
from gfs_stream.devices.driver import Driver, Reply
from gfs_stream.devices.wire.pattern import Address, Pattern
from gfs_stream.devices.wire.payloads import Rejected
from gfs_stream.devices.wire.topics import encode_level, of_quantity

_NETWORK_TOPICS = (
    "status",
    "nodes",
    "selection",
    "field",
    "summary",
    "forecast",
    "state",
    "alarms",
)
_COMMAND_LEAVES = ("command", "interval", "threshold", "threshold/+")
_ESTIMATE_LEAVES = ("estimate", "estimate/+")
_PROBE_SECONDS = 2.5  # a daemon sends one every second
_MOST_ROUNDS = 50
_REPLY_SECONDS = 15.0  # Zigbee2MQTT gives up on a device after about ten
_ID_DEPTHS = (1, 2, 3)


class Publish(NamedTuple):
    messages: list[Message]


class Fetch(NamedTuple):
    """Give `receive` what the network's broker retains under these filters."""

    filters: list[str]


class Subscribe(NamedTuple):
    """The same at any broker, and go on giving it what comes."""

    filters: list[str]
    via: Hashable = None


class Wait(NamedTuple):
    seconds: float
    is_over: Callable[[], bool]


class LearnSpelling(NamedTuple):
    """Find out what the broker makes of these names in a topic."""

    names: list[str]


class EndSession(NamedTuple):
    """Make the broker forget the session of this client."""

    client_id: str


Step: TypeAlias = Publish | Fetch | Subscribe | Wait | LearnSpelling | EndSession


class NotReleased(Exception):
    """Nothing has been sent."""


class _Awaited(NamedTuple):
    """An undoing that its device is to confirm."""

    setting: Setting
    messages: list[Message]


@dataclass
class ReleaseReport:
    """`kept` are the topics of commands that stay retained, and `problems` what was left undone."""

    nodes: int = 0
    kept: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


class Release:
    """Of every node, or `only` these. Take each of its `steps`, and then read `report`.

    For up to `wait` seconds, a device that has not confirmed is asked again whenever it reports.
    The caller adds to `refused` the topics to which the broker does not let it publish.
    """

    def __init__(
        self,
        settings: Settings,
        only: Sequence[str] = (),
        folder: Path | None = None,
        wait: float | None = None,
    ) -> None:
        self.report = ReleaseReport()
        self.refused: list[str] = []
        self._settings = settings
        self._wait = wait
        self._fleet = Fleet(settings, folder if folder is not None and folder.is_dir() else None)
        self._topics = self._fleet.topics
        self._ledger = Ledger(self._fleet)
        self._listeners = [one for one in self._fleet.listeners() if one[0].acknowledges]
        self._listening: set[Hashable] = set()
        self._awaited: dict[tuple[str, str], _Awaited] = {}  # by device and `Driver.key`
        self._retained: dict[str, bytes] = {}
        self._daemon_steers: bool | None = None  # None while no daemon has been heard
        self._has_copy = folder is not None and (folder / FILE_NAME).exists()
        self._only = {self._node_of(node) for node in only}
        self._unrecorded = set(self._only)  # nodes that may have been told more than we know
        self._done: set[str] = set()
        self._guessed: list[str] = []
        self._failed: set[str] = set()

    def steps(self) -> Iterator[Step]:
        """Raises `NotReleased`."""
        topics = self._topics
        retained = yield from self._fetch([topics.status, topics.nodes, topics.devices])
        if retained.get(topics.status) == b"online":
            yield Subscribe([topics.probe])
            yield Wait(_PROBE_SECONDS, lambda: self._daemon_steers is not None)
        is_alone = self._daemon_steers is None
        if self._daemon_steers and not self._only:
            raise NotReleased(
                f"a daemon still serves the network {self._settings.network!r}, and would put its "
                "devices back to sleep: stop it first"
            )
        served = names_in(retained.get(topics.nodes, b""), "nodes")
        if self._daemon_steers and not self._only.isdisjoint(served):
            self.report.notes.append("The daemon is running, and will steer its nodes again.")
        nodes = self._recall(retained.get(topics.devices, b""), served)
        yield LearnSpelling([*nodes, *self._settings.aliases])
        yield from self._release(nodes)
        yield from self._sweep(erase=is_alone or bool(self._only))  # a watcher keeps estimates
        yield Wait(self._wait or _REPLY_SECONDS, self._is_answered)
        if self.refused:  # the records stay, for another try
            self.report.problems.append(f"the broker's ACL denies writing to {self.refused[0]}")
        else:
            yield from self._close_records(clear=is_alone and not self._only)

    def receive(
        self, topic: str, payload: bytes, retained: bool = False, via: Hashable = None
    ) -> list[Message]:
        """Returns what to publish at once, to a device that has just shown that it is awake."""
        if via is None and retained:
            self._retained[topic] = payload
        elif via is None and topic == self._topics.probe:
            with contextlib.suppress(ValueError, AttributeError):
                self._daemon_steers = orjson.loads(payload).get("commands") is not False
        again: list[Message] = []
        for driver, pattern, listener in self._listeners:
            if driver.table.broker != via:
                continue
            for readings in _readings_of(driver) if self._wait and not retained else ():
                awaited = self._awaited.get(
                    ((readings.address_in(topic) or Address()).id, driver.key)
                )
                if awaited and awaited.setting.stage is not Stage.UNDO_TAKEN:
                    again += awaited.messages
            if (address := pattern.address_in(topic)) is not None:
                with contextlib.suppress(Rejected):
                    for reply in listener(address, payload, retained):
                        self._take_reply(driver, reply)
        return list(dict.fromkeys(again))

    def _take_reply(self, driver: Driver, reply: Reply) -> None:
        awaited = self._awaited.get((reply.device, driver.key))
        if awaited and reply.accepted is not None:
            awaited.setting.step(Event.ACCEPT if reply.accepted else Event.FAIL)
            awaited.setting.reason = reply.reason

    def _is_answered(self) -> bool:
        """Unless it may wait, a refusal is final."""
        settings = (awaited.setting for awaited in self._awaited.values())
        return not any(one.is_open or (one.has_failed and self._wait) for one in settings)

    def _fetch(self, filters: list[str]) -> Generator[Step, None, dict[str, bytes]]:
        self._retained = {}
        yield Fetch(filters)
        return dict(self._retained)

    def _recall(self, payload: bytes, served: list[str]) -> set[str]:
        """Read the ledger. Returns the nodes to release."""
        fleet = self._fleet
        if problems := self._ledger.load(payload):
            raise NotReleased(f"{problems[0]}. Remove it, and name each device with --node")
        if not served and fleet.folder is not None and not self._only:
            served = list(Folder(fleet.folder).node_ids())
            if served and not (payload or self._has_copy):
                self._unrecorded.update(served)
                self.report.notes.append(
                    f"{fleet.folder} names the nodes, but not their devices. If a device goes by "
                    "another name, as a board with several probes does, release it with --node."
                )
        return self._only or {*served, *fleet.devices, *fleet.listed}

    def _release(self, nodes: Iterable[str]) -> Iterator[Step]:
        messages: list[Message] = []
        for node in sorted(set(nodes) - self._done):
            self._done.add(node)
            entry = self._fleet.entry(node)
            messages += self._on_own_topics(node, entry)
            for told in [entry] if entry else self._presumed(node):
                if told.by_driver:
                    yield from self._listen_for(node, told)
                    messages += self._through_drivers(node, told)
        yield self._publish(dict.fromkeys(messages))

    def _on_own_topics(self, node: str, entry: Told | None) -> list[Message]:
        """Each topic is named, since some brokers retain nothing for a wildcard."""
        fleet = self._fleet
        control = entry.control if entry else fleet.profile_of(node).control
        if control == "now":
            return list(on_demand.undo(fleet, node))
        leaves = set(entry.retained if entry else ())
        if control == "interval":
            leaves.add("interval")
        return standing.undo(self._topics, fleet.device_of(node), sorted(leaves))

    def _presumed(self, node: str) -> list[Told]:
        """With no record, a node may have had the command of any table that has its address."""
        address = self._fleet.origin_of(node).address
        presumed = []
        for table in self._settings.devices if node in self._unrecorded else ():
            sources = frozenset([table.source])
            description = self._fleet.description_of(node, sources)
            drivers = description.drivers.values()
            if table.covers(node) and any(d.steers and d.can_reach(address) for d in drivers):
                presumed.append(Told(Origin(address, sources), description.control, seconds=0))
            elif table.covers(node) and any(d.steers for d in drivers):
                self.report.notes.append(
                    f"If {node!r} is a LoRaWAN device, set its interval yourself: there is no "
                    "record of its application."
                )
        return presumed

    def _listen_for(self, node: str, told: Told) -> Iterator[Step]:
        """For replies and readings. Drivers first take in what a bridge retains of its devices."""
        drivers = self._fleet.description_of(node, told.origin.sources, told.control).drivers
        brokers = {driver.table.broker for driver in drivers.values() if driver.acknowledges}
        for via in brokers - self._listening:
            self._listening.add(via)
            filters = {
                topic
                for driver, replies, _ in self._listeners
                if driver.table.broker == via
                for pattern in (replies, *_readings_of(driver))
                for topic in pattern.filters(_ID_DEPTHS)
            }
            yield Subscribe(sorted(filters), via)

    def _through_drivers(self, node: str, told: Told) -> list[Message]:
        undoings = requests.undo(self._fleet, node, told)
        if not undoings:
            self._failed.add(node)
            self.report.problems.append(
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
                awaited = _Awaited(Setting(Stage.UNDO_SENT), messages)
                awaited = self._awaited.setdefault((device, driver.key), awaited)
                self._fleet[node].settings[driver.key] = awaited.setting
        return [message for messages in undoings.values() for message in messages]

    def _sweep(self, erase: bool) -> Iterator[Step]:
        """Round after round, since a broker sends only so many retained messages at once."""
        topics = self._topics
        settings = self._settings
        named: list[str] = []  # since some brokers retain nothing for a wildcard
        if erase and are_wanted(settings):
            for quantity, node in itertools.product(range(len(settings.names)), self._done):
                named += of_quantity(topics.node(node, "estimate"), settings.names, quantity)
        yield self._publish(Message(topic, b"") for topic in named)
        filters = [topics.any_node(leaf) for leaf in _COMMAND_LEAVES]
        if erase:
            filters += [*map(topics.any_node, _ESTIMATE_LEAVES), *DISCOVERY_FILTERS]
        entities = Entities(self._settings.network)
        seen: set[str] = set()
        for _ in range(_MOST_ROUNDS):
            ours: set[str] = set()
            nodes = []
            for topic, payload in (yield from self._fetch(filters)).items():
                if (own := topics.split_node(topic)) is None:
                    ours.update(entities.leftovers(topic, payload, self._only))
                elif not self._only or self._node_of(own[0]) in self._only:
                    ours.add(topic)
                    nodes.append(self._node_of(own[0]))
            if not (news := sorted(ours - seen)):
                break
            yield from self._release(nodes)
            yield self._publish(
                Message(t, b"sample", False) for t in news if t.endswith("/command")
            )
            yield self._publish(Message(topic, b"") for topic in news)
            seen |= ours
        if ours:
            self.report.problems.append(f"the broker still retains {min(ours)}: see its ACL")

    def _close_records(self, clear: bool) -> Iterator[Step]:
        """A device that was not restored stays in the ledger, with what it had, for another try."""
        report = self.report
        ledger = self._ledger
        failed = self._failed
        reasons = {
            device: setting.reason or "there was no reply"
            for (device, _), (setting, _) in self._awaited.items()
            if setting.stage is not Stage.UNDO_TAKEN
        }
        for node in self._done - failed:
            record = self._fleet[node]
            if any(setting.stage is not Stage.UNDO_TAKEN for setting in record.settings.values()):
                failed.add(node)
            else:
                self._fleet.record(node, None)
                record.timer = None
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
            whole += (f"{topics.field}/{encode_level(name)}" for name in self._settings.quantities)
            whole += yield from self._fetch([f"{topics.field}/+", f"{topics.forecast}/+"])
            messages += [Message(topic, b"") for topic in dict.fromkeys(whole)]
        yield self._publish(messages)
        if clear and self._fleet.folder is not None:
            session = SessionFile(self._fleet.folder)
            if session.token is not None:
                yield EndSession(
                    self._settings.client_id or session.client_id(self._settings.network)
                )

    def _node_of(self, name: str) -> str:
        return self._settings.aliases.get(name, name)

    def _publish(self, messages: Iterable[Message]) -> Publish:
        step = Publish(list(messages))
        for message in step.messages:
            is_foreign = not message.topic.startswith(self._topics.root)
            if is_foreign and message.retain and message.payload:
                self.report.kept.append(message.topic)
        return step


def _readings_of(driver: Driver) -> list[Pattern]:
    return [Pattern(text, needs_id=False) for text in driver.table.reading_topic]
