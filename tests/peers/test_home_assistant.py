"""The daemon's entities, as the real Home Assistant shows them."""

import math
import re
from pathlib import Path

import pytest

from tests.peers.home_assistant import near
from tests.support.release import release
from tests.support.waiting import wait_until

ROOMS = ["kitchen", "hall", "study", "attic", "Bad {{ 7 }} ü"]
OURS = "gfs_stream_default_"
TWO_QUANTITIES = (
    *("--preset", "tasmota", "--preset", "tasmota:humidity"),
    *("--target-error", "temperature=0.5", "--target-error", "humidity=3"),
)


class House:
    """Tasmota boards that report in every tick of an external clock."""

    def __init__(self, client, unit="C"):
        self.client = client
        self.unit = unit
        self.tick = 0

    def play(self, ticks, **values):
        """A value of None keeps that room silent."""
        for _ in range(ticks):
            self.tick += 1
            clock = {"tick": self.tick, "seconds": 300, "time": 1.8e9 + 300 * self.tick}
            self.client.publish("tick", clock)
            for place, room in enumerate(ROOMS):
                usual = 21 + math.sin(self.tick / 5) + 0.05 * math.sin(place + self.tick**2)
                if (value := values.get(room, round(usual, 2))) is not None:
                    sensor = {"Temperature": value, "Humidity": round(2 * usual, 1)}
                    payload = {"SHT3X": sensor, "TempUnit": self.unit}
                    self.client.publish(f"/tele/{room}/SENSOR", payload, wait=False)


def run(start_daemon, broker, *options):
    return start_daemon(broker, "--tick", "external", "--home-assistant", *options)


def test_entities_from_discovery_through_restarts_to_release(
    broker, connect, start_daemon, start_home_assistant
):
    home = start_home_assistant(unit_system="us_customary")
    options = (*TWO_QUANTITIES, "--control", "none")
    daemon = run(start_daemon, broker, *options)
    house = House(connect(broker))
    house.play(3, kitchen=21.8)

    kitchen = f"sensor.{OURS}kitchen_temperature"
    home.entity(kitchen, near(71.24), unit_of_measurement="°F", device_class="temperature")
    home.entity(f"sensor.{OURS}hall_humidity", unit_of_measurement="%", device_class="humidity")
    home.entity(f"binary_sensor.{OURS}bad_7_u_problem", state="off", device_class="problem")
    holds = f"binary_sensor.{OURS}temperature_target_holds"
    home.entity(holds, target=0.5)

    house.play(60)
    error = home.entity(f"sensor.{OURS}temperature_error", near(0.1), unit_of_measurement="°C")
    assert "device_class" not in error
    home.entity(holds, state="on")
    home.entity(f"sensor.{OURS}transmissions_saved", near(0), unit_of_measurement="%")

    problem = f"binary_sensor.{OURS}attic_problem"
    house.play(1, hall=None)
    house.client.publish("/tele/hall/LWT", "Offline")
    house.play(60, attic=None, hall=None)
    home.entity(problem, state="on", reason="silent")
    home.entity(f"binary_sensor.{OURS}hall_problem", state="on", reason="offline")
    entities = set(home.states())
    assert len(entities) == 3 * len(ROOMS) + 6

    home.stop()
    home.start()
    home.entity(problem, state="on", reason="silent")
    assert daemon.stop() == 0
    home.entity(kitchen, state="unavailable")
    daemon = run(start_daemon, broker, *options)
    house.play(3)
    home.entity(problem, state="off", reason=None)
    assert set(home.states()) == entities

    assert daemon.stop() == 0
    assert release(broker, "--preset", "tasmota", "--node", "attic").returncode == 0
    kept = {entity for entity in entities if "attic" not in entity}
    home.wait_for(lambda: set(home.states()) == kept, "the attic's entities to go")
    assert release(broker, "--preset", "tasmota").returncode == 0
    home.wait_for(lambda: not home.states(), "every entity to go")
    late = connect(broker, listen=["/homeassistant/#"])
    late.publish("/homeassistant/end", "x")
    wait_until(lambda: late.last("/homeassistant/end"))
    assert list(late.heard) == ["homeassistant/end"]
    assert "homeassistant.components" not in home.log and "template" not in home.log


