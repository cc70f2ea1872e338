"""The daemon's parts, put together. It has no socket, and takes its clock from a subclass.

messages → Router → Inbox ⇒ Engine
messages ← Outbox ← Actuator, Publisher, Announcer ⇐ its decisions

`live.py` runs it with a broker and a thread for the engine. `stepped.py` lets a caller step it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import structlog

from gfs_stream.base.errors import InputError
from gfs_stream.daemon.actuation.actuator import Actuator
from gfs_stream.daemon.actuation.bookkeeper import Bookkeeper
from gfs_stream.daemon.alarms.announcer import Announcer
from gfs_stream.daemon.alarms.notifier import Send
from gfs_stream.daemon.app.engine import Engine
from gfs_stream.daemon.app.gaps import Gaps
from gfs_stream.daemon.core.batch import Nodes
from gfs_stream.daemon.core.decisions import (
    Decision,
    EventsFound,
    NodesChanged,
    TickClosed,
    TickOpened,
    TickReviewed,
)
from gfs_stream.daemon.core.inbox import Inbox
from gfs_stream.daemon.core.machine import Clock, Submit
from gfs_stream.daemon.core.metrics import Metrics
from gfs_stream.daemon.core.outbox import Message, Outbox
from gfs_stream.daemon.core.settings import Settings
from gfs_stream.daemon.core.setup import Setup
from gfs_stream.daemon.core.ticks import TickClock
from gfs_stream.daemon.core.view import View
from gfs_stream.daemon.fleet.fleet import Fleet
from gfs_stream.daemon.fleet.ledger import names_in
from gfs_stream.daemon.ingest.router import Router
from gfs_stream.daemon.monitoring.node_metrics import NodeMetrics
from gfs_stream.daemon.monitoring.progress_metrics import ProgressMetrics
from gfs_stream.daemon.publishing import estimates
from gfs_stream.daemon.publishing.publisher import Publisher
from gfs_stream.daemon.runtime.runtime import Runtime
from gfs_stream.daemon.runtime.state import OtherNodes, State
from gfs_stream.daemon.store import Store
from gfs_stream.daemon.store.folder import InUse
from gfs_stream.devices.wire import outgoing
from gfs_stream.engine.learning.learner import Background
from gfs_stream.engine.nodes.states import Cause

_FIXED = ("broker", "network", "client_id", "tick", "quantities", "places")

log = structlog.get_logger()


class Machine(NamedTuple):
    """The time, and where slow jobs run. If it `waits`, a refit takes effect at a fixed tick.

    `sender` makes what sends notifications to a URL, or raises `InputError`.
    """

    clock: Clock
    write: Submit
    refit: Submit
    waits: bool
    sender: Callable[[str], Send]


class Daemon(ABC):
    """All but `engine` belongs to one thread. `problem` is None while the daemon is ready."""

    def __init__(self, setup: Setup, machine: Machine) -> None:
        """Recovers from the state folder. Raises `InUse`."""
        settings = setup.settings
        clock = machine.clock
        _check(setup)
        self._machine = machine
        self.runtime = runtime = Runtime(setup, Background(machine.refit, machine.waits))
        store = Store(setup.state_dir, runtime, clock, machine.write) if setup.state_dir else None
        if store is not None:
            store.recover(machine.refit)
        runtime.setup = replace(setup, history={})  # it has served, and may be large

        self.problem: str | None = "not connected to the broker yet"
        self.on_new_filters: Callable[[bool], None] = lambda _: None
        self.metrics = metrics = Metrics(settings.network, settings.quantities, clock)
        self.fleet = fleet = Fleet(settings, setup.state_dir)
        self.will = Message(fleet.topics.status, b"offline")
        self.inbox = inbox = Inbox(
            runtime.nodes.ids, metrics, clock, settings.names, fleet.reports_on_change
        )
        self.outbox = outbox = Outbox(metrics, clock)
        self._ticks = ticks = TickClock(inbox, settings.tick, clock, metrics)
        self._bookkeeper = Bookkeeper(fleet, outbox, clock, machine.write)
        self._actuator = Actuator(fleet, inbox, outbox, ticks)
        self.router = Router(fleet, inbox, ticks, metrics, self._actuator.answer)
        self._publisher = Publisher(fleet, inbox, outbox)
        self._announcer = Announcer(fleet, outbox, metrics, clock, machine.write, machine.sender)
        self.engine = Engine(runtime, store, inbox, metrics, self._emit, fleet.unit_of, clock)
        self._gaps = Gaps(fleet, inbox, ticks, clock, store if self.view.takes_turns else None)
        self._has_resumed = False
        self._configure()
        metrics.registry.register(ProgressMetrics(lambda: self.view))
        metrics.registry.register(NodeMetrics(lambda: self.view))

    @abstractmethod
    def _start_engine(self, state: State | None) -> None:
        """Have the engine `resume`, and from then on `take` each of the inbox's batches."""

    @abstractmethod
    def _emit(self, *decisions: Decision) -> None:
        """Have the engine's decisions reach `follow`."""

    @property
    def settings(self) -> Settings:
        return self.fleet.settings

    @property
    def view(self) -> View:
        return self.engine.monitor.view

    @property
    def failure(self) -> str | None:
        """What only a restart can mend; None while the engine runs."""
        return self.engine.failure

    @property
    def records(self) -> list[str]:
        topics = self.fleet.topics
        return [topics.state, topics.selection, topics.nodes, topics.devices, topics.alarms]

    @property
    def session(self) -> tuple[str | None, int]:
        return self._gaps.session(self.settings)

    def connected(self, retained: dict[str, bytes], session_present: bool) -> list[str]:
        """Takes what is retained on `records`. Returns the topics for `found`."""
        to_look_at = self._take_records(retained)
        self._gaps.connected(session_present)
        self.router.is_backlog = session_present and self._ticks.is_own
        return to_look_at

    def _take_records(self, retained: dict[str, bytes]) -> list[str]:
        state, selection, nodes, devices, alarms = (retained.get(t, b"") for t in self.records)
        if self._has_resumed:
            if not devices:
                self._actuator.republish()
            return []
        self._has_resumed = True
        listed = names_in(nodes, "nodes")
        asked = names_in(selection, "nodes", "audit")
        self._bookkeeper.load(devices)
        to_look_at = self._actuator.resume(listed, set(asked))
        self._publisher.resume(listed, names_in(nodes, "places"))
        if self.settings.discover:
            # They may be asleep at that run's word, and so never be heard again.
            self.engine.take_in(listed)
        self.outbox.put(self.engine.nodes_message())
        self.engine.earlier_members = asked
        self.engine.resume_events(active := self._announcer.resume(alarms))
        self._publisher.follow_alarms(active)
        self._resume(self._state_in(state) if state else None)
        return to_look_at

    def found(self, retained: dict[str, bytes]) -> None:
        self._actuator.found(retained)

    def note_loss(self) -> None:
        """The broker has dropped messages."""
        self._gaps.doubt(Cause.BROKER)

    def ready(self, backlog: int = 0) -> None:
        """Everything is subscribed to. The session had kept `backlog` messages."""
        self.router.is_backlog = False
        self._gaps.caught_up(backlog)
        self._ticks.start(counts_outage=self.view.takes_turns)

    def disconnect(self) -> None:
        self._ticks.stop()
        self._gaps.disconnected()

    def last_words(self) -> list[Message]:
        """What devices were told must be on record, or the next run tells them again."""
        self._gaps.stop()
        self._actuator.stop()
        self._bookkeeper.write()
        self._save_sensor_facts()
        return self.outbox.owed(self.fleet.topics.devices)

    def set_problem(self, problem: str | None) -> None:
        if problem != self.problem:
            self.problem = problem
            self.metrics.ready.set(problem is None)
            context = {"broker": str(self.settings.broker), "network": self.settings.network}
            if problem is None:
                log.info("Ready", **context)
            else:
                log.warning(f"Not ready: {problem}", **context)

    def follow(self, *decisions: Decision) -> None:
        for decision in decisions:
            match decision:
                case Message():
                    self.outbox.put(decision)
                case EventsFound(events, active):
                    self._announcer.follow(events, active)
                    self._publisher.follow_alarms(active)
                case NodesChanged(nodes):
                    self._follow_nodes(nodes)
                case TickOpened(selection):
                    self._actuator.follow_selection(selection)
                    self._save_sensor_facts()
                    room = len(self.inbox.nodes.ids) + 4 * (self.inbox.max_nodes or 0)
                    if max(len(self.fleet.devices), self.router.reach.size) > room:
                        self._forget_candidates()
                case TickReviewed(view):
                    self._actuator.follow_view(view)
                    self._publisher.follow_view(view)
                case TickClosed(fields):
                    for quantity, field in fields.items():
                        self._publisher.follow_field(field, quantity)

    def store_for(self, setup: Setup) -> Store | None:
        """The slow half of a reload, for any thread. Raises unless `setup` will do."""
        for name in _FIXED:
            if getattr(setup.settings, name) != getattr(self.settings, name):
                raise InputError(f"a change of {name.replace('_', '-')} needs a restart")
        _check(setup)
        for url in setup.settings.notify:
            self._machine.sender(url)
        store = self.engine.store
        if store is not None and setup.state_dir not in (None, store.path):
            raise InputError("a change of state-dir needs a restart")
        if store is None and setup.state_dir is not None:
            store = Store(setup.state_dir, self.runtime, self._machine.clock, self._machine.write)
            store.begin()
        return store

    def take_setup(self, setup: Setup, store: Store | None) -> None:
        """The other half. The connection stays."""
        self.fleet.folder = store.path if store else None
        self._actuator.follow_settings(self.fleet.configure(setup.settings))
        self._configure()
        self._publisher.follow_settings()
        self._announcer.follow_settings()
        self.on_new_filters(True)
        self.engine.store = store
        self.engine.reloads.append(replace(setup, history={}))
        log.info("Reloaded: the new settings apply from the next tick")
        self.metrics.reloads["taken"].inc()

    def refuse_setup(self, error: Exception) -> None:
        is_ours = not isinstance(error, InputError | OSError | InUse)
        log.error(f"Not reloaded, so the old settings stay: {error}", exc_info=is_ours)
        self.metrics.reloads["refused"].inc()

    def _configure(self) -> None:
        self.inbox.max_nodes = self.settings.max_nodes if self.settings.discover else None
        self.inbox.places = self.settings.places
        self.inbox.sleep_disconnects = self.settings.sleep_disconnects
        had_thresholds = self.inbox.has_thresholds
        self.inbox.has_thresholds = not self.fleet.is_plain or self.settings.control == "change"
        if self._has_resumed and not had_thresholds:  # nobody has looked out for lost reports
            self._gaps.doubt(Cause.NO_REPORT)
        self.router.configure(self._actuator.listeners())

    def _follow_nodes(self, nodes: Nodes) -> None:
        before = self.inbox.nodes
        self.inbox.nodes = nodes
        self.router.follow_nodes()
        self._actuator.follow_nodes(before)
        self._publisher.follow_nodes(before)
        self._forget_candidates()
        self.on_new_filters(False)

    def _forget_candidates(self) -> None:
        self.fleet.keep_only(self.inbox.expects)
        self.router.reach.keep_only(self.inbox.expects)

    def _save_sensor_facts(self) -> None:
        """Once a tick, so that no flood keeps the disk busy."""
        fleet = self.fleet
        fleet.sensors.save(fleet.folder, lambda name: self.inbox.expects(fleet.node_of(name) or ""))

    def _resume(self, state: State | None) -> None:
        """From the folder's last tick, or the retained state's if that is later."""
        store = self.engine.store
        tick, opened = (store.last_tick, store.last_time) if store else (None, None)
        if state is not None and state.tick is not None and (tick is None or state.tick > tick):
            tick = state.tick
            opened = state.time
        if tick is not None:
            period = self.settings.tick
            passed = (
                round((self._machine.clock.unix() - opened) / period) if opened and period else 1
            )
            self._ticks.next_tick = tick + (max(passed, 1) if self.view.takes_turns else 1)
        self._start_engine(state)

    def _state_in(self, payload: bytes) -> State | None:
        try:
            state = self.engine.codec.decode(payload)
        except ValueError as reason:
            store = self.engine.store
            afresh = "Starting" if store and store.last_tick is not None else "Starting afresh"
            log.info(f"{afresh}, without the retained state: {reason}")
            if isinstance(reason, OtherNodes):  # its field would be read in the new nodes' order
                blank = outgoing.blank_field(len(self.view.ids + self.settings.places))
                for quantity in range(len(self.view.quantities)):
                    self.outbox.put(*self.engine.field_messages(quantity, blank, ()))
            return None
        if not self.settings.resume:
            return None
        log.info("Resuming from the retained state", tick=state.tick, selected=len(state.selected))
        return state


def _check(setup: Setup) -> None:
    estimates.check_size(setup.settings, len(setup.ids))
    unknown = Fleet(setup.settings).listed.difference(setup.ids)
    if unknown and not setup.settings.discover:
        raise InputError(f"devices: the node {min(unknown)!r} is not in the network")
