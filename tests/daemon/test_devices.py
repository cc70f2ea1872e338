"""Other systems' devices, through a real broker."""

import json
import re

import pytest

from tests.support.waiting import wait_until

NAMES = ["Cellar door 2", "o'clock", "süd/außen", "007", "7", "hall"]
SYSTEMS = {
    "zigbee2mqtt": (
        "zigbee2mqtt/{}/availability",
        '{"state":"offline"}',
        "zigbee2mqtt/{}",
        '{"temperature":%s}',
    ),
    "tasmota": (
        "tele/{}/LWT",
        "Offline",
        "tele/{}/SENSOR",
        '{"Time":"2026-03-02T08:15:00","DS18B20":{"Temperature":%s}}',
    ),
    "esphome": ("{}/status", "offline", "{}/sensor/temperature/state", "%s"),
    "shelly": ("{}/online", "false", "{}/status/temperature:0", '{"id":0,"tC":%s}'),
    "homie": ("homie/{}/$state", "lost", "homie/{}/air/temperature", "%s"),
    "homie:air/humidity": ("homie/5/{}/$state", "init", "homie/5/{}/air/humidity", "%s"),
}


@pytest.mark.parametrize("preset", SYSTEMS)
def test_a_preset_needs_no_glue(open_site, broker, connect, preset):
    availability, offline, reading, payload = SYSTEMS[preset]
    devices = connect(broker, root="", listen=())
    devices.publish(availability.format("007"), offline, retain=True)
    devices.publish(reading.format("hall"), payload % 99, retain=True)
    site = open_site("--preset", preset, ids=NAMES)
    site.rejected("retained", 1)
    selected = site.client.tick(0)["nodes"]
    assert set(selected) == set(NAMES) - {"007"}

    devices.publish(reading.format("stranger"), payload % 19.4)
    for name in selected:
        devices.publish(reading.format(name), payload % 19.4, retain=True)
    field = site.client.json("field", tick=0)
    assert (field["samples"], field["values"]) == (5, pytest.approx([19.4] * 6))
    site.rejected("unknown_node", 1)

    devices.publish(availability.format("süd/außen"), b"")
    assert site.client.tick(1)["removed"] == ["süd/außen"]


def test_a_bridge_takes_only_its_own_devices_and_gives_back_only_the_living(open_site):
    site = open_site("--preset", "zigbee2mqtt", ids=NAMES)
    site.client.publish("/zigbee2mqtt/7/availability", "offline")
    site.client.publish("nodes/hall/availability", "online")
    site.client.publish("/zigbee2mqtt/bridge/state", {"state": "offline"})
    assert site.client.tick(0)["nodes"] == ["hall"]
    site.client.publish("/zigbee2mqtt/bridge/state", "online")
    assert set(site.client.tick(1)["nodes"]) == set(NAMES) - {"7"}


def test_any_topic_path_and_command(open_site):
    config = """
        [[devices]]
        reading-topic = "farm/+/probe-{id}/up"
        reading_path = "soil.0.moisture"
        availability-topic = "farm/+/probe-{id}/up"
        availability-path = "link"
        online = "UP"
        offline = ["down"]
        command-topic = "farm/cmd/{id}"
        command-sample = '{"interval": 60}'
        command-sleep = '{"interval": 0}'
    """
    site = open_site(
        "--include", "hall", ids=NAMES, budget=1, config=config, listen=["#", "/farm/cmd/#"]
    )
    site.client.tick(0)
    site.client.publish("/farm/east/probe-hall/up", {"link": "up", "soil": [{"moisture": 31}]})
    assert site.client.json("field", tick=0)["values"] == [31] * 6
    site.client.json("/farm/cmd/hall", interval=60)
    site.client.json("/farm/cmd/süd/außen", interval=0)
    site.client.publish("/farm/east/probe-hall/up", {"link": "DOWN"})
    assert site.client.tick(1)["removed"] == ["hall"]


def test_odd_ids_stay_text_on_our_own_topics(open_site):
    encoded = {
        "a+b": "a%2Bb",
        "süd/außen": "süd%2Faußen",
        "#1": "%231",
        "100%": "100%25",
        "007": "007",
        "7": "7",
    }
    site = open_site(ids=list(encoded))
    site.client.publish("availability", {"offline": [7]})
    assert set(site.client.tick(0)["nodes"]) == encoded.keys() - {"7"}
    for level in encoded.values():
        wait_until(lambda level=level: site.client.last(f"nodes/{level}/command"))
        site.client.publish(f"nodes/{level}/reading", b"\xef\xbb\xbf0\0")
    assert site.client.json("field", tick=0, samples=5)["values"] == [0] * 6


