"""Each family by itself: what it sends, when it hears, and what that costs."""

import base64
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gfs_sim.fleet.air import Air
from gfs_sim.fleet.device import Habits
from gfs_sim.fleet.families import PRESETS
from gfs_sim.fleet.fleet import Fleet
from gfs_sim.fleet.report import compare
from gfs_sim.fleet.scene import Scene, recorded_scene
from gfs_stream import InputError, Readings

STEP, EPOCH = 300, 1_767_225_600
OWN = "gfs/n/nodes/a/"
CONFIGURE = "zigbee2mqtt/bridge/request/device/reporting/configure"


class Bench:
    """One device, with no loss or drift unless told, and a log of what it sends."""

    def __init__(self, quantities=("temperature",), ids=("a",), **habits):
        self.sent = []
        self.air = Air(quantities, "n", STEP, lockstep=False, epoch=EPOCH, send=self._record)
        self.air.truth = np.full((len(quantities), len(ids)), 20.0)
        habits = Habits(**{"lost": 0, "drift": 0} | habits)
        self.fleet = Fleet(Scene(ids, quantities, STEP, None), habits, 0, self.air)
        self.device = self.fleet.devices[0]
        self.fleet.start()

    def _record(self, message):
        self.sent.append((self.air.env.now, *message))

    def next(self, ending, within=1e5):
        """Run until a message's topic ends so. Returns its time, or None."""
        seen, env, deadline = len(self.sent), self.air.env, self.air.env.now + within
        while env.peek() < deadline:
            env.step()
            for time, topic, payload, _ in self.sent[seen:]:
                if topic.endswith(ending):
                    self.topic, self.payload = topic, payload
                    return time
            seen = len(self.sent)
        env.run(deadline)
        return None

    def gap(self, ending):
        return -self.air.env.now + self.next(ending)

    def tell(self, topic, content):
        self.air.deliver(
            topic, content if isinstance(content, bytes) else json.dumps(content).encode()
        )

    def idle(self, seconds):
        self.fleet.run(self.air.env.now + seconds)


def test_a_listener_sleeps_when_told_and_answers_within_the_tick():
    bench = Bench()
    bench.tell(OWN + "command", b"sleep")
    assert bench.next("reading", within=10 * STEP) is None
    bench.tell(OWN + "command", b"sample")
    assert bench.gap("reading") < STEP / 2
    assert bench.gap("reading") == pytest.approx(STEP, rel=1e-3)


def test_a_slow_device_finds_its_command_only_when_it_looks():
    bench = Bench(slow=4)
    bench.air.retained[OWN + "command"] = b"sleep"
    bench.next("availability")
    bench.air.retained[OWN + "command"] = b"sample"
    assert bench.gap("reading") == pytest.approx(4 * STEP)
    assert bench.sent[-1][1:] == (OWN + "availability", b"offline", True)


@pytest.mark.parametrize(("preset", "reading"), [(None, "reading"), ("esphome", "ature/state")])
def test_a_schedule_is_heard_only_just_after_a_reading_and_kept_on_a_drifting_clock(
    preset, reading
):
    bench = Bench(control="ahead", preset=preset, drift=0.03)
    bench.next(reading)
    bench.tell(OWN + "schedule", {"tick": 9, "seconds": 3000})
    rate = bench.gap(reading) / 3000
    assert 1e-3 < abs(rate - 1) <= 0.03
    bench.idle(3)
    bench.tell(OWN + "schedule", {"tick": 19, "seconds": 3000})
    assert 3 + bench.gap(reading) == pytest.approx(rate * STEP)


def test_an_interval_takes_effect_after_the_next_report_and_ends_when_cleared():
    bench = Bench(control="interval")
    bench.next("reading")
    bench.air.retained[OWN + "interval"] = b'{"seconds": 1800}'
    assert [bench.gap("reading") for _ in range(2)] == pytest.approx([STEP, 1800])
    bench.air.retained.clear()
    assert [bench.gap("reading") for _ in range(2)] == pytest.approx([1800, STEP])


