"""Places, sensors that have never reported, and sensors that were taken away, in the daemon."""

import json

import numpy as np
import pytest

from gfs_stream import fit_model, save_model
from gfs_stream.cli.commands.run import setup_of
from tests.support.bench import Bench
from tests.support.histories import site, write_site

SITE = site(14)
IDS = SITE.network.ids
X, Y = SITE.network.positions.coordinates[0]


@pytest.fixture(scope="module")
def truth():
    values = SITE.draw(1500) - SITE.mean
    for step in range(1, len(values)):
        values[step] = 0.9 * values[step - 1] + np.sqrt(1 - 0.9**2) * values[step]
    return SITE.mean + values


@pytest.fixture
def options(tmp_path, truth):
    """The place `spot` is where the sensor n0 is."""
    _, nodes = write_site(SITE, truth[:1], tmp_path)
    (tmp_path / "places.csv").write_text(f"id,x,y\nspot,{X:.5f},{Y:.5f}\nfar,9,9\n")
    return [
        "--tick=external",
        f"--graph={nodes}",
        f"--state-dir={tmp_path / 'state'}",
        f"--places={tmp_path / 'places.csv'}",
    ]


def bench_of(*options):
    return Bench(setup_of(["--broker=mqtt://127.0.0.1:1", *options]))


def play(bench, rows, silent=("n0",), first=0):
    fields = []
    for tick, row in enumerate(rows, first):
        bench.open(tick)
        if tick > first:
            fields.append(json.loads(bench.sent["field"]))
        bench.report(
            {name: float(x) for name, x in zip(IDS, row, strict=True) if name not in silent}
        )
    return fields


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def test_a_place_is_published_like_a_node_and_never_asked(
    broker, start_daemon, connect, options, truth
):
    client = connect(broker)
    daemon = start_daemon(broker, *options, "--target-error=0.3", "--home-assistant")
    assert client.json("nodes") == {"nodes": [*IDS, "spot", "far"], "places": ["spot", "far"]}
    assert set(client.tick(1)["nodes"]) == set(IDS)
    for name, value in zip(IDS, truth[0], strict=True):
        client.publish(f"nodes/{name}/reading", str(value))
    field = client.json("field", tick=1)
    assert field["states"] == ["measured"] * 14 + ["place"] * 2
    assert abs(field["values"][14] - truth[0, 0]) < 2 * field["std"][14] < field["std"][15]
    assert client.json("nodes/spot/estimate", state="place")["value"] == field["values"][14]
    assert "Outside the network" in daemon.log and "'far'" in daemon.log
    assert {topic for topic in client.heard if "/spot/" in topic} == {
        "gfs/default/nodes/spot/estimate"
    }


def test_a_place_has_one_entity_and_leaves_nothing_behind(options, truth):
    bench = bench_of(*options, "--home-assistant")
    play(bench, truth[:3])
    configs = {t: json.loads(p)["name"] for t, p in bench.sent.items() if t.endswith("/config")}
    (topic,) = (topic for topic, name in configs.items() if "spot" in name)
    nodes = bench.sent["nodes"]
    bench.stop()

    class Later(Bench):
        def connect(self, fetch):
            super().connect(lambda _: {"gfs/default/nodes": nodes})

    later = Later(setup_of(["--broker=mqtt://127.0.0.1:1", *options[:-1], "--home-assistant"]))
    assert later.sent[topic] == later.sent["nodes/spot/estimate"] == b""
    assert later.json("nodes") == {"nodes": list(IDS)}


def test_places_stay_last_when_a_sensor_is_found_and_no_sensor_takes_their_id(options, truth):
    bench = bench_of(*options)
    play(bench, truth[:3])
    before = bench.json("field")["values"]
    bench.receive("gfs/default/nodes/new/reading", b"5")
    bench.receive("gfs/default/nodes/spot/reading", b"5")
    bench.open(3)
    assert bench.json("nodes")["nodes"] == [*IDS, "new", "spot", "far"]
    assert len(bench.json("field")["values"]) == len(before) + 1


@pytest.mark.slow
@pytest.mark.parametrize("is_fitted", [False, True])
def test_a_listed_sensor_is_estimated_as_a_place_until_it_reports(
    options, truth, tmp_path, is_fitted
):
    if is_fitted:
        past = np.where(np.arange(14) == 0, np.nan, truth[200:])
        save_model(fit_model(SITE.readings(past), SITE.network), tmp_path / "m")
        options.append(f"--model={tmp_path / 'm'}")
    bench = bench_of(*options)
    fields = play(bench, truth[:150])
    values, std = (np.array([field[key] for field in fields]) for key in ("values", "std"))
    assert values[:, 0] == pytest.approx(values[:, 14])
    errors = values[:, 0] - truth[:149, 0]
    assert rms(errors) < 0.6 * rms(truth[:149, 1:].mean(axis=1) - truth[:149, 0])
    assert 0.5 < rms(std[:, 0]) / rms(errors) < 2
    assert play(bench, truth[150:155], (), 150)[-1]["values"][0] == truth[153, 0]


@pytest.mark.slow
def test_an_excluded_sensor_stays_an_estimate_and_is_never_missed(options, truth, tmp_path):
    save_model(fit_model(SITE.readings(truth[200:])), tmp_path / "m")
    bench = bench_of(*options, f"--model={tmp_path / 'm'}", "--exclude=n0", "--home-assistant")
    bench.receive("gfs/default/nodes/n0/availability", b"offline")
    fields = play(bench, truth[:200])
    assert {field["states"][0] for field in fields} == {"resting"}
    errors = np.array([field["values"] for field in fields]) - truth[:199, :1]
    assert rms(errors[:, 0]) < rms(errors[:, 14])  # its own history beats its position
    assert not bench.view.quantities[0].progress.suspects and "events" not in bench.sent
    configs = [
        json.loads(payload) for topic, payload in bench.sent.items() if topic.endswith("/config")
    ]
    (problem,) = (config for config in configs if config["name"] == "n0 problem")
    assert bench.json(problem["state_topic"])["value"] is False


def test_a_place_raises_an_alarm_which_says_that_it_was_not_measured(options, truth):
    bench = bench_of(*options, "--alarm-below=0")
    play(bench, truth[:3])
    assert not bench.view.alarms
    play(bench, truth[3:9] - 40, first=3)
    active = {event["node"]: event for event in bench.json("alarms")["active"]}
    assert active["spot"]["kind"] == "below" and not active["spot"]["measured"]
