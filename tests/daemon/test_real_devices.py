"""What real devices do: share ids, sleep, keep their own pace, and count in their own steps."""

import base64
import json
from pathlib import Path

import numpy as np
import pytest

from tests.daemon.actuation.support import Bridge, described
from tests.support.live import START, play, read_messages
from tests.support.messaging import LoopBench

CASES = Path(__file__).parents[1] / "cases" / "ordinary"
WATCH = "--tick", "external", "--control", "none", "--target-error", 0.3
PUSH = "/v3/x/devices/a/down/push"


def test_radio_senders_that_share_an_id_are_separate_nodes(broker, start_daemon, connect):
    daemon = start_daemon(broker, *WATCH, "--preset", "rtl_433")
    played = play(connect(broker), read_messages(CASES / "live-shared-id.jsonl.gz"))
    assert sorted(played.ids[max(played.ids)]) == ["141", "203", "77", "9", "Prologue-TH-9-1"]
    assert np.nanmax(played.series("9")) < 10 < 15 < np.nanmin(played.series("Prologue-TH-9-1"))
    assert "Another sensor has the name of the node '9'" in daemon.log


def test_a_battery_goes_to_its_own_sender_and_a_named_model_keeps_a_neighbour_out():
    site = LoopBench(["9", "Acme-9-2", "Acme-7"], "rtl_433")
    sent = [
        ("Acme", 9, 1, 20, 1),
        ("Acme", 9, 2, 4, 0),
        ("Other", 7, 1, 9, 0),
        ("Acme", 7, 1, 18, 1),
    ]
    keys = "model", "id", "channel", "temperature_C", "battery_ok"
    site.open()
    for values in sent:
        site.send("/rtl_433/events", dict(zip(keys, values, strict=True)))
    batch = site.open()
    assert batch.values == {"9": 20, "Acme-9-2": 4, "Acme-7": 18}
    assert batch.batteries == {"9": 100, "Acme-9-2": 0, "Acme-7": 100}


def test_each_probe_of_a_shelly_is_a_node(broker, start_daemon, connect):
    presets = [f"--preset=shelly:temperature:{index}" for index in (0, 100, 101, 102)]
    start_daemon(broker, *WATCH, *presets)
    played = play(connect(broker), read_messages(CASES / "live-shelly-addon.jsonl.gz"))
    assert len(played.ids[max(played.ids)]) == 6
    means = [np.nanmean(played.series(node)) for node in ("boiler", "boiler-101", "boiler-102")]
    assert means == pytest.approx([43.6, 33.7, 18.2], abs=3)