def test_tasmota_wakes_at_a_multiple_of_its_sleep_and_then_keeps_to_it():
    bench = Bench(preset="tasmota", control="ahead")
    bench.next("SENSOR")
    assert json.loads(bench.payload)["SHT3X"] == {"Temperature": 20}
    bench.tell("cmnd/a/DeepSleepTime", b"3600")
    assert bench.next("LWT") < STEP and bench.payload == b"Offline"
    bench.tell("cmnd/a/DeepSleepTime", b"60")  # nobody hears it
    assert bench.next("SENSOR") == pytest.approx(3600 + 180 + 14)
    assert json.loads(bench.payload)["Time"] == "2026-01-01T01:03:14"
    bench.tell("cmnd/a/DeepSleepTime", b"10")  # too short
    assert bench.gap("SENSOR") == pytest.approx(3600, abs=1)


def test_a_retained_sleep_silences_tasmota_and_a_retained_zero_keeps_it_awake():
    bench = Bench(preset="tasmota", control="ahead")
    bench.air.retained["cmnd/a/DeepSleepTime"] = b"600"
    assert bench.next("SENSOR", within=10 * STEP) is None
    assert "retained" in bench.device.harm
    bench.air.retained["cmnd/a/DeepSleepTime"] = b"0"
    bench.next("SENSOR")
    assert bench.next("LWT", within=10 * STEP) is None


def test_teleperiod_slows_tasmota_but_saves_next_to_nothing():
    told, alone = (Bench(preset="tasmota", control="interval") for _ in range(2))
    told.next("SENSOR")
    told.tell("cmnd/a/TelePeriod", b"1800")
    assert [told.gap("SENSOR") for _ in range(2)] == pytest.approx([0, 1800], abs=1)
    for bench in told, alone:
        bench.fleet.run(86400)
    assert 0.98 < told.device.battery.used / alone.device.battery.used < 1


@pytest.mark.parametrize(
    ("preset", "ending", "threshold", "heartbeat"),
    [("zigbee2mqtt", "mqtt/a", 1, 3600), ("shelly", "temperature:0", 0.5, 7200)],
)
def test_some_report_on_change(preset, ending, threshold, heartbeat):
    bench = Bench(preset=preset, control="none")
    bench.next(ending)
    bench.air.truth += 0.9 * threshold
    assert bench.gap(ending) == pytest.approx(heartbeat, rel=1e-3)
    bench.air.truth += 1.1 * threshold
    assert bench.gap(ending) < 1.01 * STEP


def test_zigbee_takes_a_rule_for_one_attribute_and_repeats_the_other_from_its_cache():
    bench = Bench(("temperature", "humidity"), preset="zigbee2mqtt")
    bench.next("mqtt/a")
    request = {"id": "a", "cluster": "msTemperatureMeasurement", "attribute": "measuredValue"}
    request |= {"minimum_report_interval": 900, "maximum_report_interval": 900}
    for extra, status in (({}, "error"), ({"reportable_change": 100}, "ok")):
        bench.tell(CONFIGURE, request | extra | {"transaction": 7})
        assert {"status": status, "transaction": 7}.items() <= json.loads(bench.sent[-1][2]).items()
    bench.air.truth += [[5], [0.5]]
    assert bench.gap("mqtt/a") == pytest.approx(900, abs=1)
    assert {"temperature": 25, "humidity": 20}.items() <= json.loads(bench.payload).items()


@pytest.mark.parametrize("server", ["ttn", "chirpstack"])
@pytest.mark.parametrize(
    ("sensor", "port", "data", "period"),
    [
        ("dragino", 1, "01000258", 600),
        ("milesight", 85, "FF035802", 600),
        ("elsys", 6, "3E051400000258", 600),
        ("elsys", 5, "3E051400000258", STEP),
        ("milesight", 85, "01000258", STEP),
    ],
)
def test_a_downlink_waits_for_the_next_uplink(server, sensor, port, data, period):
    bench = Bench(preset=server, downlink=sensor)
    bench.next("/up")
    data = base64.b64encode(bytes.fromhex(data)).decode()
    if server == "ttn":
        downlinks = {"downlinks": [{"f_port": port, "frm_payload": data}]}
        bench.tell(bench.topic.replace("/up", "/down/replace"), downlinks)
    else:
        eui = json.loads(bench.payload)["deviceInfo"]["devEui"]
        item = {"devEui": eui, "fPort": port, "data": data}
        bench.tell(bench.topic.replace("event/up", "command/down"), item)
    assert [bench.gap("/up") for _ in range(2)] == pytest.approx([STEP, period], rel=1e-3)


