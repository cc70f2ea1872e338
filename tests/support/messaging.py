"""The stepped daemon, for tests of what it reads and sends. A test makes the selections."""

import json
import tomllib
from dataclasses import replace

import numpy as np

from gfs_stream import Policy
from gfs_stream.cli.options.devices import devices_from
from gfs_stream.daemon.app.stepped import SteppedDaemon
from gfs_stream.daemon.core.batch import Batch
from gfs_stream.daemon.core.decisions import NodesChanged, TickOpened
from gfs_stream.daemon.core.settings import Settings
from gfs_stream.daemon.core.setup import Setup
from gfs_stream.daemon.transport.broker import Broker
from gfs_stream.engine.status import Selection

ROOT = "gfs/default/"
START = 1_767_225_600


def settings(presets=(), table="", **options):
    tables = tomllib.loads(f"[[devices]]\n{table}")["devices"] if table else []
    devices = devices_from(presets, "gfs.toml", tables)
    return Settings(broker=Broker(), devices=devices, **{"tick": None} | options)


def _setup(ids, presets, options, state_dir=None):
    made = settings(presets, **options)
    policy = Policy(control="none", learn=False, discover=made.discover)
    models = dict.fromkeys(made.names)
    return Setup(settings=made, policy=policy, ids=tuple(ids), models=models, state_dir=state_dir)


class LoopBench(SteppedDaemon):
    """Topics are under the network's root, unless they start with a slash.

    It connects at its first step, to a broker that has kept `retained`. `sent` leaves out what the
    engine and the connection publish.
    """

    def __init__(self, ids, *presets, state_dir=None, **options):
        super().__init__(_setup(ids, presets, options, state_dir), START)
        self.sent, self.warnings, self.retained = [], [], {}
        self.metrics.warn = lambda kind, event, **_: self.warnings.append(event)
        self.tick, self.length = -1, None

    @property
    def ids(self):
        return self.inbox.nodes.ids

    def run(self, function=lambda: None, *arguments):
        if self.problem:
            self.connect(lambda topics: {t: self.retained[t] for t in topics if t in self.retained})
            self.ready()
        function(*arguments)
        self.advance(self._clock.now + 0.01)
        self.run_engine()
        own = ROOT + "nodes", ROOT + "status", ROOT + "alarms"
        self.sent += [m for m in self.outgoing() if m.topic not in own]

    def send(self, topic, payload, retained=False):
        payload = payload if isinstance(payload, str) else json.dumps(payload)
        self.run(self.receive, _full(topic), payload.encode(), retained)

    def open(self, awake=(), waits=None, periods=None, length=None, **more):
        """Open the next tick. Returns the `Batch` of the one that ends."""
        ended = self.take()
        self.tick, self.length = self.tick + 1, length or self.length
        self.move_to(0)
        ended.values = self.named(ended)
        ended.joined, ended.left = self.take().joined, self.take().left
        self.plan(awake, waits, periods, **more)
        return ended

    def take(self):
        """What the open tick has brought so far."""
        self.run()
        return self.engine.batch

    def move_to(self, share):
        """Of the open tick, on a clock that gives the time."""
        message = {"tick": self.tick}
        if self.length:
            self.now = START + (self.tick + share) * self.length
            message |= {"seconds": self.length, "time": self.now}
        self.send("tick", message)

    def plan(self, awake=(), waits=None, periods=None, **more):
        """`more` are further fields of the `Selection`."""
        nodes, nobody = np.array([self.ids.index(node) for node in awake], int), np.array([], int)
        selection = Selection(
            *(self.tick, nodes, nobody, nobody, nobody, nobody, 0, 0, 0.0),
            next_reports=None if waits is None else self.tick + np.array(waits),
            periods=None if periods is None else np.array(periods),
            **more,
        )
        self.run(self.follow, TickOpened(selection))

    def set_nodes(self, ids):
        setup = replace(self.runtime.setup, ids=tuple(ids), settings=self.settings)
        self.run(self.engine._change, Batch(), setup)

    def reload(self, *presets, **options):
        setup = _setup(self.ids, presets, options)
        self.run(self.take_setup, setup, self.store_for(setup))

    def named(self, batch, quantity=0):
        names = self.settings.names
        return batch.readings.get(names[quantity], {})

    def read(self, *messages):
        """The first quantity's readings in a tick that has these messages."""
        if self.tick < 0:
            self.open()
        for message in messages:
            self.send(*message)
        return self.open().values

    def on(self, topic):
        return [message.payload for message in self.sent if message.topic == _full(topic)]

    def rejected(self, reason):
        labels = {"network": "default", "reason": reason}
        return self.metrics.registry.get_sample_value("gfs_messages_rejected_total", labels)

    def _emit(self, *decisions):
        self.follow(*(decision for decision in decisions if isinstance(decision, NodesChanged)))


def _full(topic):
    return topic[1:] if topic.startswith("/") else ROOT + topic