def test_bad_messages_are_counted_and_neither_metrics_nor_log_grow(open_site):
    site = open_site()
    selection = site.client.tick(0)
    series = len(site.daemon.samples())
    for number in range(200):
        site.client.publish(f"nodes/ghost{number}/reading", "1", wait=False)
        site.client.publish("nodes/n0/reading", {"battery": number}, wait=False)
    for topic in ("availability", "readings", "truth", "tick", "probe", "state"):
        site.client.publish(topic, b"\xff")
    site.rejected("unknown_node", 200)
    site.rejected("missing_key", 200)
    site.rejected("not_utf8", 4)
    assert len(site.daemon.samples()) == series
    assert site.daemon.log.count("Not used") == 3
    assert (
        site.answer(selection, ghost=1, n0="n/a" if "n0" not in selection["nodes"] else 19)[
            "samples"
        ]
        == 8
    )


def test_a_wild_reading_is_left_out_and_flagged(open_site):
    site = open_site(budget=12)
    selection = site.client.tick(0)
    field = site.answer(selection, **{selection["nodes"][3]: -127})
    assert (field["samples"], field["wild"]) == (11, [selection["nodes"][3]])
    assert min(field["values"]) > 17
    site.rejected("wild", 1)


def test_a_silent_node_is_replaced_and_told_to_sleep(open_site):
    site = open_site("--silent-ticks", 2, "--max-exchanges", 0)
    for tick in range(2):
        mute, *others = site.client.tick(tick)["nodes"]
        site.client.publish("readings", {"values": {node: site.truth[node] for node in others}})
    assert site.client.tick(2)["removed"] == [mute]
    wait_until(lambda: site.client.last(f"nodes/{mute}/command") == b"sleep")
    assert site.daemon.metric("gfs_nodes", state="silent") == 1


def test_sleeping_devices_stay_selectable_unless_removed(open_site):
    site = open_site("--sleep-disconnects", ids=NAMES)
    site.client.publish("availability", {"offline": NAMES})
    site.client.publish("nodes/hall/availability", b"")
    assert set(site.client.tick(0)["nodes"]) == set(NAMES) - {"hall"}


def test_home_assistant_finds_an_estimate_for_every_node(open_site):
    site = open_site(
        "--home-assistant", "--unit", "°C", ids=NAMES, budget=3, listen=["#", "/homeassistant/#"]
    )
    field = site.answer(site.client.tick(0))

    def discovered():
        topics = [topic for topic in list(site.client.heard) if topic.endswith("/config")]
        topics = [topic for topic in topics if b"/estimate" in site.client.last("/" + topic)]
        return topics if len(topics) == len(NAMES) else None

    for topic in wait_until(discovered):
        assert re.fullmatch(r"homeassistant/sensor/[a-zA-Z0-9_-]+/config", topic)
        config = json.loads(site.client.last("/" + topic))
        estimate = site.client.json("/" + config["state_topic"], tick=0)
        assert estimate["value"] == field["values"][NAMES.index(config["name"])]
        assert config["unit_of_measurement"] == "°C"
        assert site.client.last("/" + config["availability_topic"]) == b"online"


def test_a_retained_message_with_both_keeps_its_state_but_not_its_reading(
    open_site, broker, connect
):
    devices = connect(broker, listen=())
    devices.publish("/dev/hall", {"state": "offline"}, retain=True)
    devices.publish("/dev/7", {"state": "online", "value": 99}, retain=True)
    config = '[[devices]]\nreading-topic = "dev/{id}"\navailability-topic = "dev/{id}"'
    site = open_site(ids=NAMES, config=config)
    assert set(site.client.tick(0)["nodes"]) == set(NAMES) - {"hall"}
    site.client.tick(1)
    assert site.daemon.metric("gfs_ticks_empty_total") == 1


def test_a_bridge_spares_batch_senders_and_keeps_devices_that_use_our_topics_too(open_site):
    site = open_site("--preset", "zigbee2mqtt", ids=NAMES)
    site.client.publish("availability", {"online": ["hall"]})
    site.client.publish("/zigbee2mqtt/7/availability", "online")
    site.client.publish("nodes/7/availability", "online")
    site.client.publish("/zigbee2mqtt/bridge/state", "offline")
    assert site.client.tick(0)["nodes"] == ["hall"]


def test_the_shortest_wake_brings_a_sleeping_device_back(open_site):
    site = open_site("--sleep-disconnects", ids=NAMES)
    site.client.publish("nodes/hall/availability", b"")
    assert "hall" not in site.client.tick(0)["nodes"]
    site.client.publish("availability", {"online": ["hall"], "offline": ["hall"]})
    assert site.client.tick(1)["added"] == ["hall"]
