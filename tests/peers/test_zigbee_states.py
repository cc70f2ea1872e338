"""What the daemon says of sensors that fail behind the real Zigbee2MQTT."""

import pytest

from tests.peers.zigbee2mqtt import SONOFF
from tests.support.live import START

NAMES = "sound", "dead", "code", "away"
SECONDS = 1200  # a third of the heartbeat that Zigbee2MQTT sets


@pytest.mark.parametrize("steering", [("--no-commands",), ()])
def test_a_dead_sensor_a_code_and_one_that_is_offline(open_site, start_zigbee2mqtt, steering):
    zigbee = start_zigbee2mqtt(dict.fromkeys(NAMES, SONOFF))
    options = "--preset", "zigbee2mqtt", "--control", "change", "--max-error", 1, *steering
    listen = "#", "/zigbee2mqtt/#"
    site = open_site(*options, "--max-sleep", "1h", ids=NAMES, budget=4, listen=listen)
    client = site.client
    states = []

    def play(tick, **values):
        client.publish("tick", {"tick": tick, "seconds": SECONDS, "time": START + tick * SECONDS})
        client.json("selection", tick=tick)
        if tick:
            states.append(
                dict(zip(NAMES, client.json("field", tick=tick - 1)["states"], strict=True))
            )
        for name, value in values.items():
            seen = len(client.all(f"/zigbee2mqtt/{name}"))
            zigbee.set(name, report=["temperature"], temperature=value)
            zigbee.wait_for(lambda: len(client.all(f"/zigbee2mqtt/{name}")) > seen, name)  # noqa: B023

    for tick in range(5):
        play(tick, **dict.fromkeys(NAMES, 20.5 + tick % 2))
    # Zigbee2MQTT takes 25 hours to say this of a battery device.
    client.publish("/zigbee2mqtt/away/availability", {"state": "offline"}, retain=True)
    for tick in range(5, 17):
        play(tick, sound=20.5 + tick % 2, code=85)
    assert set(states[3].values()) <= {"measured", "quiet"}
    assert {each["sound"] for each in states[3:]} <= {"measured", "quiet"}
    assert {each["away"] for each in states[6:]} == {"missing"}
    assert {each["code"] for each in states[6:]} <= {"unsure", "failing"}
    assert {each["dead"] for each in states[11:]} == {"missing"}
    assert min(client.json("field", tick=15)["values"]) > 15
    assert max(client.json("field", tick=15)["values"]) < 25
