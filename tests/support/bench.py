"""The stepped daemon, for tests of its engine's half. They fill its inbox themselves."""

import json

from gfs_stream import Policy
from gfs_stream.daemon.app.stepped import SteppedDaemon
from gfs_stream.daemon.core.settings import Settings
from gfs_stream.daemon.core.setup import Setup
from gfs_stream.daemon.transport.broker import Broker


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


class Bench(SteppedDaemon):
    """`sent` has the last payload of each topic, by its name under the network's."""

    def __init__(self, setup, state=None):
        super().__init__(setup, 1_767_225_600)
        self.store, self._last = self.engine.store, {}
        self.connect(lambda _: {"gfs/default/state": state or b""})
        self.ready()

    @property
    def sent(self):
        self._last |= {m.topic.removeprefix("gfs/default/"): m.payload for m in self.outgoing()}
        return self._last

    def json(self, topic):
        return json.loads(self.sent[topic])

    def open(self, tick, seconds=None):
        self.inbox.open(tick, seconds)
        self.run_engine()
        return self.json("selection")["nodes"]

    def report(self, readings):
        if readings:
            for name in readings:
                self.inbox.admit(name)
            self.inbox.add_readings(readings, None)
            self.run_engine()

    def play(self, tick, row):
        """Those who are asked report, and so do those who are not yet nodes. Returns the first."""
        asked = self.open(tick)
        self.report({n: x for n, x in row.items() if n in asked or n not in self.view.ids})
        return asked