def test_a_threshold_is_taken_up_at_a_report_and_every_measurement_is_paid_for():
    bench = Bench(control="change")
    bench.next("reading")
    bench.air.retained[OWN + "threshold"] = b'{"change": 0.5, "seconds": null, "ticks": 10}'
    assert bench.gap("reading") == pytest.approx(STEP)
    before = bench.device.battery.used
    bench.air.truth += 0.5
    assert bench.gap("reading") == pytest.approx(10 * STEP)
    charge = (bench.device.battery.used - before) * 2500 * 3600
    assert charge == pytest.approx(70 * 3 + 10 * 19 + 10 * STEP * 0.02)
    bench.air.truth -= 0.51
    bench.air.retained.clear()
    assert [bench.gap("reading") for _ in range(2)] == pytest.approx([STEP, STEP])


def test_a_device_reports_each_crossing_of_a_limit_however_small():
    bench = Bench(control="change")
    bench.air.retained[OWN + "threshold"] = b'{"change": 5, "ticks": 10, "limits": [19.5, 20]}'
    bench.next("reading")
    for value, ticks in (20, 10), (19.99, 1), (19.5, 10), (19.4, 1), (20, 1), (21, 10):
        bench.air.truth[:] = value
        assert bench.gap("reading") == pytest.approx(ticks * STEP), value


def test_a_lost_report_moves_the_devices_reference():
    bench = Bench(control="none", threshold=1, periods=(20, 20))
    bench.next("reading")
    bench.device.loses = lambda: True
    bench.air.truth += 2
    bench.idle(1.5 * STEP)
    bench.device.loses = lambda: False
    assert bench.gap("reading") == pytest.approx(19.5 * STEP)


def test_lorawan_takes_a_threshold_after_its_next_uplink():
    bench = Bench(preset="ttn", control="change")
    bench.next("/up")
    downlink = {"f_port": 1, "decoded_payload": {"change": 0.5, "seconds": 3000}}
    bench.tell(bench.topic.replace("/up", "/down/replace"), {"downlinks": [downlink]})
    assert [bench.gap("/up") for _ in range(2)] == pytest.approx([STEP, 3000], rel=1e-3)
    bench.air.truth += 0.6
    assert bench.gap("/up") == pytest.approx(STEP, rel=1e-3)


@pytest.mark.parametrize(("asked", "kept", "answer"), [(2, 2, "result"), (0.2, 0.5, "error")])
def test_shelly_takes_a_threshold_while_awake_and_within_its_range(asked, kept, answer):
    bench = Bench(preset="shelly", control="change")
    call = {"id": 1, "src": "gfs", "method": "Temperature.SetConfig"}
    call["params"] = {"id": 0, "config": {"report_thr_C": asked}}
    bench.tell("a/rpc", call)
    assert bench.device.commands == 0
    bench.next("temperature:0")
    bench.tell("a/rpc", call)
    assert bench.sent[-1][1] == "gfs/rpc" and answer in json.loads(bench.sent[-1][2])
    bench.tell("a/rpc", call | {"method": "Temperature.GetConfig"})
    assert json.loads(bench.sent[-1][2])["result"]["report_thr_C"] == kept


def test_polling_takes_back_what_zigbee_saves_on_reports():
    calm, busy = (Bench(preset="zigbee2mqtt", periods=(n, n)) for n in (48, 1))
    for bench in calm, busy:
        bench.fleet.run(86400)
    assert busy.device.reports > 40 * calm.device.reports
    assert busy.device.battery.used < 1.1 * calm.device.battery.used


