"""What `ahead` and `interval` tell devices."""

import base64
import json
from datetime import UTC, datetime

import numpy as np
import pytest

ALL = frozenset(["all"])
WAITS = [1, 1, 2, 4, 3, 8, 12, 20, 5, 30, 48, 1, 24]


def walk(site, report, sleep):
    """Let one device keep its appointments. Returns how far from its tick's middle each came."""
    offsets, share = [], 0.1
    site.open(length=300)
    for wait in WAITS:
        site.plan(waits=[wait])
        site.move_to(share)
        report()
        due = json.loads(site.on("nodes/a/schedule")[-1])["tick"]
        assert due == site.tick + wait
        ticks, share = divmod(site.tick + share + sleep() / 300, 1)
        offsets.append(ticks + share - due - 0.5)
        site.tick = int(ticks) - 1
        site.open()
    return np.abs(offsets)


@pytest.mark.parametrize("drift", [-0.05, 0, 0.05])
def test_a_drifting_clock_is_learned(bench, drift):
    site = bench(["a"], control="ahead")
    offsets = walk(
        site,
        lambda: site.send("nodes/a/reading", "1"),
        lambda: json.loads(site.on("nodes/a/schedule")[-1])["seconds"] * (1 + drift) + 12,
    )
    assert offsets.max() < 0.2  # unlearned, the longest sleep would be 2.4 ticks off
    assert {message.topic for message in site.sent if message.retain} <= {"gfs/default/devices"}


@pytest.mark.parametrize("drift", [-0.03, 0.03])
def test_tasmota_wakes_in_its_tick_though_it_goes_by_multiples_on_its_local_clock(bench, drift):
    site = bench(["a"], "tasmota", control="ahead", sleepers=ALL)
    site.send("/cmnd/a/DeepSleepTime", "0", retained=True)

    def report():
        time = datetime.fromtimestamp(site.now + 3600, UTC).isoformat()[:19]
        site.send("/tele/a/SENSOR", {"Time": time, "S": {"Temperature": 1}})

    def sleep():
        number, now = int(site.on("/cmnd/a/DeepSleepTime")[-1]), int(site.now + 3600 + 3)
        wake = ((now + 5) // number + 1) * number + int(0.05 * number)
        return 3 + (wake - now) * (1 + drift) + 10

    assert walk(site, report, sleep).max() < 0.3
    assert site.on("/cmnd/a/DeepSleepTime")[0] == b""  # or what a release left would undo it


def test_an_answer_waits_for_its_ticks_plan_and_a_board_wakes_for_its_first_probe(bench):
    site = bench(["A1", "A2"], "tasmota", control="ahead", sleepers=ALL)
    site.open(waits=[9, 9])
    site.tick += 1
    site.move_to(0)
    site.send("/tele/board/SENSOR", {f"D-{n}": {"Id": f"A{n}", "Temperature": n} for n in (1, 2)})
    assert site.sent == []
    site.plan(waits=[5, 3])
    assert site.on("nodes/A1/schedule") == [b'{"tick":4,"seconds":null}']
    assert len(site.sent) == 2


@pytest.mark.parametrize("options", [{"control": "none"}, {"control": "ahead", "commands": False}])
def test_nothing_is_sent_unless_asked_for(bench, options):
    site = bench(["a"], "tasmota", **options)
    site.open(waits=[2], periods=[2], length=300)
    site.read(("/tele/a/SENSOR", {"S": {"Temperature": 1}}))
    assert site.sent == []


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
    tables = f'preset = "ttn"\ndownlink = {downlink}\n[[devices]]\npreset = "chirpstack"\n'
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
    (ttn,) = map(json.loads, site.on("/v3/x@ttn/devices/a/down/replace"))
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
