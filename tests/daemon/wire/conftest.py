"""The wire with no broker and no engine: a test plays both, and nothing depends on timing."""

import asyncio
import json
import tomllib
from types import SimpleNamespace

import numpy as np
import pytest

from gfs_stream.cli.device_options import devices_from
from gfs_stream.daemon.monitoring.metrics import Metrics
from gfs_stream.daemon.settings import Settings
from gfs_stream.daemon.transport.broker import Broker
from gfs_stream.daemon.wire import Wire

ROOT = "gfs/default/"
START = 1_767_225_600


def settings(presets=(), table="", **options):
    tables = tomllib.loads(f"[[devices]]\n{table}")["devices"] if table else []
    devices = devices_from(presets, "gfs.toml", tables)
    return Settings(broker=Broker(), devices=devices, **{"tick": None} | options)


class Bench:
    """Topics are under the network's root, unless they start with a slash."""

    def __init__(self, loop, ids, *presets, **options):
        self._loop, self.ids, self.sent, self.warnings = loop, tuple(ids), [], []
        self.metrics = Metrics("default")
        self.metrics.warn = lambda kind, event, **_: self.warnings.append(event)
        self.wire = Wire(self.ids, settings(presets, **options), self.metrics)
        self.pump = loop.create_task(self.wire.outbox.pump(self._publish))
        self.tick, self.length = -1, None

    def run(self, function, *arguments):
        async def call():
            function(*arguments)
            count = None
            while count != len(self.sent):
                count = len(self.sent)
                for _ in range(len(self.ids) + 5):
                    await asyncio.sleep(0)

        self._loop.run_until_complete(call())

    def send(self, topic, payload, retained=False):
        payload = payload if isinstance(payload, str) else json.dumps(payload)
        self.run(self.wire.router.take, _full(topic), payload.encode(), retained)

    def open(self, awake=(), waits=None, periods=None, length=None):
        """Open the next tick as the engine would. Returns the span of the one that ends."""
        self.tick, self.length = self.tick + 1, length or self.length
        self.move_to(0)
        span = self.wire.inbox.take(0)
        span.values = self.named(span)
        if span.joined or span.displaced:
            self.set_nodes([*(n for n in self.ids if n not in span.displaced), *span.joined])
        self.plan(awake, waits, periods)
        return span

    def move_to(self, share):
        """Of the open tick, on a clock that gives the time."""
        message = {"tick": self.tick}
        if self.length:
            self.now = START + (self.tick + share) * self.length
            message |= {"seconds": self.length, "time": self.now}
        self.send("tick", message)

    def plan(self, awake=(), waits=None, periods=None):
        selection = SimpleNamespace(
            tick=self.tick,
            nodes=np.array([self.ids.index(node) for node in awake], int),
            audit=np.array([], int),
            next_reports=None if waits is None else self.tick + np.array(waits),
            periods=None if periods is None else np.array(periods),
        )
        self.run(self.wire.follow_selection, selection)

    def set_nodes(self, ids):
        self.ids = tuple(ids)
        self.wire.inbox.set_nodes(self.ids)
        self.run(self.wire.follow_nodes, self.ids)

    def reload(self, *presets, **options):
        self.run(self.wire.reconfigure, settings(presets, **options))

    def named(self, span, quantity=0):
        return {self.ids[node]: value for node, value in span.readings.get(quantity, {}).items()}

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

    async def _publish(self, message):
        self.sent.append(message)


def _full(topic):
    return topic[1:] if topic.startswith("/") else ROOT + topic


@pytest.fixture
def bench():
    benches = []
    with asyncio.Runner() as runner:

        def make(ids, *presets, **options):
            benches.append(Bench(runner.get_loop(), ids, *presets, **options))
            return benches[-1]

        yield make
    assert not any(made.rejected("internal_error") for made in benches)