def test_boards_in_fahrenheit_show_in_celsius_and_a_stuck_one_is_a_problem(
    broker, connect, start_daemon, start_home_assistant
):
    home = start_home_assistant()
    run(start_daemon, broker, "--preset", "tasmota", "--control", "none", "--target-error", 0.5)
    house = House(connect(broker), unit="F")
    house.play(3, kitchen=23)
    home.entity(f"sensor.{OURS}kitchen", near(-5), unit_of_measurement="°C")
    home.entity(f"sensor.{OURS}error", unit_of_measurement="°F")

    house.play(100)
    house.client.json("nodes/study/estimate", lambda it: it["tick"] >= 100, suspect=None)
    house.play(100, study=21.25)
    home.entity(f"binary_sensor.{OURS}study_problem", state="on", reason="stuck")
    house.client.json("nodes/study/estimate", suspect="stuck")


def test_what_is_not_known_is_shown_as_unknown(open_site, start_home_assistant):
    home = start_home_assistant()
    site = open_site("--home-assistant", ids=ROOMS, budget=3)
    field = site.answer(site.client.tick(0))
    estimate = home.entity(f"sensor.{OURS}kitchen", near(field["values"][0]))
    assert estimate["std"] == pytest.approx(field["std"][0])
    assert not {"unit_of_measurement", "device_class"} & estimate.keys()
    home.entity(f"binary_sensor.{OURS}target_holds", state="unknown", gfs_stream=True)
    assert "homeassistant.components" not in home.log


def test_an_alarm_shows_with_its_sentence_and_goes_with_its_node(
    broker, connect, start_daemon, start_home_assistant
):
    home = start_home_assistant()
    daemon = run(start_daemon, broker, "--preset", "tasmota", "--alarm-above", 22.5)
    house = House(connect(broker))
    house.play(10)
    alarm = f"binary_sensor.{OURS}attic_alarm"
    home.entity(alarm, state="off", device_class="problem", text=None)
    home.entity(f"sensor.{OURS}alarms", state="0")

    house.play(2, attic=22.8)
    text = home.entity(alarm, state="on")["text"]
    assert text.startswith("The temperature at attic is 22.8 °C, and has been above 22.5 °C")
    home.entity(f"sensor.{OURS}alarms", state="1", text=text)
    home.entity(f"binary_sensor.{OURS}hall_alarm", state="off")
    house.play(2)
    home.entity(alarm, state="off")

    assert daemon.stop() == 0
    assert release(broker, "--preset", "tasmota", "--node", "attic").returncode == 0
    home.wait_for(lambda: alarm not in home.states(), "the attic's alarm to go")
    assert "homeassistant.components" not in home.log and "template" not in home.log


def test_the_manuals_thermostat_outlasts_its_sensor_but_not_the_daemon(
    broker, connect, start_daemon, start_home_assistant
):
    manual = (Path(__file__).parents[2] / "docs/home-assistant.md").read_text(encoding="utf-8")
    guide = re.search(r"```yaml\n(climate:.*?)```", manual, re.DOTALL)[1]
    guide = guide.replace("switch.", "input_boolean.").replace("00:10:00", "00:00:05")
    guide = guide.replace("target_temp: 20", "target_temp: 21")
    daemon = run(start_daemon, broker, "--preset", "tasmota", "--control", "none")
    house = House(connect(broker))
    house.play(70)
    home = start_home_assistant(configuration=guide + "input_boolean:\n  kitchen_heater:\n")
    home.entity(f"sensor.{OURS}kitchen", near(22))

    house.client.publish("/tele/kitchen/LWT", "Offline")
    house.play(16, kitchen=None)
    home.entity(f"sensor.{OURS}kitchen", near(20))
    home.entity("input_boolean.kitchen_heater", state="on")
    daemon.kill()
    home.entity("climate.kitchen", state="off")
    home.entity("input_boolean.kitchen_heater", state="off")
