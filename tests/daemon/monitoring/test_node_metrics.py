"""`--node-metrics`, and the manual's list of metrics, against a daemon's /metrics."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from gfs_stream.devices.wire.payloads import REASONS
from tests.support.grid import write_grid

MANUAL = Path(__file__).parents[3] / "docs/monitoring.md"


@pytest.fixture
def run(tmp_path, broker, start_daemon):
    def start(*arguments, graph="nodes.csv", budget=8):
        options = ["--graph", tmp_path / graph, "--budget", budget, "--tick", "external"]
        return start_daemon(broker, *options, *arguments)

    return start


def by_node(daemon, name):
    return {s.labels["node"]: s.value for s in daemon.samples() if s.name == f"gfs_node_{name}"}


def places(daemon):
    return {
        s.labels["node"]: (float(s.labels["longitude"]), float(s.labels["latitude"]))
        for s in daemon.samples()
        if s.name == "gfs_node_info"
    }


def test_they_follow_the_field_and_the_states(tmp_path, broker, run, connect):
    awkward = ['say "hi"', "back\\slash", "süd/außen", "007", "<b>{x}</b>"]
    truth = write_grid(tmp_path / "nodes.csv", awkward + [f"n{i}" for i in range(31)])
    daemon, client = run("--node-metrics", 36, "--silent-ticks", 1), connect(broker)
    assert by_node(daemon, "state") == dict.fromkeys(truth, 1)
    assert by_node(daemon, "estimate") == by_node(daemon, "std") == {}

    mute, gone, *others = client.tick(0)["nodes"]
    client.publish("readings", {"values": {node: truth[node] for node in [gone, *others]}})
    client.publish("availability", {"offline": [gone]})
    selected = client.tick(1)["nodes"]
    field = client.json("field", tick=0)
    for name, key in (("estimate", "values"), ("std", "std")):
        assert by_node(daemon, name) == pytest.approx(dict(zip(truth, field[key], strict=True)))
    expected = dict.fromkeys(truth, 1) | dict.fromkeys(selected, 2) | {gone: 0, mute: 3}
    assert by_node(daemon, "state") == expected
    assert "Per-node metrics cover" not in daemon.log


def test_an_unknown_uncertainty_is_absent(tmp_path, broker, run, connect):
    write_grid(tmp_path / "nodes.csv")
    daemon, client = run("--node-metrics", 36), connect(broker)
    client.publish("readings", {"values": {client.tick(0)["nodes"][0]: 20}})
    client.tick(1)
    assert (set(by_node(daemon, "estimate").values()), by_node(daemon, "std")) == ({20}, {})


def test_they_are_off_unless_asked_for(tmp_path, run):
    write_grid(tmp_path / "nodes.csv")
    names = {sample.name for sample in run().samples()}
    assert "gfs_nodes" in names
    assert not [name for name in names if name.startswith("gfs_node_")]


def test_the_cap_holds_and_a_plan_keeps_its_shape(tmp_path, run):
    write_grid(tmp_path / "nodes.csv")
    daemon = run("--node-metrics", 9)
    drawn = places(daemon)
    assert list(by_node(daemon, "state")) == list(drawn) == [f"n{i}" for i in range(0, 36, 4)]
    assert "cover 9 of the 36 nodes" in daemon.log

    plan = np.loadtxt(tmp_path / "nodes.csv", delimiter=",", skiprows=1, usecols=(1, 2))[::4]
    scales = pdist(list(drawn.values())) / pdist(plan)
    assert scales == pytest.approx(scales[0], rel=1e-4)
    assert 0.01 < np.abs(list(drawn.values())).max() <= 0.05
    assert daemon.metric("gfs_node_info", geographic="false") == 9


def test_real_coordinates_are_kept_and_unknown_ones_left_out(tmp_path, run):
    (tmp_path / "edges.csv").write_text("source,target\na,b\nb,c\nc,d\n")
    (tmp_path / "nodes.csv").write_text("id,lat,lon\na,48.4,-4.5\nb,-33.9,151.2\nc,0,9\n")
    options = ("--nodes", tmp_path / "nodes.csv", "--node-metrics", 10)
    daemon = run(*options, graph="edges.csv", budget=2)
    assert places(daemon) == {"a": (-4.5, 48.4), "b": (151.2, -33.9), "c": (9, 0)}
    assert daemon.metric("gfs_node_info", geographic="true") == 3
    assert len(by_node(daemon, "state")) == 4


def test_the_manual_lists_every_metric_and_reason(tmp_path, run):
    (tmp_path / "edges.csv").write_text("source,target\na,b\nb,c\nc,d\n")
    text = run("--node-metrics", 10, graph="edges.csv", budget=2).get("/metrics")[1]
    exported = set(re.findall(r"^# TYPE gfs_(\w+) ", text, re.MULTILINE))
    page = MANUAL.read_text(encoding="utf-8")
    table = page.partition("## Metrics")[2].partition("\n## ")[0]
    first_cells = " ".join(re.findall(r"^\| (`[^|]*)", table, re.MULTILINE))
    assert set(re.findall(r"`(\w+)", first_cells)) == exported
    assert [reason for reason in REASONS if f"`{reason}`" not in page] == []
