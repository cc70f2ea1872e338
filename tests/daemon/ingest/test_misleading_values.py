"""Values that are not what they seem: a chip's, another probe's, or a cached one."""

import json

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.support.live import play
from tests.support.waiting import wait_until

TREES = ["alder", "fir"]


def probe(serial, value):
    return {"Id": serial, "Temperature": value}


def board(*probes, **others):
    """Tasmota numbers its probes only while there are several."""
    keys = ["DS18B20"] if len(probes) == 1 else [f"DS18B20-{n + 1}" for n in range(len(probes))]
    return "/tele/tank/SENSOR", dict(zip(keys, probes, strict=True)) | others | {"TempUnit": "C"}


@pytest.mark.parametrize(
    ("preset", "others", "expected"),
    [
        ("tasmota", {"ESP32": {"Temperature": 47.7}}, 13.7),
        ("tasmota", {"ANALOG": {"Temperature": 47.7}, "ENERGY": {"Power": 80}}, 13.7),
        ("tasmota:ESP32.Temperature", {"ESP32": {"Temperature": 47.7}}, 47.7),
    ],
)
def test_a_boards_inner_temperature_is_read_only_by_name(bench, preset, others, expected):
    site = bench([], preset, discover=True)
    site.read(board(probe("A1", 13.7), **others))
    assert (site.ids, site.read()) == (("tank",), {"tank": expected})
    assert site.warnings == []


def test_a_thermistor_is_a_sensor_but_a_plug_with_none_is_no_node(bench):
    site = bench([], "tasmota", discover=True)
    site.read(
        ("/tele/ntc/SENSOR", {"ANALOG": {"Temperature": 9}}),
        ("/tele/plug/SENSOR", {"ANALOG": {"Temperature": 44}, "ENERGY": {"Power": 80}}),
        ("/tele/chip/SENSOR", {"ESP32": {"Temperature": 47}}),
    )
    assert (site.ids, site.warnings) == (("ntc",), [])


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(
        st.lists(st.sampled_from(["", "A1", "B2", "C3"]), min_size=1, unique=True), max_size=6
    ),
    st.booleans(),
    st.booleans(),
)
def test_no_node_ever_takes_another_probes_value(bench, messages, discover, is_known):
    values = {"": 10, "A1": 20, "B2": 30, "C3": 40}
    site = bench(["tank"] * (is_known or not discover), "tasmota", discover=discover)
    seen = {}
    for serials in messages:
        others = {"AM2301": {"Temperature": values[""]}} if "" in serials else {}
        message = board(*(probe(serial, values[serial]) for serial in serials if serial), **others)
        for node, value in (site.read(message) | site.read()).items():
            assert seen.setdefault(node, value) == value
    assert len(set(seen.values())) == len(seen)
    if discover:
        assert set(seen.values()) >= {values[s] for serials in messages for s in serials if s}


def test_the_probe_of_a_boards_name_and_its_unit_outlast_a_restart(bench, tmp_path):
    site = bench(["tank"], "tasmota", state_dir=tmp_path)
    topic, payload = board(probe("A1", 116))
    for _ in range(2):
        assert site.read((topic, payload | {"TempUnit": "F"})) == {"tank": 116}
    site.kill()

    site = bench(["tank"], "tasmota", state_dir=tmp_path)
    assert site.fleet.unit_of("") == "°F"
    assert site.read(board(probe("A1", 46))) == {}  # the first to speak is in °C
    assert site.rejected("wrong_unit") == 1
    topic, payload = board(probe("B2", 32), probe("A1", 46))
    both = topic, payload | {"TempUnit": "F"}
    assert site.read(board(probe("B2", 32))) == {}
    assert "--alias B2=tank" in " ".join(site.warnings)
    assert site.read(both) == {"tank": 46}
    site.reload("tasmota", aliases={"B2": "tank"})
    assert site.read(both) == {"tank": 32}


@pytest.mark.parametrize("stored", [b"", b"[]", b'{"version": 1, "units": 3}', b'{"version": 2}'])
def test_unreadable_facts_stop_nothing_and_a_later_releases_are_kept(bench, tmp_path, stored):
    (tmp_path / "sensors.json").write_bytes(stored)
    site = bench(["tank"], "tasmota", state_dir=tmp_path)
    assert [site.read(board(probe("A1", 46))) for _ in range(2)] == [{"tank": 46}] * 2
    assert ((tmp_path / "sensors.json").read_bytes() == stored) == (b"2" in stored)


def zigbee(temperature, humidity, quality=100):
    values = {"temperature": temperature, "humidity": humidity, "linkquality": quality}
    return "/zigbee2mqtt/fir", values


