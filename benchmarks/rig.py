"""A private Mosquitto and a daemon, and a plain aiomqtt client to drive them."""

import contextlib
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import aiomqtt

from gfs_stream import Network
from gfs_stream.daemon.transport.broker import Broker
from gfs_stream.network import write_network
from tests.support.daemon import Daemon
from tests.support.mosquitto import Mosquitto

ROOT = "gfs/default/"


@dataclass
class Rig:
    folder: Path
    broker: Mosquitto
    daemons: list[Daemon] = field(default_factory=list)

    def start_daemon(self, *arguments: object) -> Daemon:
        graph = "--graph", self.folder / "graph.npz", "--tick", "external"
        return self.start_bare_daemon(*graph, *arguments)

    def start_bare_daemon(self, *arguments: object) -> Daemon:
        self.daemons.append(Daemon(self.folder, self.broker.url, *arguments))
        return self.daemons[-1].wait_ready(timeout=1800)

    def client(self) -> aiomqtt.Client:
        return Broker(self.broker.url, keepalive=600).client()


@contextlib.contextmanager
def rig_for(network: Network | None) -> Iterator[Rig]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if network is not None:
            write_network(network, folder / "graph.npz")
        rig = Rig(folder, Mosquitto(folder, "max_queued_messages 100000").start())
        try:
            yield rig
        finally:
            for process in (*rig.daemons, rig.broker):
                process.kill()


async def next_on(client: aiomqtt.Client, topic: str) -> bytes:
    async for message in client.messages:
        if message.topic.value == topic:
            return message.payload
    raise AssertionError("the messages never end")
