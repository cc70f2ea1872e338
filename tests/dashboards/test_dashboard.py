"""The committed dashboard, and its queries on a Prometheus that scrapes running daemons."""

import contextlib
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from dashboards.fleet import VALUE_STATES
from dashboards.layout import NODE_STATES, render
from gfs_stream.daemon.monitoring.node_metrics import NodeState
from gfs_stream.daemon.monitoring.progress_metrics import literal
from gfs_stream.devices.wire.topics import Topics
from gfs_stream.engine.nodes.states import State
from tests.support import pilot as fleet
from tests.support.client import Client
from tests.support.daemon import Daemon
from tests.support.grid import write_grid
from tests.support.mosquitto import Mosquitto
from tests.support.prometheus import Prometheus, promtool
from tests.support.waiting import wait_until

ROOT = Path(__file__).parents[2]
COMMITTED = (ROOT / "dashboards/gfs-stream.json").read_text(encoding="utf-8")
BOARD = json.loads(COMMITTED)
PANELS = {panel["title"]: panel for panel in BOARD["panels"] if panel["type"] != "row"}
NETWORK = """o'clock "süd" `a` (a|b).* \\d+\n[[x]] $__range ${node} {y}"""
NODE = 'room "`\\0$'
NODES, BUDGET = 64, 16
# These rows are played by an autopilot with two quantities, and the others by a released run.
FIRST_ROWS = list(PANELS)[: list(PANELS).index("Daemon")]
PILOT = {"network": "pilot", "quantity": "humidity", "node": NODE}
ONLY_IN = {"gfs_threshold": {"network": "change"}, "gfs_saved_on_change": {"network": "shadow"}}


def as_grafana_sends(expression, network=NETWORK, quantity="", node=""):
    for name, value in {"network": network, "quantity": quantity, "node": node}.items():
        expression = expression.replace(f"${{{name}:raw}}", literal(value))
    expression = expression.replace("$__rate_interval", "1m")
    assert not re.search(r"\$|\[\[", expression), "Grafana would expand this too"
    return expression


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    """A simulated network with an awkward name, and an autopilot whose sensors fail beside it."""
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
        options = [*fleet.OPTIONS, *fleet.TARGETS, "--node-metrics", 100, "--budget", 40]
        options += ["--alarm-above", "temperature=10"]
        piloted = kept(Daemon(folder, broker.url, *options, "--network", "pilot"))
        options = ["--tick", "external", *fleet.TARGETS, "--control", "change"]
        on_change = {
            name: kept(Daemon(folder, broker.url, *options, *more, "--network", name))
            for name, more in {"change": [], "shadow": ["--no-commands"]}.items()
        }
        server = kept(Prometheus(folder, busy, piloted, *on_change.values()))
        for name, daemon in on_change.items():
            daemon.wait_ready()
            client = Client(broker, root=f"gfs/{name}/")
            fleet.Pilot(client, "abc").play(10, woken="abc")
            client.close()
        busy.wait_ready()
        piloted.wait_ready()
        client = Client(broker, root="gfs/pilot/")
        pilot = fleet.Pilot(client, [NODE, *"abcdefghi"], battery=83)
        pilot.play(65)
        pilot.stuck, pilot.mute = {"a"}, {"b"}
        pilot.play(80)
        assert piloted.metric("gfs_suspect", node="a")
        pilot.play(2, woken=[NODE])
        client.close()
        command = [sys.executable, "-m", "gfs_sim", "run", *graph, "--broker", broker.url]
        command += ["--network", NETWORK, "--pace", "100ms", "--ticks", "2000"]
        with (folder / "simulator.log").open("wb") as log:
            stack.enter_context(simulator := subprocess.Popen(command, stdout=log, stderr=log))
        stack.callback(simulator.kill)
        server.wait_ready()
        server.wait_for(f'gfs_ticks_total{{network="pilot"}} == {pilot.tick + 1}')
        server.wait_for(
            f'gfs_node_reading{{network="pilot"}} == {3 * pilot.sent[NODE][pilot.tick]}'
        )
        server.wait_for("gfs_fields_total > 10")
        client = Client(broker, root=Topics(NETWORK).root, listen=())
        client.publish("nodes/n0/reading", "???")
        client.close()
        yield server


def shown(prometheus, title):
    """A panel's series, by legend."""
    found, variables = {}, PILOT if title in FIRST_ROWS else {}
    for target in PANELS[title]["targets"]:
        other = next((own for name, own in ONLY_IN.items() if name in target["expr"]), {})
        expression = as_grafana_sends(target["expr"], **variables | other)
        for labels, value in prometheus.wait_for(expression, target["range"]):
            legend = target.get("legendFormat", "{{node}}" if "node" in labels else title)
            found[labels[legend[2:-2]] if legend.startswith("{{") else legend] = value
    return found