def test_a_mixed_fleet_says_what_it_is_and_deep_sleep_harms_two_of_it():
    bench = Bench(ids=("a", "plug", "usb"), preset="tasmota", control="ahead", mixed=True)
    found = [json.loads(payload) for _, topic, payload, _ in bench.sent if "discovery" in topic]
    assert [(each["t"], each["dslp"], each["rl"][0]) for each in found] == [
        *(("a", 1, 0), ("plug", 0, 1), ("usb", 0, 0))
    ]
    bench.next("plug/SENSOR")
    assert "ENERGY" in json.loads(bench.payload)
    bench.idle(STEP)
    assert bench.fleet.harm == {}
    for name in "plug", "usb":
        bench.tell(f"cmnd/{name}/DeepSleepTime", b"600")
        bench.air.retained[f"cmnd/{name}/DeepSleepTime"] = b"0"
    bench.idle(10)
    assert list(bench.fleet.harm) == ["plug", "usb"]
    assert bench.next("plug/SENSOR") and bench.next("usb/SENSOR") is None


def test_only_a_changed_number_is_written_to_flash():
    bench = Bench(preset="tasmota", control="ahead")
    for number in b"600", b"600", b"900", b"":
        bench.next("SENSOR")
        bench.tell("cmnd/a/DeepSleepTime", number)
    assert bench.device.flash_writes == 2
    assert bench.sent[-1][1:3] == ("stat/a/RESULT", b'{"DeepSleepTime":900}')


JSON = st.recursive(
    st.none() | st.integers(-5, 10**6) | st.sampled_from(["a", "AQ==", "msCO2"]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(
            st.sampled_from(["id", "seconds", "downlinks", "cluster", "devEui"]), inner
        )
    ),
    max_leaves=4,
)


@given(st.sampled_from([None, *PRESETS]), st.binary(max_size=8) | JSON)
def test_no_command_breaks_a_device(preset, content):
    bench = Bench(preset=preset, control="ahead")
    bench.next("")
    for topic in bench.air.listeners:
        bench.tell(topic, content)
    bench.idle(2 * STEP)
    assert 0 < bench.device.battery.used < 0.01


def test_the_figures_of_a_long_run_agree_with_sums_by_hand():
    bench = Bench(control="none", periods=(2, 2), lost=0.2)
    for tick in range(1, 1201):
        bench.fleet.run(tick * STEP)
        bench.fleet.score(bench.air.truth + (3 if tick <= 600 else 1))
    whole, half = (compare(bench.fleet, bench.fleet, skip).daemon for skip in (0, 0.5))
    assert (whole.error, half.error) == ({"temperature": 5**0.5}, {"temperature": 1})
    assert (whole.readings, whole.share) == (600, 0.5)
    arrived = sum(topic.endswith("reading") for _, topic, *_ in bench.sent)
    assert arrived == pytest.approx(480, abs=30)
    milliamps = 0.02 + (70 * 3 + 19) / 600
    assert whole.first_flat_days == pytest.approx(2500 / milliamps / 24)


def test_a_flat_battery_or_a_gap_is_silence():
    bench = Bench(control="none")
    bench.air.truth[:] = np.nan
    assert bench.next("reading", within=5 * STEP) is None
    bench.air.truth[:] = 1
    bench.device.battery.spend(0.6 * 2500 * 3600)
    bench.next("battery")
    assert bench.payload == b"40"
    bench.device.battery.spend(0.4 * 2500 * 3600)
    assert bench.next("reading", within=5 * STEP) is None


def test_names_stay_text_or_are_refused():
    bench = Bench(ids=("süd/1+",))
    bench.next("reading")
    assert bench.topic == "gfs/n/nodes/süd%2F1%2B/reading"
    with pytest.raises(InputError, match="'a#'"):
        Bench(ids=("a#",), preset="tasmota")


def test_recordings_are_joined_by_name_and_time():
    times = [f"2026-01-01T{hour:02}:00" for hour in range(5)]
    warm = Readings(("a", "b"), (*times[:3], times[4]), np.arange(8.0).reshape(4, 2))
    wet = Readings(("c", "a"), tuple(times[1:3]), np.array([[50.0, 60], [51, 61]]))
    scene = recorded_scene({"warm": warm, "wet": wet})
    rows = np.nan_to_num(list(scene.rows(0)), nan=-1).tolist()
    assert (scene.ids, scene.step, len(rows)) == (("a", "b", "c"), 3600, 5)
    assert rows[1] == [[2, 3, -1], [60, -1, 50]]
    assert rows[3] == [[-1] * 3] * 2