def test_a_value_repeated_with_another_report_is_not_a_reading(bench):
    site = bench(
        TREES, "zigbee2mqtt", "zigbee2mqtt:humidity", quantities=("temperature", "humidity")
    )
    site.open()

    def quantities(*values):
        site.send(*zigbee(*values))
        batch = site.open()
        return [quantity for quantity in (0, 1) if site.named(batch, quantity)]

    assert quantities(22.65, 50) == [0, 1]
    assert quantities(22.65, 51) == [1]
    assert quantities(23.3, 51) == [0]
    assert quantities(23.3, 51, 90) == [0, 1]  # a heartbeat
    assert site.warnings == []


def bridge_devices(names, heartbeat):
    reporting = {
        "cluster": "msTemperatureMeasurement",
        "attribute": "measuredValue",
        "minimum_report_interval": 10,
        "maximum_report_interval": heartbeat,
        "reportable_change": 50,
    }
    endpoints = {"1": {"configured_reportings": [reporting]}}
    return "/zigbee2mqtt/bridge/devices", [
        {"friendly_name": n, "endpoints": endpoints} for n in names
    ]


@pytest.mark.parametrize(
    ("keys", "heartbeat", "ticks"),
    [
        ("", 1500, [0, 5, 10, 15]),
        ('control = "none"\nthreshold = 0.5', None, [0, 12]),
        ("", None, [0]),
    ],
)
def test_an_unchanged_value_counts_when_its_heartbeat_is_due(bench, keys, heartbeat, ticks):
    site = bench(TREES, table=f'preset = "zigbee2mqtt"\n{keys}', control="interval")
    if heartbeat:
        site.send(*bridge_devices(TREES, heartbeat), True)
    site.open(length=300)
    assert [tick for tick in range(16) if site.read(zigbee(20, 50 + tick))] == ticks


def test_a_steady_sensor_that_reports_everything_at_once_is_not_silent(
    broker, start_daemon, connect
):
    client = connect(broker)
    client.publish(*bridge_devices(["fir", "alder", "gone"], 1800), retain=True)
    options = "--preset", "zigbee2mqtt", "--control", "change", "--target-error", 0.3
    daemon = start_daemon(broker, "--tick", "external", "--no-commands", *options)
    messages = [
        {"tick": tick, "topic": f"zigbee2mqtt/{name}", "payload": zigbee(20, tick)[1]}
        for tick in range(0, 72, 6)
        for name in ("fir", "alder", "gone")
        if name != "gone" or tick < 12
    ]
    play(client, messages)
    daemon.wait_metric("gfs_nodes", 1, state="silent")
    assert daemon.metric("gfs_messages_rejected_total", reason="stale") == 0


@pytest.mark.parametrize(
    ("presets", "options", "unit"),
    [
        (["zigbee2mqtt"], {}, "°C"),
        (["zigbee2mqtt"], {"unit": "F"}, "°F"),
        (["zigbee2mqtt:humidity"], {}, "%"),
        (["zigbee2mqtt:pressure"], {}, None),  # hPa or kPa, by the model
        (["esphome:room_temp"], {}, "°C"),
        (["ttn:TempF"], {}, "°F"),
        (["shelly:illuminance"], {}, "lx"),
        ([], {"unit": "bar"}, "bar"),
        ([], {}, None),
    ],
)
def test_the_unit_comes_from_the_option_or_the_preset(bench, presets, options, unit):
    assert bench(TREES, *presets, **options).fleet.unit_of("") == unit


def test_a_running_daemon_follows_each_probe_and_leaves_the_chip_out(broker, start_daemon, connect):
    options = "--preset", "tasmota", "--control", "ahead", "--target-error", 0.3, "--no-commands"
    daemon = start_daemon(broker, "--tick", "external", *options)
    messages = []
    for tick in range(12):
        upper, lower = probe("C0FFEE01", 46.7 + tick / 10), probe("C0FFEE02", 32 + tick / 10)
        probes = [upper] if tick < 3 else [upper, lower] if tick < 8 else [lower]
        topic, payload = board(*probes, ESP32={"Temperature": 60})
        messages.append({"tick": tick, "topic": topic[1:], "payload": payload})
    played = play(connect(broker), messages)

    assert played.ids[11] == ["tank", "C0FFEE02"]
    ticks = np.arange(12)
    assert played.series("tank")[1:8] == pytest.approx(46.7 + ticks[1:8] / 10, abs=0.05)
    assert played.series("tank")[8:] == pytest.approx(47.4, abs=1)
    assert played.series("C0FFEE02")[4:] == pytest.approx(32 + ticks[4:] / 10, abs=0.05)
    for reason in "ambiguous", "unknown_node":
        assert daemon.metric("gfs_messages_rejected_total", reason=reason) == 0


def test_the_page_shows_the_unit_that_payloads_name(open_site):
    site = open_site("--preset", "tasmota", ids=TREES, budget=2)

    def unit():
        return json.loads(site.daemon.get("/page/network")[1])["unit"]

    site.client.tick(0)
    wait_until(lambda: unit() == "°C")
    site.client.publish("/tele/fir/SENSOR", {"SHT3X": {"Temperature": 71}, "TempUnit": "F"})
    site.client.tick(1)
    wait_until(lambda: unit() == "°F")
