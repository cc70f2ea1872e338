"""From Zigbee2MQTT through Home Assistant's recorder to a model that the daemon runs with."""

import math
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from gfs_stream import FileOptions, read_readings
from tests.peers.home_assistant import near
from tests.peers.process import folder_of
from tests.peers.programs import HOME_ASSISTANT
from tests.peers.zigbee2mqtt import SONOFF
from tests.support.waiting import free_port

ROOMS = {
    "kitchen": "sensor.kitchen_temperature",
    "hall": "sensor.hall_temperature",
    "Living room/shelf": "sensor.living_room_shelf_temperature",
}


def test_fit_learns_from_the_sensors_and_not_from_the_daemons_estimates(
    tmp_path, broker, connect, start_daemon, start_home_assistant, start_zigbee2mqtt
):
    home = start_home_assistant(unit_system="us_customary")
    zigbee = start_zigbee2mqtt(dict.fromkeys(ROOMS, SONOFF), home_assistant=True)
    options = "--preset", "zigbee2mqtt", "--control", "none", "--target-error", 0.5
    options += "--tick", "external"
    daemon = start_daemon(broker, *options, "--home-assistant")
    client = connect(broker)

    for tick in range(24):
        client.publish("tick", {"tick": tick})
        for place, room in enumerate(ROOMS):
            celsius = round(18 + 2 * place + math.sin(tick) + 0.1 * math.cos(tick * place), 2)
            zigbee.set(room, temperature=celsius, report=["temperature"])
        home.entity(ROOMS[room], near(1.8 * celsius + 32, 0.01))
    home.entity("sensor.gfs_stream_default_kitchen", unit_of_measurement="°F")
    assert home.hosts() == zigbee.hosts() == {"127.0.0.1"}
    assert daemon.stop() == 0

    model = tmp_path / "house.npz"
    fit = [sys.executable, "-m", "gfs_stream", "fit", "--history", home.database, "--out", model]
    fit += ["--quantity", "temperature (°C)", "--step", "0.1s"]
    fit += [f"--rename={entity}={room}" for room, entity in ROOMS.items()]
    done = subprocess.run(fit, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "left out what gfs-stream itself has published" in done.stdout + done.stderr

    start_daemon(broker, *options, "--model", model, "--network", "fitted")
    client = connect(broker, root="gfs/fitted/", listen=["#", "/zigbee2mqtt/hall"])
    client.tick(0)
    ids = client.json("nodes")["nodes"]
    assert sorted(ids) == sorted(ROOMS)
    zigbee.set("hall", temperature=20.05, report=["temperature"])
    client.json("/zigbee2mqtt/hall", temperature=20.05)
    client.tick(1)
    field = client.json("field", tick=0, samples=1)
    assert dict(zip(ids, field["values"], strict=True)) == pytest.approx(
        {"kitchen": 18, "hall": 20, "Living room/shelf": 22}, abs=0.6
    )


def test_statistics_that_keep_their_first_unit_are_converted(tmp_path, broker):
    start = (int(time.time()) // 3600 - 12) * 3600
    python = folder_of(HOME_ASSISTANT) / "bin/python"
    script = Path(__file__).with_name("home_assistant_past.py")
    words = [python, "-I", script, tmp_path, broker.port, free_port(), start]
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    path = tmp_path / "home-assistant_v2.db"
    with closing(sqlite3.connect(path)) as database:
        units = dict(
            database.execute("SELECT statistic_id, unit_of_measurement FROM statistics_meta")
        )
        (first_state,) = database.execute("SELECT min(last_updated_ts) FROM states").fetchone()
    assert units == {"sensor.hall": "°C", "sensor.study": "°F"}
    assert first_state == start + 4 * 3600

    readings = read_readings(path, FileOptions(step=3600))
    assert (readings.ids, readings.unit) == (("sensor.hall", "sensor.study"), "°C")
    for column in readings.values.T:
        assert column[:8] == pytest.approx(range(15, 23), abs=0.1)
