"""What a release that reports on change is asked: its record of devices and its `sensors.json`.

`python -m tests.release.runs_on_change FOLDER` pins the checked-out commit, together with all that
`runs_with_memory` pins. Only commands and topics are used.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

from tests.release import runs_with_memory
from tests.release.runs_with_memory import open_tick, weather
from tests.support.client import Client
from tests.support.daemon import Daemon
from tests.support.mosquitto import Mosquitto
from tests.support.waiting import wait_until

ZIGBEE = (
    *("--preset", "zigbee2mqtt", "--control", "change"),
    *("--tick", "external", "--max-error", 0.4),
)
TASMOTA = ("--preset", "tasmota", "--control", "none", "--tick", "external", "--target-error", 0.5)
OWN_CHANGES = {"hall": 50, "den": 20, "loft": 100, "porch": 70}
REQUESTS = "/zigbee2mqtt/bridge/request/device/configure_reporting"
PLAYED = 80
_UNWANTED = shutil.ignore_patterns("lock", "*-shm")


class Bridge:
    """Zigbee2MQTT with devices that accept every request, and obey it."""

    def __init__(self, client):
        self._client = client
        self._answered = 0
        self._sent = {}
        self.changes = dict(OWN_CHANGES)

    def announce(self):
        reporting = {"cluster": "msTemperatureMeasurement", "attribute": "measuredValue"}
        reporting |= {"minimum_report_interval": 30, "maximum_report_interval": 3600}
        devices = [
            {
                "friendly_name": name,
                "endpoints": {
                    "1": {"configured_reportings": [reporting | {"reportable_change": c}]}
                },
            }
            for name, c in self.changes.items()
        ]
        self._client.publish("/zigbee2mqtt/bridge/devices", devices, retain=True)

    def answer(self):
        for payload in self._client.all(REQUESTS)[self._answered :]:
            request = json.loads(payload)
            self._answered += 1
            self.changes[request["id"]] = request["reportable_change"]
            reply = {"status": "ok", "data": request, "transaction": request["transaction"]}
            self._client.publish(REQUESTS.replace("request", "response"), reply)

    def play(self, ticks):
        table = weather(len(OWN_CHANGES), PLAYED + 10, seed=4)
        for tick in ticks:
            open_tick(self._client, tick)
            self.answer()
            for name, value in zip(OWN_CHANGES, table[tick], strict=True):
                moved = abs(value - self._sent.get(name, 0))
                if tick % 6 == 0 or moved > self.changes[name] / 100:
                    self._sent[name] = value
                    self._client.publish(f"/zigbee2mqtt/{name}", {"temperature": value})


def probes(**temperatures):
    """A Tasmota board's message in °F, with a probe for each serial number."""
    return {
        f"DS18B20-{number}": {"Id": serial, "Temperature": temperature}
        for number, (serial, temperature) in enumerate(temperatures.items(), 1)
    } | {"TempUnit": "F"}


def _pin_zigbee(folder, scratch, broker):
    client = Client(broker, listen=["#", REQUESTS])
    bridge = Bridge(client)
    bridge.announce()
    daemon = Daemon(scratch, broker.url, *ZIGBEE, "--state-dir", scratch / "zigbee").wait_ready()
    try:
        bridge.play(range(PLAYED))
        open_tick(client, PLAYED)
        field = client.json("field", tick=PLAYED - 1)
        daemon.stop()
        shutil.copytree(scratch / "zigbee", folder / "zigbee", ignore=_UNWANTED)
        (folder / "zigbee-devices.json").write_bytes(client.last("devices"))
        return {"nodes": client.json("nodes")["nodes"], "field": field, "changes": bridge.changes}
    finally:
        daemon.kill()
        client.close()


def _pin_tasmota(folder, scratch, broker):
    client = Client(broker, root="gfs/boards/")
    options = *TASMOTA, "--network", "boards", "--state-dir", scratch / "tasmota"
    daemon = Daemon(scratch, broker.url, *options).wait_ready()
    try:
        for tick in range(6):
            open_tick(client, tick)
            found = {"B2": 60 + tick / 10} | ({"A1": 40 + tick / 10} if tick > 1 else {})
            client.publish("/tele/cellar/SENSOR", probes(**dict(sorted(found.items()))))
        wait_until(lambda: len(client.json("nodes")["nodes"]) == 2)
        daemon.stop()
        shutil.copytree(scratch / "tasmota", folder / "tasmota", ignore=_UNWANTED)
        return {"nodes": client.json("nodes")["nodes"]}
    finally:
        daemon.kill()
        client.close()


def pin(folder):
    runs_with_memory.pin(folder)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        broker = Mosquitto(scratch).start()
        try:
            answers = {
                "zigbee": _pin_zigbee(folder, scratch, broker),
                "tasmota": _pin_tasmota(folder, scratch, broker),
            }
        finally:
            broker.kill()
    (folder / "on-change.json").write_text(json.dumps(answers) + "\n")


if __name__ == "__main__":
    pin(Path(sys.argv[1]).resolve())
