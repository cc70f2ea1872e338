"""The committed dashboard, and its queries on a Prometheus that scrapes running daemons."""

import contextlib
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from dashboards.layout import NODE_STATES, render
from gfs_stream.daemon.monitoring.node_metrics import NodeState
from gfs_stream.devices.topics import Topics
from tests.support.client import Client
from tests.support.daemon import Daemon
from tests.support.grid import write_grid
from tests.support.mosquitto import Mosquitto
from tests.support.prometheus import Prometheus
from tests.support.waiting import wait_until

ROOT = Path(__file__).parents[2]
COMMITTED = (ROOT / "dashboards/gfs-stream.json").read_text(encoding="utf-8")
BOARD = json.loads(COMMITTED)
PANELS = {panel["title"]: panel for panel in BOARD["panels"] if panel["type"] != "row"}
NETWORK = """o'clock "süd" (a|b).* \\d+ [x] $1 {y}"""
NODES, BUDGET = 64, 16


def as_grafana_sends(expression, network=NETWORK):
    return expression.replace("${network:raw}", network).replace("$__rate_interval", "1m")


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    """A simulated network with an awkward name, and an idle one beside it."""
    folder = tmp_path_factory.mktemp("dashboard")
    write_grid(folder / "nodes.csv", count=NODES)
    graph = ["--graph", folder / "nodes.csv", "--bandwidth", "5"]
    with contextlib.ExitStack() as stack:

        def kept(server):
            stack.callback(server.kill)
            return server

        broker = kept(Mosquitto(folder)).start()
        options = [*graph, "--tick", "external", "--node-metrics", 100, "--audit", 3]
        busy = kept(Daemon(folder, broker.url, *options, "--budget", BUDGET, "--network", NETWORK))
        idle = kept(Daemon(folder, broker.url, *options, "--budget", 40, "--network", "idle"))
        server = kept(Prometheus(folder, busy, idle))
        busy.wait_ready()
        idle.wait_ready()
        command = [sys.executable, "-m", "gfs_sim", "run", *graph, "--broker", broker.url]
        command += ["--network", NETWORK, "--pace", "100ms", "--ticks", "2000"]
        with (folder / "simulator.log").open("wb") as log:
            stack.enter_context(simulator := subprocess.Popen(command, stdout=log, stderr=log))
        stack.callback(simulator.kill)
        server.wait_ready()
        server.wait_for('gfs_ready{network="idle"}')
        server.wait_for("gfs_fields_total > 10")
        client = Client(broker, root=Topics(NETWORK).root, listen=())
        client.publish("nodes/n0/reading", "???")
        client.close()
        yield server


def shown(prometheus, title):
    """A panel's series, by legend."""
    found = {}
    for target in PANELS[title]["targets"]:
        for labels, value in prometheus.wait_for(as_grafana_sends(target["expr"]), target["range"]):
            legend = target.get("legendFormat", "{{node}}" if "node" in labels else title)
            found[labels[legend[2:-2]] if legend.startswith("{{") else legend] = value
    return found


# The newer format that the SDK recommends is not one that every Grafana reads.
@pytest.mark.filterwarnings("ignore:Prefer using dashboardv2")
def test_the_committed_json_is_what_the_generator_writes():
    assert render() == COMMITTED, "run: python -m dashboards"


def test_every_panel_is_described_and_follows_the_variables():
    assert [item["name"] for item in BOARD["templating"]["list"]] == ["datasource", "network"]
    for panel in PANELS.values():
        assert panel["description"] and panel["fieldConfig"]["defaults"]["unit"]
        assert len({target["refId"] for target in panel["targets"]}) == len(panel["targets"])
        for target in panel["targets"]:
            assert panel["datasource"]["uid"] == target["datasource"]["uid"] == "${datasource}"
            assert not re.search(r"gfs_\w++(?!\{network=)", target["expr"])


def test_the_panels_fill_the_grid_without_overlap():
    cells = [
        (box["x"] + x, box["y"] + y)
        for box in (panel["gridPos"] for panel in BOARD["panels"])
        for x in range(box["w"])
        for y in range(box["h"])
    ]
    assert sorted(cells) == [(x, y) for x in range(24) for y in range(len(cells) // 24)]


def test_the_map_names_the_states_as_the_daemon_numbers_them():
    assert {state.value: state.name.lower() for state in NodeState} == dict(
        enumerate(name for name, _ in NODE_STATES)
    )


def test_a_query_returns_mse_and_latency(prometheus):
    errors = shown(prometheus, "Mean squared error")
    assert 0.1 < errors["estimated"] / errors["true"] < 10
    assert errors["audited"] > errors["true"] > 0
    for title in ("Selection latency", "Reconstruction latency"):
        latency = shown(prometheus, title)
        assert latency.keys() == {"p50", "p90", "p99"}
        assert all(0 < seconds < 50 for seconds in latency.values())


@pytest.mark.parametrize("title", PANELS)
def test_every_query_returns_data(prometheus, title):
    assert len(shown(prometheus, title)) >= len(PANELS[title]["targets"])


def test_the_variable_lists_the_networks_and_picks_one(prometheus):
    query = BOARD["templating"]["list"][1]["query"]
    metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", query).groups()
    listed = prometheus.api(f"label/{label}/values", **{"match[]": metric})
    assert sorted(listed) == ["idle", NETWORK]
    budget = PANELS["Nodes"]["targets"][-1]["expr"]
    for network, expected in ((NETWORK, [BUDGET]), ("idle", [40]), (".*", [])):
        found = prometheus.query(as_grafana_sends(budget, network))
        assert [value for _, value in found] == expected


def test_the_panels_show_what_the_network_does(prometheus):
    assert shown(prometheus, "Nodes")["selected"] == BUDGET
    assert shown(prometheus, "Exchanges per tick").keys() == {"offline", "improve", "K0"}
    wait_until(lambda: "not_a_number" in shown(prometheus, "Rejections"), "the bad reading")


def test_each_map_has_a_place_for_every_node(prometheus):
    maps = [panel for panel in PANELS.values() if panel["type"] == "geomap"]
    assert len(maps) == 3
    for panel in maps:
        rows = prometheus.wait_for(as_grafana_sends(panel["targets"][0]["expr"]))
        where = panel["options"]["layers"][0]["location"]
        places = {
            (float(row[where["longitude"]]), float(row[where["latitude"]])) for row, _ in rows
        }
        assert len(places) == len(rows) == NODES


def test_the_alert_rules_use_metrics_that_exist(prometheus):
    rules = (ROOT / "dashboards/alerts.yml").read_text()
    used = set(re.findall(r"(?<!:)\bgfs_\w+", rules))
    assert used and used <= set(prometheus.api("label/__name__/values"))
