"""Devices that must not be slowed."""

import json
from datetime import UTC, datetime

import pytest

from tests.daemon.actuation.support import ALL, Bridge, described, resume, said
from tests.support.live import SECONDS, START, play

READING = {"S": {"Temperature": 1}}
DISCOVERY = "/tasmota/discovery/0A1B/config"
SLEEPS = (DISCOVERY, {"t": "a", "ft": "%prefix%/%topic%/", "dslp": 1, "rl": [0, 0]}, True)
AWAKE = (DISCOVERY, {"t": "a", "dslp": 0, "bat": 1, "rl": [0, 0]}, True)
RELAY = (DISCOVERY, {"t": "a", "dslp": 0, "rl": [0, 2]}, True)
SLEEPING_RELAY = (DISCOVERY, {"t": "a", "dslp": 1, "rl": [1]}, True)
POWER = ("/tele/a/STATE", {"POWER2": "OFF"})
METER = ("/tele/a/SENSOR", READING | {"ENERGY": {"Power": 62}})
FELL_ASLEEP = ("/tele/a/DeepSleep", {"DeepSleep": {"Wakeup": 1}})
VERSION_1 = json.dumps(
    {
        "version": 1,
        "devices": {
            "a": {"id": "a", "app": "", "sources": ["tele/{id}/LWT"], "control": "ahead"}
            | {"interval": None, "seconds": None}
        },
    }
).encode()


def sleeps_of(site):
    """Report, and return the lengths of sleep that the board has been sent."""
    site.open(waits=[2] * len(site.ids), periods=[2] * len(site.ids), length=300)
    site.send("/tele/a/SENSOR", READING)
    return [int(number) for number in site.on("/cmnd/a/DeepSleepTime") if number]


@pytest.mark.parametrize("control", ["ahead", "interval"])
@pytest.mark.parametrize(
    ("news", "allowed", "keys", "reason"),
    [
        ([], [], "", "GPIO16"),
        ([AWAKE], ["b"], "", "GPIO16"),
        ([(*FELL_ASLEEP, True)], [], "", "GPIO16"),
        ([RELAY], ["all"], "", "a relay"),
        ([POWER], ["all"], "", "a relay"),
        ([METER], ["all"], "", "an energy meter"),
        ([SLEEPS], [], "", None),
        ([FELL_ASLEEP], [], "", None),
        ([SLEEPING_RELAY], [], "", None),
        ([AWAKE], ["all"], "", None),
        ([RELAY], ["a"], "", None),
        ([], [], 'nodes = ["a"]', None),
    ],
)
def test_a_board_is_put_into_deep_sleep_only_if_it_may_be(
    bench, logged, control, news, allowed, keys, reason
):
    table = f'preset = "tasmota"\ndownlink = "DeepSleepTime"\n{keys}'
    site = bench(["a"], table=table, control=control, sleepers=frozenset(allowed))
    site.read(*news)
    sleeps_of(site)
    if reason is None:
        assert min(sleeps_of(site)) > 300
        assert len(said(logged, "'a' is being put into deep sleep")) == 1
    else:
        assert sleeps_of(site) == []
        assert len(said(logged, "'a' is left", reason, "--may-sleep a")) == 1
        assert site.take().kinds.get("a", described(site, "a")).control == "none"


def test_a_board_whose_relay_shows_late_is_woken_and_stays_awake(bench):
    site = bench(["a"], "tasmota", control="ahead", sleepers=ALL)
    assert len(sleeps_of(site)) == 1
    site.send(*SLEEPING_RELAY)  # it says that it sleeps only because we have told it to
    sleeps_of(site)
    assert sleeps_of(site)[1:] == [0]


@pytest.mark.parametrize(("news", "goes_on"), [([], True), ([SLEEPING_RELAY], False)])
def test_a_board_that_a_release_put_to_sleep_goes_on_unless_it_has_a_relay(bench, news, goes_on):
    site = bench(["a"], "tasmota", control="ahead")
    resume(site, VERSION_1)
    for message in news:
        site.send(*message)
    assert [seconds > 0 for seconds in sleeps_of(site)] == [goes_on]


def test_a_board_that_was_named_once_need_not_be_named_again(bench):
    first = bench(["a"], "tasmota", control="ahead", sleepers=frozenset("a"))
    sleeps_of(first)
    first.run(first.last_words)
    second = bench(["a"], "tasmota", control="ahead")
    resume(second, first.on("devices")[-1])
    second.send(*SLEEPING_RELAY)
    assert min(sleeps_of(second)) > 0


