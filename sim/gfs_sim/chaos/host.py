"""The real daemon and the real release, on the model broker and on SimPy's time."""

import os
import random
from collections.abc import Callable, Iterable
from pathlib import Path
from unittest.mock import patch

import simpy

from gfs_sim.chaos.broker import Message
from gfs_sim.chaos.config import write_config
from gfs_sim.chaos.line import later
from gfs_sim.chaos.oracle import Oracle
from gfs_sim.chaos.scenario import Fault
from gfs_sim.chaos.site import Site
from gfs_sim.world.weather import START
from gfs_stream.cli.commands.run import setup_of
from gfs_stream.daemon.actuation import release
from gfs_stream.daemon.app.stepped import SteppedDaemon
from gfs_stream.daemon.core import outbox
from gfs_stream.daemon.core.setup import Setup

_SECONDS_TO_CONNECT = 0.2, 10
_SHARE_THAT_LAGS = 0.85  # of the runs, whose engine takes a tick's messages at once, and so faster
_RELEASE = "release"
_SECONDS_BETWEEN_LOOKS = 5


class _Daemon(SteppedDaemon):
    """While it `lags`, messages pile up for the engine, as they do when its thread is busy."""

    lags = False

    def run_engine(self) -> None:
        if not self.lags:
            super().run_engine()