# The newer format that the SDK recommends is not one that every Grafana reads.
@pytest.mark.filterwarnings("ignore:Prefer using dashboardv2")
def test_the_committed_json_is_what_the_generator_writes():
    assert render() == COMMITTED, "run: python -m dashboards"


def test_every_panel_is_described_and_follows_the_variables():
    assert [item["name"] for item in BOARD["templating"]["list"]] == ["datasource", *PILOT]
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
    assert [state.label for state in State] == [*dict(VALUE_STATES), "place"]


@pytest.mark.slow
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


def test_the_variables_list_the_names_and_pick_one(prometheus):
    def choices(place, **chosen):
        query = as_grafana_sends(BOARD["templating"]["list"][place]["query"], **chosen)
        series, label = re.fullmatch(r"label_values\((.+), (\w+)\)", query).groups()
        return set(prometheus.api(f"label/{label}/values", **{"match[]": series}))

    assert choices(1) == {"pilot", "change", "shadow", literal(NETWORK)}
    assert (choices(2), choices(2, network="pilot")) == (set(), {"temperature", "humidity"})
    assert choices(3, network="pilot") == {literal(NODE), *"abcdefghi"}
    assert literal("Süd 2 (o'clock)") == "Süd 2 (o'clock)"
    budget = PANELS["Nodes"]["targets"][-1]["expr"]
    for network, expected in ((NETWORK, [BUDGET]), ("pilot", [40]), (".*", [])):
        found = prometheus.query(as_grafana_sends(budget, network))
        assert [value for _, value in found] == expected


def test_a_query_names_the_quantity_wherever_that_chooses_a_series(prometheus):
    several = {labels["__name__"] for labels, _ in prometheus.query('{quantity="humidity"}')}
    lone = {labels["__name__"] for labels, _ in prometheus.query('{network="pilot", quantity=""}')}
    of_all = r"gfs_(alarms|suspect.*|target_held|warming_up)"
    for panel in (panel for title, panel in PANELS.items() if title != "Error"):
        for target in panel["targets"]:
            for name, matchers in re.findall(r"(gfs_\w+)(\S+ ?\S*)", target["expr"]):
                if name in several | lone and not re.fullmatch(of_all, name):
                    assert ("quantity=" in matchers) == (name in several), name


def test_the_first_rows_show_how_the_autopilot_does(prometheus):
    doubted = {"a": State.FAILING, "b": State.MISSING}
    wait_until(lambda: shown(prometheus, "Unsure, missing or failing") == doubted, "the last tick")
    assert shown(prometheus, "Missing sensors") == {"Missing sensors": 1}
    assert sum(shown(prometheus, "States").values()) == 10
    assert shown(prometheus, "Limits crossed") == {"Limits crossed": 10}
    assert shown(prometheus, "Alarms").items() >= {("above", 10), ("below", 0), ("battery", 1)}
    assert shown(prometheus, "Error and target")["target"] == 3
    assert shown(prometheus, "Learning") == {"Learning": 0}
    assert shown(prometheus, "Suspect sensors") == {"Suspect sensors": 1}
    (node, seconds), *others = shown(prometheus, "Suspect, and for how long").items()
    assert (node, others, seconds % fleet.SECONDS) == ("a", [], 0)
    assert shown(prometheus, "Fewest days of battery") == {NODE: pytest.approx(0.85, abs=0.1)}
    assert shown(prometheus, "Who reported when").items() >= {(NODE, 1), ("b", 0)}
    assert shown(prometheus, "Readings and estimate")["reading"] == pytest.approx(54, abs=10)


def test_one_unknown_verdict_is_not_hidden_by_another_that_holds(tmp_path):
    verdicts = {"held": (1, 1), "unknown": (1, None), "missed": (0, None)}
    series = [
        {"series": f'{name}{{network="{network}", quantity="{quantity}"}}', "values": str(value)}
        for network, pair in verdicts.items()
        for quantity, held in enumerate(pair)
        for name, value in (("gfs_target_error", 0.3), ("gfs_target_held", held))
        if value is not None
    ]
    panel = PANELS["Error"]
    names = panel["fieldConfig"]["defaults"]["mappings"][0]["options"]
    codes = {shown["text"]: int(code) for code, shown in names.items()}
    checks = [
        {
            "expr": as_grafana_sends(panel["targets"][0]["expr"], network),
            "exp_samples": [{"labels": "{}", "value": codes[text]}],
        }
        for network, text in zip(
            verdicts, ("within target", "not known", "target missed"), strict=True
        )
    ]
    case = {"interval": "1m", "input_series": series, "promql_expr_test": checks}
    (tmp_path / "case.json").write_text(json.dumps({"tests": [case]}))
    assert "SUCCESS" in promtool("test", "rules", tmp_path / "case.json")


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
    # Metadata also has the metrics that are absent for now.
    assert used and used <= {*prometheus.api("label/__name__/values"), *prometheus.api("metadata")}
