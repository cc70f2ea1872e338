"""What the daemon makes of the real Zigbee2MQTT's messages."""

import pytest

from tests.peers.zigbee2mqtt import SONOFF
from tests.support.waiting import wait_until

ROOMS = ["kitchen", "hall", "Living room/shelf"]


@pytest.mark.parametrize(("old", "last_seen"), [(False, "ISO_8601"), (True, "disable")])
def test_a_cached_temperature_is_no_reading_but_a_heartbeat_is(
    open_site, start_zigbee2mqtt, old, last_seen
):
    zigbee = start_zigbee2mqtt(dict.fromkeys(ROOMS, SONOFF), old=old, last_seen=last_seen)
    options = "--preset", "zigbee2mqtt", "--control", "none", "--no-commands"
    site = open_site(*options, ids=ROOMS, budget=3, listen=["#", "/zigbee2mqtt/#"])

    def report(room, quantity, **values):
        topic = f"/zigbee2mqtt/{room}"
        count = len(site.client.all(topic))
        zigbee.set(room, report=[quantity], **values)
        wait_until(lambda: len(site.client.all(topic)) > count, "Zigbee2MQTT's message")

    site.client.tick(0)
    for room in ROOMS:
        report(room, "temperature", temperature=22.65)
    site.client.tick(1)
    assert site.client.json("field", tick=0)["samples"] == 3

    report("kitchen", "humidity", humidity=51, temperature=22.7)  # too small a change to report
    assert site.client.json("/zigbee2mqtt/kitchen", humidity=51)["temperature"] == 22.65
    report("hall", "temperature")
    report("Living room/shelf", "temperature", temperature=22.8)
    site.client.tick(2)
    assert site.client.json("field", tick=1)["samples"] == 2
    site.rejected("stale", 1)
