from dataclasses import dataclass

import pytest

from tests.support.client import Client
from tests.support.daemon import Daemon
from tests.support.grid import write_grid
from tests.support.messaging import LoopBench


@dataclass
class Site:
    """A daemon on an external clock, and a client that plays its network."""

    daemon: Daemon
    client: Client
    truth: dict
    arguments: list

    def answer(self, selection, **overrides):
        """Report for every node asked, and return the field."""
        values = {node: self.truth[node] for node in selection["nodes"] + selection["audit"]}
        self.client.publish("readings", {"tick": selection["tick"], "values": values | overrides})
        return self.client.json("field", tick=selection["tick"])

    @property
    def url(self):
        return self.daemon.url + "/"

    def play(self, tick, mute=(), **overrides):
        """Open a tick, report for the nodes asked, and return the selection."""
        selection = self.client.tick(tick)
        asked = [node for node in selection["nodes"] + selection["audit"] if node not in mute]
        values = {node: self.truth[node] for node in asked} | overrides
        self.client.publish("readings", {"tick": tick, "values": values})
        return selection

    def rejected(self, reason, count):
        self.daemon.wait_metric("gfs_messages_rejected_total", count, reason=reason)


@pytest.fixture
def open_site(tmp_path, broker, start_daemon, connect):
    def make(
        *arguments,
        budget=8,
        ids=None,
        count=36,
        config=None,
        listen=("#",),
        name="default",
        **options,
    ):
        truth = write_grid(tmp_path / "nodes.csv", ids, count)
        arguments = [
            "--graph",
            tmp_path / "nodes.csv",
            "--budget",
            budget,
            "--tick",
            "external",
            "--network",
            name,
            *arguments,
        ]
        if config:
            (tmp_path / "gfs.toml").write_text(config, encoding="utf-8")
            arguments += ["--config", tmp_path / "gfs.toml"]
        client = connect(broker, root=f"gfs/{name}/", listen=listen)
        return Site(start_daemon(broker, *arguments, **options), client, truth, arguments)

    return make


@pytest.fixture
def bench():
    """Makes a `LoopBench`."""
    benches = []

    def make(ids, *presets, **options):
        benches.append(LoopBench(ids, *presets, **options))
        return benches[-1]

    yield make
    assert not any(made.rejected("internal_error") for made in benches)
