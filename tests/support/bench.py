"""The engine's side of the daemon, driven on the test's thread with no broker."""

import json
from concurrent.futures import Future

from gfs_stream import Policy
from gfs_stream.daemon.ingest.inbox import Inbox
from gfs_stream.daemon.monitoring.metrics import Metrics
from gfs_stream.daemon.runtime.engine_thread import EngineThread
from gfs_stream.daemon.runtime.runtime import Runtime
from gfs_stream.daemon.settings import Settings
from gfs_stream.daemon.setup import Setup
from gfs_stream.daemon.store import Store
from gfs_stream.daemon.transport.broker import Broker
from gfs_stream.daemon.transport.outbox import Message
from gfs_stream.engine.learning.learner import Background


class AtOnce:
    def submit(self, job):
        future = Future()
        future.set_result(job())
        return future


def setup_of(model=None, *, history=None, state_dir=None, max_nodes=50, devices=(), **policy):
    """With no model, it discovers."""
    policy = Policy(discover=model is None, **policy)
    settings = Settings(
        broker=Broker("mqtt://127.0.0.1:1"),  # never connected to
        tick=None,
        control=policy.control,
        commands=policy.commands,
        discover=policy.discover,
        max_nodes=max_nodes,
        devices=devices,
    )
    return Setup(
        settings=settings,
        policy=policy,
        ids=model.ids if model else (),
        models={"": model},
        history={"": history} if history else {},
        state_dir=state_dir,
    )


class Bench:
    """`sent` has the last payload of each topic, by its name under the network's."""

    def __init__(self, setup, state=None):
        self.runtime, self.sent, self.store = Runtime(setup, Background()), {}, None
        if setup.state_dir:
            self.store = Store(setup.state_dir, self.runtime)
            self.store.recover(AtOnce())
        self.metrics, settings = Metrics("default"), setup.settings
        self.inbox = Inbox(self.runtime.nodes.ids, self.metrics)
        self.inbox.max_nodes = settings.max_nodes if settings.discover else None
        self.engine = EngineThread(
            self.runtime, self.store, self.inbox, self.metrics, self._note, {}
        )
        if state is not None:
            self.engine.resume(self.engine.codec.decode(state))

    @property
    def view(self):
        return self.engine.monitor.view

    def json(self, topic):
        return json.loads(self.sent[topic])

    def open(self, tick, seconds=None):
        self.inbox.open(tick, seconds)
        while self.inbox._backlog:
            self.engine.take(self.inbox.take(0))
        return self.json("selection")["nodes"]

    def report(self, readings):
        if readings:
            for name in readings:
                self.inbox.admit(name)
            self.inbox.add_readings(readings, None)
            self.engine.take(self.inbox.take(0))

    def play(self, tick, row):
        """Those who are asked report, and so do those who are not yet nodes. Returns the first."""
        asked = self.open(tick)
        self.report({n: x for n, x in row.items() if n in asked or n not in self.view.ids})
        return asked

    def kill(self):
        """What was being written is finished, and nothing more is."""
        self.store._writer.shutdown()
        if self.store._journal is not None:
            self.store._journal.close()
        self.store._folder.release()

    def _note(self, *decisions):
        messages = [decision for decision in decisions if isinstance(decision, Message)]
        self.sent |= {m.topic.removeprefix("gfs/default/"): m.payload for m in messages}
