"""What `change` tells devices, and what the engine is told of their silence."""

import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gfs_stream.daemon.core.batch import Kind
from gfs_stream.devices.driver import Reporting
from gfs_stream.devices.families import driver_for, preset
from gfs_stream.devices.table import Devices
from tests.daemon.actuation.support import ALL, Bridge, described, resume, said


def want(site, change, **more):
    thresholds = change if isinstance(change, dict) else {"": change}
    site.open(length=300, thresholds=thresholds, heartbeat=48, **more)


def test_a_threshold_is_retained_once_for_each_change_and_cleared_when_a_node_leaves(bench):
    site = bench(["a"], control="change", quantities=("t", "rh"))
    site.open(thresholds={"t": 0.63, "rh": 4.0}, heartbeat=48)
    for change in 0.63, 0.63, 0.5:
        want(site, {"t": change, "rh": 4.0})
    assert [json.loads(payload) for payload in site.on("nodes/a/threshold")] == [
        {"change": 0.63, "seconds": None, "ticks": 48},
        {"change": 0.63, "seconds": 14400, "ticks": 48},
        {"change": 0.5, "seconds": 14400, "ticks": 48},
    ]
    assert site.on("nodes/a/threshold/t") == site.on("nodes/a/threshold")
    assert len(site.on("nodes/a/threshold/rh")) == 2
    assert all(message.retain for message in site.sent)

    site.set_nodes(["b"])
    want(site, {"t": 0.5, "rh": 4.0})
    kept = {message.topic: message.payload for message in site.sent if "/nodes/" in message.topic}
    assert [topic.split("/")[3] for topic, payload in kept.items() if payload] == ["b"] * 3


@pytest.mark.parametrize(("unit", "degree"), [(None, 1), ("°F", 1.8)])
def test_a_zigbee_threshold_counts_as_the_wider_one_until_it_is_confirmed(bench, unit, degree):
    site = bench(["a"], "zigbee2mqtt", control="change", unit=unit)
    bridge = Bridge(site)
    bridge.announce(endpoint=2, a=50)
    known = []
    for value, change in enumerate([0.299, 0.8]):
        want(site, change * degree)
        site.send("/zigbee2mqtt/a", {"temperature": value})
        known.append(site.take().kinds["a"].thresholds[""] / degree)
        bridge.answer()
        known.append(site.take().kinds["a"].thresholds[""] / degree)
    assert known == pytest.approx([0.5, 0.29, 0.8, 0.8])
    assert described(site, "a").heartbeat == 14400
    keys = "endpoint", "minimum_report_interval", "maximum_report_interval", "reportable_change"
    assert [[request[key] for key in keys] for request in bridge.requests] == [
        [2, 30, 14400, 29],
        [2, 30, 14400, 80],
    ]

    bridge.announce(endpoint=2, a=100)  # the bridge has configured it afresh
    assert described(site, "a").thresholds[""] == pytest.approx(degree)
    site.send("/zigbee2mqtt/a", {"temperature": 9})
    assert len(bridge.requests) == 3


@pytest.mark.parametrize(("unit", "steps"), [("hPa", 2), ("kPa", 20)])
def test_a_zigbee_pressure_goes_by_the_unit_that_its_device_has(bench, unit, steps):
    site = bench(["a"], "zigbee2mqtt:pressure", control="change")
    bridge = Bridge(site)
    bridge.announce(cluster="msPressureMeasurement", unit=unit, a=50)
    want(site, 2.0)
    site.send("/zigbee2mqtt/a", {"pressure": 1000})
    assert [request["reportable_change"] for request in bridge.requests] == [steps]


def test_a_zigbee_threshold_is_converted_as_its_readings_are(bench):
    table = 'preset = "zigbee2mqtt"\nquantity = "pressure"\nunit = "hPa"'
    site = bench(["a"], table=table, control="change", unit="Pa")
    bridge = Bridge(site)
    bridge.announce(cluster="msPressureMeasurement", unit="hPa", a=50)
    want(site, 200.0)
    site.send("/zigbee2mqtt/a", {"pressure": 1000})
    assert site.take().readings[""] == {"a": 100_000}
    assert [request["reportable_change"] for request in bridge.requests] == [2]
    bridge.answer()
    assert described(site, "a").thresholds[""] == pytest.approx(200)


@pytest.mark.parametrize("options", [{"control": "none"}, {"control": "now", "commands": False}])
def test_a_threshold_that_the_bridge_lists_is_used_though_nothing_is_sent(bench, options):
    site = bench(["a", "b"], "zigbee2mqtt", **options)
    Bridge(site).announce(a=20)
    kind = site.take().kinds["a"]
    assert (kind.thresholds, kind.heartbeat, site.sent) == ({"": 0.2}, 3600, [])
    assert described(site, "b") == Kind()


