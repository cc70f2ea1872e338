"""What `interval` tells devices."""

import base64
import json

import pytest

from tests.daemon.actuation.support import ALL, Bridge, described, said


def test_a_table_has_its_own_control(bench):
    site = bench(["a", "b"], table='preset = "tasmota"\ncontrol = "interval"')
    site.open(periods=[2, 2], length=300)
    site.send("/tele/a/SENSOR", {"S": {"Temperature": 1}})
    assert site.open(periods=[2, 2]).kinds[site.ids[0]].control == "interval"
    assert site.on("nodes/a/command") == [b"sleep", b"sample", b""]
    assert site.on("/cmnd/a/TelePeriod") == [b"600"]
    assert (site.on("nodes/b/command"), site.on("nodes/b/interval")) == ([b"sleep"], [])


@pytest.mark.parametrize(
    ("downlink", "port", "data"),
    [
        ('"dragino"', 1, "01000258"),
        ('"milesight"', 85, "ff035802"),
        ('"elsys"', 6, "3e051400000258"),
        ('"A0 {minutes:2be} FF"\ndownlink-port = 9', 9, "a0000aff"),
    ],
)
def test_a_downlink_goes_once_for_each_change(bench, downlink, port, data):
    tables = f'preset = "ttn"\ndownlink = {downlink}\nown-interval = 600\n[[devices]]\n'
    tables += 'preset = "chirpstack"\nown-interval = 600\n'
    site = bench(["a", "b"], table=f"{tables}downlink = {downlink}", control="interval")
    site.open(periods=[2, 0], length=300)
    for periods in [2, 2], [2, 2], [2, 3]:
        site.send(
            "/v3/x@ttn/devices/a/up", {"uplink_message": {"decoded_payload": {"temperature": 1}}}
        )
        site.send(
            "/application/x/device/0b/event/up",
            {"deviceInfo": {"deviceName": "b"}, "object": {"temperature": 1}},
        )
        site.open(periods=periods)
    encoded = base64.b64encode(bytes.fromhex(data)).decode()
    (ttn,) = map(json.loads, site.on("/v3/x@ttn/devices/a/down/push"))
    assert ttn == {"downlinks": [{"f_port": port, "frm_payload": encoded, "priority": "NORMAL"}]}
    first, _ = map(json.loads, site.on("/application/x/device/0b/command/down"))
    assert first == {"devEui": "0b", "fPort": port, "confirmed": False, "data": encoded}
    assert site.on("nodes/b/interval") == [b'{"seconds":600}', b'{"seconds":900}']
    assert all(message.topic.startswith("gfs/") for message in site.sent if message.retain)


@pytest.mark.parametrize(("gap", "commands"), [(2, 1), (1, 2)])
def test_a_device_that_never_takes_its_period_is_told_again_after_a_day(bench, gap, commands):
    site = bench(
        ["a"], table='reading-topic = "d/{id}"\ninterval-topic = "set/{id}"', control="interval"
    )
    for tick in range(30):
        site.open(periods=[2], length=3600)
        if tick % gap == 0:
            site.send("/d/a", "1")
    assert site.on("/set/a") == [b"7200"] * commands


@pytest.mark.parametrize(
    ("downlink", "model", "told", "released"),
    [
        ("milesight", "em300-th", "ff038403", "ff035802"),
        ("milesight", "ts302", "ff8e000f00", "ff8e000a00"),
        ("milesight-minutes", None, "ff8e000f00", "ff8e000a00"),
        ("milesight-em320-th-v2", None, "ff8e010f00", "ff8e010a00"),
    ],
)
def test_a_milesight_sensor_gets_the_downlink_of_its_model(bench, downlink, model, told, released):
    site = bench(
        ["a"],
        table=f'preset = "ttn"\ndownlink = "{downlink}"\nown-interval = 600',
        control="interval",
    )
    site.open(periods=[3], length=300)
    uplink = {"decoded_payload": {"temperature": 1}, "version_ids": {"model_id": model}}
    site.send("/v3/x/devices/a/up", {"uplink_message": uplink})
    site.set_nodes([])
    sent = [json.loads(m)["downlinks"][0] for m in site.on("/v3/x/devices/a/down/push")]
    assert [base64.b64decode(one["frm_payload"]).hex() for one in sent] == [told, released]


def test_zigbee_is_configured_for_each_quantity_and_again_only_if_that_failed(bench, logged):
    quantities = "temperature", "humidity"
    site = bench(
        ["a"], "zigbee2mqtt", "zigbee2mqtt:humidity", control="interval", quantities=quantities
    )
    bridge = Bridge(site)
    site.open(periods=[4], length=300)
    for value in range(9):
        site.send("/zigbee2mqtt/a", {"temperature": value, "humidity": value})
        bridge.answer(lambda request: "Humidity" in request["cluster"])
    assert [(r["cluster"], r["maximum_report_interval"]) for r in bridge.requests] == [
        ("msTemperatureMeasurement", 1200),
        ("msRelativeHumidity", 1200),
        *[("msTemperatureMeasurement", 1200)] * 3,
    ]
    assert len(said(logged, "'a' did not take", "UNSUPPORTED")) == 2
    assert described(site, "a").control == "none"


def test_each_device_whose_request_is_ignored_is_named(bench, logged):
    site = bench(list("abc"), "zigbee2mqtt", control="interval")
    site.open(periods=[4] * 3, length=300)
    site.read(*((f"/zigbee2mqtt/{name}", {"temperature": 1}) for name in "abc"))
    assert not said(logged, "no reply")
    site.open()
    assert sorted(line[1] for line in said(logged, "no reply")) == list("abc")


@pytest.mark.parametrize(
    ("table", "control", "least"),
    [
        ('preset = "tasmota"', "ahead", 40),
        ('preset = "tasmota"', "interval", 10),
        ('preset = "ttn"\ndownlink = "elsys"', "interval", 60),
        ('preset = "shelly"', "change", 300),
    ],
)
def test_a_tick_that_is_too_short_for_a_family_is_said_once(bench, logged, table, control, least):
    bench(["a"], table=table, control=control, tick=least, sleepers=ALL)
    assert not said(logged, "too short")
    site = bench(["a"], table=table, control=control, sleepers=ALL)
    site.open(length=least - 1)
    site.open()
    assert len(said(logged, "too short", f"--tick {least}s")) == 1
