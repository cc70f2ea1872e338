"""From Zigbee2MQTT through Home Assistant's recorder to a model that the daemon runs with."""

import math
import subprocess
import sys

import pytest

from tests.peers.home_assistant import near
from tests.peers.zigbee2mqtt import SONOFF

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