@pytest.mark.parametrize(
    "junk", ["", "7", "{}", "[1]", '[{"friendly_name": "a", "endpoints": {"x": {"clusters": 1}}}]']
)
def test_a_list_of_devices_that_makes_no_sense_is_ignored(bench, junk):
    site = bench(["a"], "zigbee2mqtt", "tasmota", "shelly", control="ahead")
    for topic in (
        "zigbee2mqtt/bridge/devices",
        "tasmota/discovery/1/config",
        "a/gfs-temperature/rpc",
    ):
        site.send(f"/{topic}", junk)
    assert described(site, "a").thresholds == {}


def test_a_shelly_is_asked_what_it_has_set_within_its_floor_and_restored(bench, logged):
    options = {"control": "change", "max_errors": {"": 0.3}}
    site = bench(["a"], "shelly", **options)
    want(site, 0.3)
    site.send("/a/status/temperature:0", {"tC": 20})
    question, command = map(json.loads, site.on("/a/rpc"))
    assert (question["method"], command["method"], command["params"]) == (
        "Temperature.GetConfig",
        "Temperature.SetConfig",
        {"id": 0, "config": {"report_thr_C": 0.5}},
    )
    assert described(site, "a").thresholds == {"": math.inf}
    site.send(f"/{question['src']}/rpc", {"id": question["id"], "result": {"report_thr_C": 1.5}})
    site.send(f"/{command['src']}/rpc", {"id": command["id"], "result": {}})
    assert said(logged, "--max-error 0.3 does not hold for 'a'", "below 0.5")
    site.run(site.last_words)

    again = bench(["a"], "shelly", **options)
    resume(again, site.on("devices")[-1])
    assert again.take().kinds["a"] == Kind(None, {"": 0.5}, 7200, 300)
    want(again, 0.3)
    again.send("/a/status/temperature:0", {"tC": 21})
    again.set_nodes([])
    (restoring,) = map(json.loads, again.on("/a/rpc"))
    assert restoring["params"]["config"] == {"report_thr_C": 1.5}


@given(
    st.sampled_from([("zigbee2mqtt", 0.01), ("shelly", 0.5), ("shelly:humidity", 1)]),
    st.floats(1e-6, 1e6),
)
def test_a_threshold_is_never_rounded_up_but_to_a_floor(family, change):
    name, floor = family
    driver = driver_for(Devices(**preset(*name.split(":"))), "change", {})
    told = driver.nearest("a", Reporting(3600, change))
    assert floor <= told.change <= max(change + 1e-9, floor)
    assert driver.nearest("a", told) == told


@pytest.mark.parametrize(("own", "last"), [("threshold = 2", b"2;600"), ("", b"")])
def test_a_template_takes_a_threshold(bench, own, last):
    table = 'reading-topic = "d/{id}"\ninterval-topic = "set/{id}"\n'
    table += f'interval-payload = "{{change}};{{seconds}}"\n{own}'
    site = bench(["a"], table=table, control="change")
    for change in 0.4, 0.4, 0.25:
        want(site, change)
        site.send("/d/a", "1")
    assert described(site, "a") == Kind()
    site.set_nodes([])
    assert site.on("/set/a") == [b"0.4;14400", b"0.25;14400", last]


@pytest.mark.parametrize(
    ("table", "kind", "why"),
    [
        ('preset = "tasmota"', Kind("none"), "no known threshold"),
        ('preset = "tasmota"\nthreshold = 1', Kind("none", {"": 1}), "of 1 cannot be set"),
        ('preset = "tasmota"\nthreshold = 0.2', Kind("none", {"": 0.2}), None),
        ('reading-topic = "tele/{id}/SENSOR"', Kind(None, {"": math.inf}), "no known threshold"),
        ('reading-topic = "tele/{id}/SENSOR"\ncontrol = "change"', Kind("change"), None),
    ],
)
def test_silence_says_no_more_than_is_known(bench, logged, table, kind, why):
    site = bench(["a"], table=table, control="change", max_errors={"": 0.3})
    want(site, 0.3)
    site.send("/tele/a/SENSOR", {"value": 1, "S": {"Temperature": 1}})
    assert site.take().kinds["a"] == kind
    assert len(said(logged, "--max-error", why or "")) == bool(why)


def test_each_of_five_kinds_in_one_fleet_gets_only_its_own_commands(bench):
    names = ["now", "ahead", "interval", "none", "change"]
    table = "\n[[devices]]\n".join(f'nodes = ["{n}"]\ncontrol = "{n}"' for n in names[:-1])
    site = bench(names, table=table, control="change", sleepers=ALL)
    want(site, 0.5, waits=[3] * 5, periods=[3] * 5)
    site.send("readings", {"values": dict.fromkeys(names, 1)})
    told = {tuple(m.topic.split("/")[3:]) for m in site.sent if "/nodes/" in m.topic}
    assert told == {
        ("now", "command"),
        ("ahead", "schedule"),
        ("interval", "interval"),
        ("change", "threshold"),
    }
