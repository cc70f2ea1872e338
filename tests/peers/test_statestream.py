"""Reading the real Home Assistant's sensors, with the manual's configuration."""

import itertools
import json
from functools import partial

import pytest

from tests.cli.test_docs import blocks

SENSORS = {
    "hall": {"device_class": "temperature", "unit_of_measurement": "°C"},
    "den": {"device_class": "temperature", "unit_of_measurement": "°F"},
    "damp": {"device_class": "humidity", "unit_of_measurement": "%"},
    "cell": {"device_class": "battery", "unit_of_measurement": "%"},
}


def test_sensors_are_picked_by_class_converted_and_missed(
    broker, connect, start_daemon, start_home_assistant
):
    (configuration,) = (b for b in blocks("home-assistant.md", "yaml") if "statestream" in b)
    home = start_home_assistant(unit_system="us_customary", configuration=configuration)
    presets = "--preset", "homeassistant", "--preset", "homeassistant:humidity"
    start_daemon(broker, *presets, "--tick", "external", "--home-assistant")
    client = connect(broker, listen=["#", "/homeassistant/sensor/+/+"])
    ticks = itertools.count()

    def is_streamed(name, before, is_gone):
        states = client.all(f"/homeassistant/sensor/{name}/state")
        is_whole = len(states) == len(client.all(f"/homeassistant/sensor/{name}/device_class"))
        is_new = bool(states) and states[-1] not in (before, b"unknown")
        return is_whole and is_new and (states[-1] == b"unavailable") == is_gone

    def play(**states):
        """Returns each node's temperature, humidity and state in that tick."""
        client.tick(tick := next(ticks))
        for name, state in states.items():
            before = client.last(f"/homeassistant/sensor/{name}/state")
            client.publish(f"/test/{name}", state, retain=True)  # it may not have subscribed yet
            home.wait_for(partial(is_streamed, name, before, state == "x"), name)
        client.tick(next(ticks))
        client.tick(next(ticks))
        fields = [client.json(f"field/{q}", tick=tick + 1) for q in ("temperature", "humidity")]
        rows = zip(fields[0]["values"], fields[1]["values"], fields[0]["states"], strict=True)
        return dict(zip(client.json("nodes")["nodes"], rows, strict=True))

    for name, about in SENSORS.items():
        topics = {"state_topic": f"test/{name}", "availability_topic": f"test/{name}"}
        about = (
            about
            | topics
            | {"availability_template": "{{ 'offline' if value == 'x' else 'online' }}"}
        )
        about |= {"name": name, "value_template": "{{ 'None' if value == 'x' else value }}"}
        client.publish(f"/homeassistant/sensor/test/{name}/config", json.dumps(about), retain=True)
        home.entity(f"sensor.{name}", state="unavailable")

    play(hall="1", den="50", damp="40", cell="90")
    home.entity("sensor.gfs_stream_default_hall_temperature", unit_of_measurement="°F")
    nodes = play(hall="-17.777778", den="59", damp="41", cell="89")  # the hall's state is 0 °F
    assert sorted(nodes) == ["damp", "den", "hall"]
    assert nodes["den"][:2] == (pytest.approx(15, abs=0.5), None)
    assert nodes["damp"][:2] == (None, pytest.approx(41, abs=0.5))
    assert nodes["hall"][2] != "missing"
    assert play(hall="x")["hall"][2] == "missing"
    nodes = play(hall="-17.5")
    assert (nodes["hall"][0], nodes["hall"][2]) == (pytest.approx(-17.5, abs=0.5), "resting")
    assert sorted(nodes) == ["damp", "den", "hall"]