@pytest.mark.parametrize("option", ["included", "excluded"])
@pytest.mark.parametrize("control", ["now", "ahead", "interval", "change"])
def test_an_included_or_excluded_node_is_never_slowed(bench, option, control):
    table = 'preset = "zigbee2mqtt"\n[[devices]]\ncommand-topic = "cmd/{id}"'
    names = ["own", "board", "zigbee"]
    options = {option: frozenset(names), "sleepers": ALL, "control": control}
    site = bench(names, "tasmota", table=table, **options)
    for _ in range(2):
        wanted = {"thresholds": {"": 0.5}, "heartbeat": 48}
        site.open(waits=[5] * 3, periods=[5] * 3, length=300, **wanted)
        site.send("nodes/own/reading", "1")
        site.send("/tele/board/SENSOR", READING)
        site.send("/zigbee2mqtt/zigbee", {"temperature": 1})
    is_asked = (option, control) == ("included", "now")
    assert {message.payload for message in site.sent} == ({b"sample"} if is_asked else set())


def test_one_included_probe_keeps_its_whole_board_awake(bench):
    site = bench(["A1", "A2"], "tasmota", control="ahead", sleepers=ALL, included=frozenset(["A2"]))
    site.open(waits=[9, 1], length=300)
    site.send("/tele/board/SENSOR", {f"D-{n}": {"Id": f"A{n}", "Temperature": n} for n in (1, 2)})
    assert site.sent == []


def test_an_excluded_node_that_an_earlier_run_slowed_is_released(bench):
    site = bench(["a"], "tasmota", control="ahead", excluded=frozenset("a"), sleepers=ALL)
    resume(site, VERSION_1)
    assert sleeps_of(site) == [0]

    site = bench(["a", "b"], excluded=frozenset("a"))
    resume(site, nodes="ab", commands={"a": b"sleep", "b": b"sleep"})
    assert (site.on("nodes/a/command"), site.on("nodes/b/command")) == ([b"sample", b""], [])


def test_a_zigbee_device_that_a_reload_includes_is_restored_once_it_listens(bench):
    site = bench(["a"], "zigbee2mqtt", control="interval")
    bridge = Bridge(site)
    bridge.announce(endpoint=38, a=20)
    site.open(periods=[4], length=300)
    site.send("/zigbee2mqtt/a", {"temperature": 1})
    bridge.answer()
    site.reload("zigbee2mqtt", control="interval", included=frozenset("a"))
    bridge.answer(lambda request: False)  # it is asleep
    for value in 2, 3:
        site.send("/zigbee2mqtt/a", {"temperature": value})
        bridge.answer()
    site.run(site.last_words)
    told = [(r["endpoint"], r["minimum_report_interval"]) for r in bridge.requests]
    assert told == [(38, 1200), (38, 30), (38, 30)]
    assert (bridge.requests[-1]["reportable_change"], site.on("devices")[-1]) == (20, b"")


@pytest.mark.parametrize("keys", ['nodes = ["a"]', 'reading-topic = "d/{id}"'])
def test_a_device_with_a_threshold_and_no_control_is_never_told_to_sleep(bench, keys):
    site = bench(["a", "b"], table=f'{keys}\nthreshold = 0.5\ncommand-topic = "cmd/{{id}}"')
    site.read(("/d/a", "1"), ("nodes/b/reading", "1"))
    site.open()
    assert (site.on("nodes/a/command"), site.on("/cmd/a")) == ([], [])
    assert site.on("nodes/b/command") == [b"sleep"]


@pytest.mark.parametrize("keys", ['nodes = ["a"]', 'reading-topic = "d/{id}"'])
def test_such_a_device_is_woken_if_a_release_told_it_to_sleep(bench, keys):
    site = bench(["a"], table=f"{keys}\nthreshold = 0.5")
    resume(site, nodes="a", commands={"a": b"sleep"})
    site.read(("/d/a", "1"))
    assert site.on("nodes/a/command") == [b"sample", b""]


@pytest.mark.parametrize("more", [[], ["--include", "hall", "--exclude", "den"]])
def test_a_freezers_plug_is_never_put_to_sleep(broker, start_daemon, connect, more):
    rooms = ["hall", "study", "den", "loft"]
    messages = []
    for tick in range(4):
        time = {"Time": datetime.fromtimestamp(START + SECONDS * tick, UTC).isoformat()[:19]}
        for room in rooms:
            payload = time | {"SHT3X": {"Temperature": 20 + tick / 10}}
            messages.append({"tick": tick, "topic": f"tele/{room}/SENSOR", "payload": payload})
        sensor = {"ENERGY": {"Power": 62}, "DS18B20": {"Temperature": -18}}
        for leaf, payload in ("STATE", {"POWER": "ON"}), ("SENSOR", sensor):
            messages.append({"tick": tick, "topic": f"tele/plug/{leaf}", "payload": time | payload})
    options = [
        "--tick",
        "external",
        "--preset",
        "tasmota",
        "--control",
        "ahead",
        "--target-error",
        "0.3",
    ]
    client = connect(broker, listen=["#", "/cmnd/#"])
    daemon = start_daemon(broker, *options, *more, env={"GFS_MAY_SLEEP": "all"})
    assert play(client, messages).series("plug")[-1] == pytest.approx(-18)
    slept = {topic.split("/")[1] for topic in client.heard if topic.startswith("cmnd/")}
    assert slept == set(rooms) - set(more)
    assert daemon.log.count("'plug' is left on its own schedule") == 1
