"""The event loop's half of the daemon with no broker and no engine. A test plays both."""

import asyncio
import json
import tomllib

import numpy as np

from gfs_stream.cli.options.devices import devices_from
from gfs_stream.daemon.ingest.admission import Admission
from gfs_stream.daemon.ingest.batch import Batch, Nodes
from gfs_stream.daemon.messaging import Messaging
from gfs_stream.daemon.monitoring.metrics import Metrics
from gfs_stream.daemon.settings import Settings
from gfs_stream.daemon.transport.broker import Broker
from gfs_stream.engine.status import Selection

ROOT = "gfs/default/"
START = 1_767_225_600


def settings(presets=(), table="", **options):
    tables = tomllib.loads(f"[[devices]]\n{table}")["devices"] if table else []
    devices = devices_from(presets, "gfs.toml", tables)
    return Settings(broker=Broker(), devices=devices, **{"tick": None} | options)


class LoopBench:
    """Topics are under the network's root, unless they start with a slash."""

    def __init__(self, loop, ids, *presets, state_dir=None, **options):
        self._loop, self.ids, self.sent, self.warnings = loop, tuple(ids), [], []
        self.metrics = Metrics("default")
        self.metrics.warn = lambda kind, event, **_: self.warnings.append(event)
        self.messaging = self.wire = Messaging(
            self.ids, settings(presets, **options), self.metrics, state_dir
        )
        self.context = self.messaging.context
        self._admission, self._batch = Admission(self.metrics), Batch()
        self.pump = loop.create_task(self.messaging.outbox.pump(self._publish))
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
        self.run(self.messaging.router.take, _full(topic), payload.encode(), retained)

    def open(self, awake=(), waits=None, periods=None, length=None, **more):
        """Open the next tick as the engine would. Returns the `Batch` of the one that ends."""
        inbox, ended = self.messaging.inbox, self.take()
        ended.add_readings(self._admission.first_readings(inbox.nodes))
        ended.values = self.named(ended)
        self.tick, self.length = self.tick + 1, length or self.length
        self.move_to(0)
        opening, self._batch = inbox.take(0), Batch()
        self._admission.decide(opening, inbox.nodes, inbox.max_nodes)
        ended.joined, ended.left = opening.joined, opening.left
        if opening.joined or opening.left:
            self.set_nodes([*(n for n in self.ids if n not in opening.left), *opening.joined])
        self._hear(opening)
        self.plan(awake, waits, periods, **more)
        return ended

    def take(self):
        """What the open tick has brought so far."""
        inbox = self.messaging.inbox
        inbox._batches.append(Batch())  # so that `take` does not wait for more
        self._hear(inbox.take(0))
        return self._batch

    def _hear(self, part):
        self._admission.screen(part, self.messaging.inbox.nodes)
        self._batch.add_states(part)
        self._batch.add_readings(part)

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
        self.run(self.messaging.follow_selection, selection)

    def set_nodes(self, ids):
        self.ids = tuple(ids)
        self.messaging.inbox.nodes = nodes = Nodes(self.ids)
        self.run(self.messaging.follow_nodes, nodes)

    def reload(self, *presets, **options):
        self.messaging.check(new := settings(presets, **options), self.ids)
        self.run(self.messaging.reconfigure, new)

    def named(self, batch, quantity=0):
        names = self.messaging.context.settings.quantities or ("",)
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

    async def _publish(self, message):
        self.sent.append(message)


def _full(topic):
    return topic[1:] if topic.startswith("/") else ROOT + topic
