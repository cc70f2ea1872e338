"""Other systems' messages, from the topic to the engine's batch."""

import json
from pathlib import Path

import pytest
from paho.mqtt.client import topic_matches_sub

from gfs_stream.base.errors import InputError
from gfs_stream.cli.options.devices import devices_from
from gfs_stream.daemon.core.batch import Change, Kind
from gfs_stream.devices.table import quantities_of

CASES = json.loads((Path(__file__).parent / "payload_cases.json").read_text())
TREES = ["alder", "birch", "cedar", "damson", "elder", "fir"]
TELEMETRY = """reading-topic = "dev/{id}/telemetry"
    reading-path = "values.temperature"
    time-path = "ts"
"""
PROBES = {"table": 'reading-topic = "probe/{id}"', "missing": ("-127", "85")}
OPTIONS = {
    "chirpstack_name": {"table": 'preset = "chirpstack"'},
    "rtl433_events": {"table": 'preset = "rtl_433"'},
    "senml": {"table": 'preset = "senml"'},
    "batch_by_id": {
        "table": """reading-topic = "plant/gateway"
            each = "values"
            id-path = "id"
            reading-path = "v"
            valid-path = "q"
            time-path = "t"
        """
    },
    "batch_in_time": {"table": TELEMETRY},
    "backlog": {"table": TELEMETRY},
    "tasmota_probes": {"table": 'preset = "tasmota"'},
    "tasmota_unit": {"table": 'preset = "tasmota"', "unit": "°C"},
    "127_one_of_three": PROBES,
    "85_just_woken": PROBES,
}