@pytest.mark.parametrize("every", [1, 2])
def test_a_topic_that_two_sensors_share_is_named(broker, start_daemon, connect, every):
    daemon = start_daemon(broker, *WATCH)
    rng = np.random.default_rng(0)
    messages = [
        {"tick": n // every, "topic": f"gfs/default/nodes/{node}/reading", "payload": str(value)}
        for n in range(60)
        for node, value in [("one", rng.normal(20, 0.3)), ("two", rng.normal(4 + n % 2 * 15, 0.3))]
    ]
    play(connect(broker), messages)
    assert "'two' keeps leaping" in daemon.log
    assert "'one' keeps leaping" not in daemon.log


def test_an_id_with_markup_is_text_and_an_unknown_key_is_named(broker, start_daemon, connect):
    daemon = start_daemon(broker, *WATCH, "--preset", "ttn")
    messages = [
        {"tick": tick, "topic": f"v3/x/devices/{name}/up", "payload": {"uplink_message": uplink}}
        for tick in range(3)
        for name, uplink in [
            ("<b>Küche<b>", {"decoded_payload": {"temperature": 20 + tick}}),
            ("shed", {"decoded_payload": {"air_t": 5}}),
        ]
    ]
    assert play(connect(broker), messages).ids[2] == ["<b>Küche<b>"]
    said = "'shed' is left out, since it sends no temperature, only 'air_t'"
    assert said in daemon.log
    assert said in daemon.get("/page/frame")[1]


@pytest.mark.parametrize("options", [("--no-commands",), ("--control", "none")])
def test_a_shelly_that_disconnects_to_sleep_is_not_offline(broker, start_daemon, connect, options):
    daemon = start_daemon(broker, *WATCH[:2], *WATCH[4:], *options, "--preset", "shelly")
    messages = [
        {"tick": tick, "topic": f"{name}/{leaf}", "payload": payload}
        for tick in range(0, 12, 3)
        for name in ("ht", "on-usb")
        for leaf, payload in [
            ("online", "true"),
            ("status/temperature:0", {"tC": 20 + tick / 10}),
            ("status/devicepower:0", {"external": {"present": name == "on-usb"}}),
            ("online", "false"),
        ]
        if name == "ht" or leaf != "online"
    ]
    played = play(
        connect(broker),
        [
            *messages,
            {"tick": 11, "topic": "on-usb/online", "payload": "false"},
            {"tick": 12, "topic": "other", "payload": ""},
        ],
    )
    assert played.ids[11] == ["ht", "on-usb"]
    assert [state == "missing" for state in played.fields[12]["states"]] == [False, True]
    assert daemon.metric("gfs_nodes", state="offline") == 1


def uplink(site, number, period, spreading_factor=7):
    settings = {"data_rate": {"lora": {"spreading_factor": spreading_factor}}}
    message = {"decoded_payload": {"temperature": 20}, "f_cnt": number, "settings": settings}
    content = {"received_at": START + period * number, "uplink_message": message}
    site.send("/v3/x/devices/a/up", content)


def periods_told(site):
    frames = (json.loads(payload)["downlinks"][0]["frm_payload"] for payload in site.on(PUSH))
    return [int.from_bytes(base64.b64decode(frame)[1:]) for frame in frames]


def lorawan():
    return LoopBench(["a"], table='preset = "ttn"\ndownlink = "dragino"', control="interval")


def test_a_lorawan_device_is_never_sped_up_and_gets_its_own_period_back():
    site = lorawan()
    for number in 1, 2, 4:  # one is lost
        site.open(periods=[1], length=300)
        uplink(site, number, 1200)
    assert (periods_told(site), described(site, "a").control) == ([], "none")
    for number, period in (5, 1), (6, 2), (7, 9), (8, 1):
        site.open(periods=[period])
        uplink(site, number, 1200)
    assert described(site, "a").heartbeat == 1200
    site.open(periods=[20])
    site.set_nodes([])
    assert periods_told(site) == [1200, 2700, 1200, 6000, 1200]
    assert not site.on(PUSH.replace("push", "replace"))


def test_after_a_restart_our_period_is_not_taken_for_the_devices_own():
    site = lorawan()
    for number in range(1, 6):
        site.open(periods=[12], length=300)
        uplink(site, number, 1200)
    again = lorawan()
    again.retained["gfs/default/devices"] = site.on("devices")[-1]
    for number in range(6, 12):
        again.open(periods=[1], length=300)
        uplink(again, number, 3600)
    assert periods_told(site) + periods_told(again) == [3600, 1200]


@pytest.mark.parametrize("factor", range(7, 13))
def test_a_lorawan_period_keeps_within_fair_use(factor):
    site = lorawan()
    for number in range(1, 6):
        site.open(periods=[1], length=60)
        uplink(site, number, 60, factor)
    # Semtech's formula for 125 kHz, with 13 bytes of frame round 11 of payload.
    bits = 4 * (factor - 2 * (factor > 10))
    symbols = 12.25 + 8 + 5 * np.ceil((8 * 24 - 4 * factor + 44) / bits)
    (period,) = periods_told(site)
    assert 86400 / period * symbols * 2**factor / 125_000 == pytest.approx(30, abs=0.1)


def zigbee(preset, control, cluster, least=30, **device):
    site = LoopBench(["a"], preset, control=control)
    reporting = {"cluster": cluster, "attribute": "measuredValue", "reportable_change": 50}
    reporting |= {"minimum_report_interval": least, "maximum_report_interval": 3600}
    device |= {"friendly_name": "a", "endpoints": {"1": {"configured_reportings": [reporting]}}}
    site.send("/zigbee2mqtt/bridge/devices", [device], retained=True)
    return site, Bridge(site)


@pytest.mark.parametrize(("maker", "steps"), [("_TZ3000_ywagc4rj", 20), ("SONOFF", 200)])
def test_a_model_that_counts_humidity_in_tenths_is_told_so(maker, steps):
    site, bridge = zigbee(
        "zigbee2mqtt:humidity", "change", "msRelativeHumidity", manufacturer=maker
    )
    site.open(length=300, thresholds={"": 2.0}, heartbeat=48)
    site.send("/zigbee2mqtt/a", {"humidity": 50})
    bridge.answer()
    assert bridge.requests[0]["reportable_change"] == steps
    assert described(site, "a").thresholds == {"": 2.0}


def test_a_zigbee_minimum_interval_is_kept_and_its_silence_is_not_trusted_meanwhile():
    site, bridge = zigbee("zigbee2mqtt", "change", "msTemperatureMeasurement", least=600)
    site.open(length=60, thresholds={"": 0.3}, heartbeat=10)
    site.send("/zigbee2mqtt/a", {"temperature": 20})
    bridge.answer()
    (request,) = bridge.requests
    assert (request["minimum_report_interval"], request["maximum_report_interval"]) == (600, 1200)
    assert described(site, "a").delay == 600
    options = {"devices": {"0x1": {"friendly_name": "a"}}, "device_options": {"throttle": 900}}
    site.send("/zigbee2mqtt/bridge/info", {"config": options}, retained=True)
    assert described(site, "a").delay == 1500


def test_a_zigbee_period_is_never_under_its_own_minimum():
    site, bridge = zigbee("zigbee2mqtt", "interval", "msTemperatureMeasurement", least=600)
    for value, period in enumerate([30, 1]):
        site.open(periods=[period], length=60)
        site.send("/zigbee2mqtt/a", {"temperature": value})
        bridge.answer()
    assert [request["maximum_report_interval"] for request in bridge.requests] == [1800, 600]
