"""The real Zigbee2MQTT on a simulated radio. It opens no port, and connects only to the broker."""

import json
import os
from pathlib import Path

from tests.peers.process import Peer, folder_of
from tests.peers.programs import NODE, OLD_ZIGBEE2MQTT, ZIGBEE2MQTT

# Zigbee2MQTT recognises these models, and configures each as it would the real one.
SONOFF = {"model": "TH01", "maker": "eWeLink"}
HUE = {"model": "SML001", "maker": "Philips", "endpoint": 2}
FRIENT = {"model": "HMSZB-110", "maker": "Develco Products A/S", "endpoint": 38}
AQARA = {"model": "lumi.weather", "maker": "LUMI", "deaf": True}

_DEFAULTS = {"endpoint": 1, "temperature": 20.0, "humidity": 50.0, "deaf": False, "refuses": False}
# Basic, power, poll control, illuminance, temperature, humidity and occupancy.
_CLUSTERS = [0x0000, 0x0001, 0x0020, 0x0400, 0x0402, 0x0405, 0x0406]


class Zigbee2Mqtt(Peer):
    """`sensors` maps friendly names to models, such as `SONOFF | {"temperature": 21.5}`.

    A `deaf` sensor reports but hears nothing, and one that `refuses` turns down every change of its
    reporting. `advanced` is that section of Zigbee2MQTT's configuration.
    """

    def __init__(self, folder, broker, sensors, old=False, home_assistant=False, **advanced):
        self._modules = folder_of(OLD_ZIGBEE2MQTT if old else ZIGBEE2MQTT) / "node_modules"
        super().__init__(folder)
        self._sensors = [
            _DEFAULTS | sensor | {"name": name, "address": address, "ieee": _ieee(address)}
            for address, (name, sensor) in enumerate(sensors.items(), start=100)
        ]
        configuration = {
            "version": 4 if old else 5,
            "mqtt": {"server": broker.url},
            "serial": {"port": "/dev/null", "adapter": "zstack"},
            "homeassistant": {"enabled": home_assistant},
            "frontend": {"enabled": False},
            "ota": {"disable_automatic_update_check": True},
            "availability": {"enabled": True},
            "advanced": {"log_output": ["console"], "log_level": "warning", **advanced},
            "devices": {one["ieee"]: {"friendly_name": one["name"]} for one in self._sensors},
        }
        (folder / "configuration.yaml").write_text(json.dumps(configuration))
        (folder / "sensors.json").write_text(json.dumps(self._sensors))
        (folder / "database.db").write_text("\n".join(map(json.dumps, _database(self._sensors))))
        (folder / "radio.jsonl").touch()

    def start(self):
        """Returns once each sensor has reported, and has its maker's default reporting."""
        script = Path(__file__).with_name("zigbee_radio.js")
        variables = {"NODE_PATH": str(self._modules), "ZIGBEE2MQTT_DATA": str(self.folder)}
        self.launch([NODE.folder / "bin/node", script], env=os.environ | variables)
        self.wait_for(lambda: self.events("started"), "Zigbee2MQTT", 120)
        # Zigbee2MQTT configures a battery device when it first hears from it.
        for sensor in self._sensors:
            self.set(sensor["name"], report=["temperature"])
        self.wait_for(self._are_configured, "Zigbee2MQTT to configure its devices")
        return self

    def set(self, name, **changes):
        """Change a sensor's `temperature`, `humidity`, `deaf` or `refuses`.

        The sensor reports if its configuration says so, or at once with `report=["humidity"]`.
        """
        done = len(self.events("changed"))
        self.process.stdin.write(json.dumps({"name": name, **changes}).encode() + b"\n")
        self.process.stdin.flush()
        self.wait_for(lambda: len(self.events("changed")) > done, f"the change of {name}")

    def events(self, event, **expected):
        """What went over the air: `reported`, `configured` or `refused`, by `name` and so on."""
        *lines, _unfinished = (self.folder / "radio.jsonl").read_text().split("\n")
        expected["event"] = event
        return [found for found in map(json.loads, lines) if expected.items() <= found.items()]

    def reporting(self, name, quantity="temperature"):
        """The sensor's minimum and maximum interval, and its threshold in hundredths; or None."""
        events = self.events("configured", name=name, quantity=quantity)
        return tuple(events[-1][key] for key in ("min", "max", "change")) if events else None

    def _are_configured(self):
        rows = (self.folder / "database.db").read_text().splitlines()
        done = {row["ieeeAddr"] for row in map(json.loads, rows) if "configured" in row["meta"]}
        return all(one["ieee"] in done or one["deaf"] or one["refuses"] for one in self._sensors)


def _ieee(address):
    return f"0x00124b{address:010x}"


def _database(sensors):
    """Zigbee2MQTT's own record of a network whose devices have been paired."""
    yield _row("Coordinator", _ieee(1), 0, {1: []})
    for sensor in sensors:
        endpoints = {1: [0x0000]} | {sensor["endpoint"]: _CLUSTERS}
        yield _row("EndDevice", sensor["ieee"], sensor["address"], endpoints) | {
            "modelId": sensor["model"],
            "manufName": sensor["maker"],
            "powerSource": "Battery",
        }


def _row(kind, ieee, address, clusters_by_endpoint):
    endpoints = {
        number: {
            "profId": 260,
            "epId": number,
            "devId": 770,
            "inClusterList": clusters,
            "outClusterList": [],
            "clusters": {},
            "binds": [],
            "configuredReportings": [],
            "meta": {},
        }
        for number, clusters in clusters_by_endpoint.items()
    }
    return {
        "id": address + 1,
        "type": kind,
        "ieeeAddr": ieee,
        "nwkAddr": address,
        "manufId": 0,
        "epList": list(endpoints),
        "endpoints": endpoints,
        "interviewCompleted": True,
        "interviewState": "SUCCESSFUL",
        "meta": {},
    }