class Host:
    """`record` is given each message that passes, with an arrow for its direction."""

    def __init__(
        self, site: Site, oracle: Oracle, folder: Path, record: Callable[[str, Message], None]
    ) -> None:
        self._site = site
        self._broker = site.broker
        self._oracle = oracle
        self._folder = folder
        self._record = record
        self._rng = random.Random(f"host {site.scenario.seed}")
        self._control = site.scenario.options["control"]
        self._daemon: _Daemon | None = None
        self._lags = self._rng.random() < _SHARE_THAT_LAGS
        self._client = ""
        self._is_connected = False
        self._saw_broker_down = False
        self._filters: list[str] = []
        self._new_filters: list[bool] = []  # each says whether to fetch all that is retained
        self._alarm: float | None = None  # when the daemon is next woken

    @property
    def _now(self) -> float:
        return START + float(self._site.env.now)

    def begin(self, fault: Fault) -> None:
        self._control = fault.control or self._control
        if fault.kind in ("stop", "control"):
            self.stop()
        elif fault.kind == "kill":
            self.kill()
        elif fault.kind in ("reload", "recontrol") and self._daemon is not None:
            self._daemon.reload(self._setup())
            self._flush()
        self.follow()

    def follow(self) -> None:
        """Start, connect or lose the connection, as the active faults allow."""
        site = self._site
        if self._daemon is None and not site.suffers("stop", "kill"):
            self._daemon = _Daemon(self._setup(), self._now)
            self._daemon.on_new_filters = self._new_filters.append
            self._saw_broker_down = False
        if self._daemon is None:
            return
        if self._is_connected and not self._can_connect:
            self._saw_broker_down = not self._broker.is_up
            self._is_connected = False
            self._broker.disconnect(self._client)
            self._daemon.disconnect()
        elif not self._is_connected:
            later(site.env, self._rng.uniform(*_SECONDS_TO_CONNECT), self._connect)

    def inspect(self) -> None:
        if self._daemon is not None and self._is_connected:
            names = {
                metric.name for metric in self._daemon.metrics.registry.collect() if metric.samples
            }
            self._oracle.check_daemon(has_verdict="gfs_target_held" in names)

    def stop(self) -> None:
        self.catch_up()
        if self._daemon is not None:
            daemon = self._daemon
            self._daemon = None
            last = daemon.stop()
            self._publish(last if self._is_connected else ())
            self._broker.disconnect(self._client, cleanly=True)
            self._is_connected = False

    def kill(self) -> None:
        if self._daemon is not None:
            self._daemon.kill()
            self._daemon = None
            self._broker.disconnect(self._client)
            self._is_connected = False

    def release(self, wait: float) -> simpy.events.ProcessGenerator:
        setup = self._setup()
        releasing = release.Release(setup.settings, only=(), folder=setup.state_dir, wait=wait)

        def receive(message: Message) -> None:
            self._publish(releasing.receive(message.topic, message.payload, message.retain))

        self._broker.connect(_RELEASE, receive)
        for step in releasing.steps():
            match step:
                case release.Publish():
                    self._publish(step.messages)
                case release.Fetch():
                    for message in self._retained(step.filters):
                        receive(message)
                case release.Subscribe():
                    for pattern in step.filters:
                        self._broker.subscribe(_RELEASE, pattern)
                case release.Wait():
                    until = self._now + step.seconds
                    while self._now < until and not step.is_over():
                        yield self._site.env.timeout(_SECONDS_BETWEEN_LOOKS)
                case release.EndSession():
                    self._broker.connect(step.client_id, receive)
                    self._broker.disconnect(step.client_id, cleanly=True)
        self._broker.disconnect(_RELEASE, cleanly=True)
        if self._broker.connect(self._client, receive, expiry=1):
            self._oracle.breach("released", "the broker still has the daemon's session")

    @property
    def _can_connect(self) -> bool:
        return self._broker.is_up and not self._site.suffers("cut")

    def _setup(self) -> Setup:
        """The user's own GFS_ variables would change the run, and could name a real folder."""
        others = {name: text for name, text in os.environ.items() if not name.startswith("GFS_")}
        with patch.dict(os.environ, others, clear=True):
            return setup_of(write_config(self._site.scenario, self._control, self._folder))

    def _retained(self, filters: Iterable[str]) -> list[Message]:
        return [message for pattern in filters for message in self._broker.retained_on(pattern)]

    def _connect(self) -> None:
        daemon = self._daemon
        if daemon is None or self._is_connected or not self._can_connect:
            return
        queued: list[Message] = []

        def receive(message: Message) -> None:
            (self._receive if self._is_connected else queued.append)(message)

        client, expiry = daemon.session
        self._client = client or "daemon"
        will = Message(daemon.will.topic, daemon.will.payload, daemon.will.retain, qos=1)
        has_session = self._broker.connect(self._client, receive, expiry, will)
        self._oracle.note_connection(has_session, self._saw_broker_down)
        self._saw_broker_down = False
        daemon.advance(self._now)
        daemon.connect(
            lambda topics: {it.topic: it.payload for it in self._retained(topics)}, has_session
        )
        self._subscribe(daemon, again=True)
        for message in queued:
            self._hand_over(daemon, message)
        self._is_connected = True
        daemon.ready()
        self._wake()

    def _subscribe(self, daemon: SteppedDaemon, again: bool) -> None:
        before = self._filters
        self._filters = daemon.filters
        self._new_filters.clear()
        for pattern in before:
            if pattern not in self._filters:
                self._broker.unsubscribe(self._client, pattern)
        for pattern in self._filters:
            if again or pattern not in before:
                self._broker.subscribe(self._client, pattern)

    def _hand_over(self, daemon: _Daemon, message: Message) -> None:
        self._record("→", message)
        self._oracle.note_arrival(message)
        daemon.lags = self._lags
        daemon.receive(message.topic, message.payload, message.retain, message.qos)
        daemon.lags = False

    def _receive(self, message: Message) -> None:
        if self._daemon is not None:
            self._wake()
            self._hand_over(self._daemon, message)
            self._flush()

    def _wake(self) -> None:
        if self._daemon is not None:
            self._daemon.advance(self._now)
            self._flush()

    def catch_up(self) -> None:
        """A real engine lags by a moment, and not by the rest of the tick."""
        if self._daemon is not None:
            self._daemon.advance(self._now)
            self._daemon.run_engine()
            self._flush()

    def _flush(self) -> None:
        daemon = self._daemon
        if daemon is None or not self._is_connected:
            return
        self._publish(daemon.outgoing())
        if self._new_filters:
            self._subscribe(daemon, again=any(self._new_filters))
        due = daemon.next_due
        if due is not None and (due != self._alarm or due <= self._now):
            self._alarm = due
            later(self._site.env, max(due - self._now, 0) + 1e-4, self._wake)

    def _publish(self, messages: Iterable[outbox.Message]) -> None:
        """The oracle sees them all before any can cause another."""
        sent = [Message(it.topic, it.payload, it.retain, qos=1) for it in messages]
        for message in sent:
            self._record("←", message)
            self._oracle.note_published(message)
        for message in sent:
            self._broker.publish(message)