@pytest.mark.parametrize("discover", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_messages_in_the_shape_of_public_reports(bench, name, discover):
    case = CASES[name]
    ids = [] if discover else dict.fromkeys([*case["readings"], *TREES])
    site = bench(ids, discover=discover, **OPTIONS[name])
    readings = site.read(*(("/" + m["topic"], m["payload"]) for m in case["messages"]))
    if discover:
        assert site.ids == tuple(case["readings"])
        readings = site.read()
    assert readings == pytest.approx(case["readings"])


UPLINK = {"received_at": "2026-01-01T00:00:00.123456789Z", "uplink_message": {}}
FAMILIES = {
    "ttn": [
        (
            "/v3/farm@ttn/devices/alder/up",
            UPLINK
            | {
                "uplink_message": {
                    "decoded_payload": {"TempC_SHT": 19.4},
                    "last_battery_percentage": {"value": 80},
                }
            },
        ),
        ("/v3/farm@ttn/devices/alder/up", UPLINK),
    ],
    "chirpstack": [
        ("/application/a/device/alder/event/up", {"object": {"temperature": 19.4}}),
        ("/application/a/device/alder/event/status", {"batteryLevel": 80}),
        ("/application/a/device/alder/event/status", {"batteryLevel": 0, "externalPowerSource": 1}),
    ],
    "theengs": [
        ("/home/gw/BTtoMQTT/A4C1", {"id": "alder", "tempc": 19.4, "tempf": 66.9, "batt": 80}),
        ("/home/gw/BTtoMQTT/FFFF", {"id": "FF:FF", "rssi": -90}),
    ],
    "rtl_433": [
        ("/rtl_433/pi/events", {"id": "alder", "temperature_F": 66.92, "battery_ok": 0.8}),
        ("/rtl_433/pi/events", {"id": "alder", "type": "TPMS", "temperature_C": 45}),
    ],
    "senml": [
        (
            "/senml/alder",
            [
                {"bn": "urn:dev:ow:10e2", "bt": 1.7e9, "bu": "K", "bv": 290, "v": 2.55},
                {"t": -60, "v": 9},
                {"n": "dewpoint", "u": "Cel", "v": 4},
                {"n": "battery", "u": "%EL", "v": -210},
            ],
        )
    ],
    "zigbee2mqtt": [
        ("/zigbee2mqtt/alder", {"temperature": 19.4, "battery": 80}),
        ("/zigbee2mqtt/alder", {"temperature": 19.4, "battery": 80}),
        ("/zigbee2mqtt/alder", {"action": "single"}),
        ("/zigbee2mqtt/lamp", {"state": "ON"}),
        ("/zigbee2mqtt/lamp/availability", "online"),
    ],
    "tasmota": [
        ("/tele/alder/SENSOR", {"DS18B20": {"Id": "A001", "Temperature": 19.4}, "TempUnit": "C"}),
        ("/tele/alder/STATE", {"BatteryPercentage": 80}),
        ("/tele/alder/STATE", {"Uptime": "0T00:00:09"}),
    ],
    "shelly": [
        ("/alder/status/temperature:0", {"tC": 19.4}),
        ("/alder/status/devicepower:0", {"battery": {"V": 5.9, "percent": 80}}),
    ],
    "esphome": [
        ("/alder/sensor/temperature/state", "3", True),
        ("/alder/sensor/temperature/state", "19.4"),
        ("/alder/sensor/battery_level/state", "80"),
    ],
    "homie": [("/homie/alder/air/temperature", "19.4"), ("/homie/alder/$stats/battery", "80")],
}


@pytest.mark.parametrize("family", FAMILIES)
def test_a_healthy_device_gives_its_reading_and_battery_and_no_warning(bench, family):
    site = bench(TREES, family)
    site.open()
    filters = site.router.filters().all
    for message in FAMILIES[family]:
        assert any(topic_matches_sub(wanted, message[0][1:]) for wanted in filters)
        site.send(*message)
    span = site.open()
    assert (span.values, span.batteries) == (pytest.approx({"alder": 19.4}), {"alder": 80})
    assert site.warnings == []


@pytest.mark.parametrize(
    ("keys", "payload"),
    [
        ("reading-path = '$.d[?@.k == \"t\"].v'", {"d": [{"k": "h", "v": 9}, {"k": "t", "v": 1}]}),
        ("reading-path = '$state'", {"$state": 1}),
        ("id-path = '$key'", {"birch": 1}),
        ("each = 'all'\nid-path = '$key'\nreading-path = 't'", {"all": {"birch": {"t": 1}}}),
        (
            "id-path = 'who'\neach = '$.r[?@.ok == true]'",
            {"who": "birch", "r": [{"ok": True, "value": 1}]},
        ),
        (
            "time-path = 'at'",
            [{"at": "2026-01-01T02:00+02:00", "value": 5}, {"at": 1767229200, "value": 1}],
        ),
    ],
)
def test_paths_of_both_kinds(bench, keys, payload):
    site = bench(TREES, table='reading-topic = "d/{id}"\n' + keys)
    assert site.read(("/d/birch", payload)) == {"birch": 1}


def test_what_could_be_misread_is_refused_with_its_cause(bench):
    site = bench(TREES, "tasmota")
    two = {"AM2301": {"Temperature": 1}, "DS18B20": {"Id": "A1", "Temperature": 2}}
    assert site.read(
        ("/tele/alder/SENSOR", {"A": {"Temperature": 19.4}, "TempUnit": "C"}),
        ("/tele/birch/SENSOR", {"A": {"Temperature": 62.6}, "TempUnit": "F"}),
        ("/tele/cedar/SENSOR", two),
        ("/tele/elder/SENSOR", {"ENERGY": {"Power": 1}}),
    ) == {"alder": 19.4}
    assert [site.rejected(why) for why in ("wrong_unit", "ambiguous", "missing_key")] == [1, 1, 1]
    for remedy in "--unit", "--alias A1=cedar", "tasmota:AM2301.Temperature":
        assert any(remedy in warning for warning in site.warnings)


def test_old_timestamps_are_refused_until_they_prove_to_be_a_clock_set_back(bench):
    site = bench(TREES, table=TELEMETRY)
    site.open(length=300)

    def read(behind, value):
        message = {"ts": site.now - behind, "values": {"temperature": value}}
        return site.read(("/dev/fir/telemetry", message)).get("fir")

    assert read(5000, 1) == 1  # its clock is simply wrong
    assert read(5300, 1) is None  # the same reading, from a cache
    for _ in range(10):
        site.open()
    assert read(7000, 2) is None  # newer than the last, but buffered through an outage
    assert read(5000, 3) == 3
    assert [read(8600, value) for value in (4, 5, 6, 7)] == [None, None, 6, 7]
    # A device that seldom reports proves it with its second reading.
    for behind, value, taken in (12200, 8, None), (11600, 9, None), (11600, 10, 10):
        for _ in range(4):
            site.open()
        assert read(behind, value) == taken
    assert site.warnings == []


def test_one_message_gives_several_quantities_each_with_its_unit_and_missing_values(bench):
    table = 'preset = "tasmota"\nquantity = "humidity"\nmissing = []\nthreshold = 2'
    names = quantities_of(devices_from(["tasmota", "tasmota:humidity"], "", []))
    site = bench(TREES, "tasmota", table=table, quantities=names, unit="°C", missing=("85",))
    site.open()
    site.send("/tele/alder/SENSOR", {"A": {"Temperature": 68, "Humidity": 85}, "TempUnit": "F"})
    site.send("/tele/birch/SENSOR", {"A": {"Humidity": 40}})
    site.send("nodes/cedar/reading/humidity", "41")
    site.send("readings/temperature", {"values": {"elder": 18, "fir": 85}})
    site.send("nodes/cedar/reading", "17")
    span = site.open()
    assert span.values == pytest.approx({"alder": 20, "elder": 18, "cedar": 17})
    assert site.named(span, 1) == {"alder": 85, "birch": 40, "cedar": 41}
    assert span.kinds == dict.fromkeys(["alder", "birch"], Kind(None, {"humidity": 2}))


def test_one_quantity_may_have_several_keys(bench):
    site = bench(TREES, "tasmota:A.Temperature", "tasmota:B.Temperature", "tasmota:humidity")
    assert site.read(
        ("/tele/alder/SENSOR", {"A": {"Temperature": 1}, "B": {"Temperature": 9}}),
        ("/tele/birch/SENSOR", {"B": {"Temperature": 2}}),
        ("/tele/cedar/SENSOR", {"B": {"Humidity": 50}}),
    ) == {"alder": 1, "birch": 2}
    presets = ["esphome:room_temp", "esphome:temp2", "zigbee2mqtt:local_temperature"]
    assert quantities_of(devices_from(presets, "", [])) == ()
    assert quantities_of(devices_from(["esphome:t=room_temp", "esphome:rh"], "", [])) == ("t", "rh")


def test_a_lost_root_takes_its_children_and_a_board_its_probes(bench):
    site = bench(["child", "other", "A1", "A2"], "homie", "tasmota")
    site.open()
    site.send("/homie/5/hub/$state", "lost", True)
    site.send("/homie/5/child/$description", {"root": "hub"}, True)
    probes = {f"DS18B20-{n}": {"Id": f"A{n}", "Temperature": n} for n in (1, 2)}
    site.send("/tele/board/SENSOR", probes)
    site.send("/tele/board/LWT", "Offline")
    span = site.open()
    assert span.cut_off.names == {"child"}
    assert span.changes == {"A1": Change.OFFLINE, "A2": Change.OFFLINE}
    site.send("/homie/5/hub/$state", "ready")
    assert not site.open().cut_off.names


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"reading-topic": "all"}, "needs {id}"),
        ({"preset": "senml", "reading-path": "$[?"}, "not a JSONPath"),
        ({"preset": "ttn", "control": "later"}, "control is one of"),
        ({"preset": "ttn", "downlink": "acme"}, "dragino, milesight, elsys"),
        ({"preset": "ttn", "downlink": "01{seconds:2be}"}, "downlink-port"),
        ({"preset": "ttn", "downlink": "milesight", "own-interval": 70_000}, "60 to 64800"),
        ({"preset": "shelly", "downlink": "dragino"}, "downlink goes with"),
        ({"preset": "ttn", "threshold": -1}, "at least 0"),
        ({"preset": "ttn", "username": "me"}, "go with a broker"),
        ({"preset": "ttn", "password": "secret"}, "use password-file"),
    ],
)
def test_a_table_that_cannot_work_is_refused(table, cause):
    with pytest.raises(InputError, match=r"gfs\.toml, devices table 1") as caught:
        devices_from([], "gfs.toml", [table])
    assert cause in str(caught.value)


def test_a_message_too_deep_for_a_jsonpath_is_refused(bench):
    site = bench(TREES, table='reading-topic = "d/{id}"\nreading-path = "$..value"')
    assert site.read(("/d/fir", '{"a":' * 900 + "1" + "}" * 900)) == {}
    assert site.rejected("too_deep") == 1


def test_half_a_character_is_neither_a_unit_nor_a_probe(bench, tmp_path):
    site = bench(TREES, "tasmota", state_dir=tmp_path, home_assistant=True)
    for _ in range(2):
        assert site.read(
            ("/tele/fir/SENSOR", {"A": {"Temperature": 1}, "TempUnit": "\ud800"}),
            ("/tele/elder/SENSOR", {"A": {"Id": "\ud800", "Temperature": 2}}),
        ) == {"elder": 2}
    assert site.rejected("wrong_unit") == 2
