"""The devices, their gateways and the broker of a scenario, and the faults that befall them."""

import random
from collections.abc import Sequence
from functools import partial

import numpy as np
import orjson
import simpy

from gfs_sim.chaos.broker import Broker, Message
from gfs_sim.chaos.firmware import FAMILIES, FahrenheitTasmota, WatchedZigbee
from gfs_sim.chaos.line import Client, Line, Origin, later
from gfs_sim.chaos.scenario import GATEWAYS, STEP, TICKS, Fault, Scenario
from gfs_sim.fleet.device import Device, Habits
from gfs_sim.fleet.families.zigbee import Zigbee

CODE = -127.0
GLITCHES = 300, 600
_ROWS = 2 * TICKS  # the devices go on while they are released
_WIDE_THRESHOLD = 3.5
_SECONDS_TO_RECONNECT = 1, 20
_SECONDS_TO_WILL = 90  # one and a half times Zigbee2MQTT's keep-alive
_STRAYS = 20
_SHARE_OF_GLITCHES = 0.3
_BRIDGE = "zigbee2mqtt/bridge"


class Site:
    """`active` are the faults that have begun and not ended."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.env = simpy.Environment()
        self.broker = Broker(lambda: self.env.now)
        self.truth = scenario.truth(_ROWS)
        self.active: list[Fault] = []
        self.lines: list[Line] = []
        self._rng = random.Random(f"site {scenario.seed}")
        self._sensed = self.truth[0].copy()
        self._clients: dict[str, Client] = {}
        self._absent = {fault.node for fault in scenario.faults if fault.kind == "joins"}
        self._has_availability = self._rng.random() < 0.5
        self._has_last_seen = self._rng.random() < 0.6
        self._zigbee_threshold = self._rng.choice((0.25, 0.5, 1.5))
        self.devices = [self._device(node) for node in range(len(scenario.ids))]
        self.own_settings = [device.settings for device in self.devices]
        self.env.process(self._follow_the_weather())
        for name in self._clients:
            self._connect(name)
        for family in dict.fromkeys(scenario.families):
            members = self._members(family)
            members[0].start(members)

    def suffers(self, *kinds: str, node: int | None = None) -> bool:
        return any(fault.kind in kinds and fault.node == node for fault in self.active)

    def begin(self, fault: Fault) -> None:
        self.active.append(fault)
        if fault.kind in ("broker", "amnesia"):
            self.broker.stop(persists=fault.kind == "broker")
        elif fault.kind == "strays":
            self._send_strays()
        elif fault.node is not None:
            self._befall(fault.kind, fault.node)
        self._refresh()

    def end(self, fault: Fault) -> None:
        self.active.remove(fault)
        if fault.kind in ("broker", "amnesia") and not self.suffers("broker", "amnesia"):
            self.broker.start()
            for name in self._clients:
                delay = self._rng.uniform(*_SECONDS_TO_RECONNECT)
                later(self.env, delay, partial(self._connect, name))
        elif fault.kind == "gateway" and fault.node is not None:
            self._restart_gateway(self.scenario.families[fault.node])
        self._refresh()

    def _device(self, node: int) -> Device:
        scenario = self.scenario
        name = scenario.ids[node]
        family = scenario.families[node]
        line = Line(self.env, self._client(family, name), node, scenario.quantities)
        line.truth = self._sensed
        line.has_gateway = family in GATEWAYS
        line.is_stamped = line.has_gateway and (family != "zigbee2mqtt" or self._has_last_seen)
        kind = FAMILIES[family]
        if family == "zigbee2mqtt" and self._has_availability:
            kind = WatchedZigbee
        elif family == "tasmota" and node == scenario.in_fahrenheit:
            kind = FahrenheitTasmota
        threshold = scenario.tables.get(family, {}).get("threshold")
        if family == "zigbee2mqtt":
            threshold = self._zigbee_threshold
        habits = Habits(control=scenario.control_of(family), threshold=threshold, lost=0)
        line.device = kind(
            line, node, name, habits, np.random.default_rng([scenario.seed, 9, node])
        )
        if isinstance(line.device, Zigbee):
            line.device.last_seen = line.is_stamped
        elif family == "shelly" and "humidity" in scenario.quantities:
            line.device.thresholds["humidity"] = line.device.own_thresholds["humidity"] = 1
        elif kind is FahrenheitTasmota:
            line.device.due += STEP  # the first to be heard decides the unit
        self.lines.append(line)
        return line.device

    def _client(self, family: str, name: str) -> Client:
        name = family if family in GATEWAYS else name
        if name not in self._clients:
            qos = int(family in ("sleeper", "shelly"))
            if family == "connected":
                qos = self.scenario.seed % 2
            stays = family in ("connected", *GATEWAYS)
            stays |= family == "tasmota" and self.scenario.control_of(family) == "interval"
            self._clients[name] = Client(self.env, self.broker, name, qos, stays)
            if family == "zigbee2mqtt":
                self._clients[name].will = Message(f"{_BRIDGE}/state", b'{"state":"offline"}', True)
        return self._clients[name]

    def _members(self, family: str) -> Sequence[Device]:
        families = self.scenario.families
        return [device for device, its in zip(self.devices, families, strict=True) if its == family]

    def _follow_the_weather(self) -> simpy.events.ProcessGenerator:
        while True:
            self._refresh()
            yield self.env.timeout(STEP)

    def _refresh(self) -> None:
        """Put every device into the state that the active faults ask for."""
        self._sensed[:] = self.truth[int(self.env.now // STEP)]
        for node, line in enumerate(self.lines):
            kinds = {fault.kind for fault in self.active if fault.node == node}
            if "codes" in kinds:
                self._sensed[0, node] = CODE
            elif "glitches" in kinds and self._rng.random() < _SHARE_OF_GLITCHES:
                self._sensed[0, node] = round(self._rng.uniform(*GLITCHES), 2)
            if "away" in kinds or node in self._absent:
                self._sensed[:, node] = np.nan
            line.device.stuck = "sticks" in kinds
            line.device.least_threshold = _WIDE_THRESHOLD if "disobeys" in kinds else 0
            line.repeats = "repeated" in kinds
            line.hold("late" in kinds)
            has_way = line.client.is_connected or line.client.stays
            has_way &= not self._is_down(self.scenario.families[node])
            line.reachable = has_way and "lost" not in kinds

    def _is_down(self, gateway: str) -> bool:
        families = self.scenario.families
        return any(
            fault.kind == "gateway" and families[fault.node or 0] == gateway
            for fault in self.active
        )

    def _connect(self, name: str) -> None:
        client = self._clients[name]
        if self.broker.is_up and not client.is_connected and not self._is_down(name):
            client.connect()
            self._refresh()

    def _befall(self, kind: str, node: int) -> None:
        line = self.lines[node]
        if kind == "dies":
            self._absent.add(node)
        elif kind == "joins" and not any(
            fault.kind == "dies" and fault.node == node and fault.start * STEP <= self.env.now
            for fault in self.scenario.faults
        ):
            self._absent.discard(node)
        elif kind == "reboots":
            line.device.reboot()
        elif kind == "clock":
            line.clock_error -= 3600
        elif kind == "rival":
            self._send_rival_request(node)
        elif kind == "gateway" and line.client.will is not None:
            delay = self._rng.choice((0, _SECONDS_TO_WILL))
            later(self.env, delay, self._notice_dead_bridge)

    def _notice_dead_bridge(self) -> None:
        if self._is_down("zigbee2mqtt"):
            self._clients["zigbee2mqtt"].drop()

    def _restart_gateway(self, family: str) -> None:
        """Zigbee2MQTT sends its old cache as it starts."""
        if self._is_down(family):
            return
        self._clients[family].drop()
        self._connect(family)
        for device in self._members(family):
            if isinstance(device, Zigbee):
                device.publish_state()

    def _send_rival_request(self, node: int) -> None:
        request = {
            "id": self.scenario.ids[node],
            "cluster": "msTemperatureMeasurement",
            "attribute": "measuredValue",
            "minimum_report_interval": 10,
            "maximum_report_interval": self.scenario.options["max-sleep"] * STEP,
            "reportable_change": round(100 * _WIDE_THRESHOLD),
            "transaction": "rival",
        }
        topic = f"{_BRIDGE}/request/device/configure_reporting"
        if self.broker.is_up:
            self.broker.publish(Message(topic, orjson.dumps(request), note=Origin(node)))

    def _send_strays(self) -> None:
        for number in range(_STRAYS if self.broker.is_up else 0):
            self.broker.publish(Message(f"gfs/default/nodes/stray-{number}/reading", b"12.5"))
