"""LoRaWAN sensors of class A, behind The Things Stack or ChirpStack.

The server queues downlinks, and hands over one after each uplink that it hears. The keys are those
of each sensor's decoder in The Things Network's device repository. Raw payloads are left out.
"""

import base64
import hashlib
import re
from abc import abstractmethod
from collections import deque
from contextlib import suppress
from typing import Literal, NamedTuple

import orjson

from gfs_sim.fleet.battery import LORAWAN
from gfs_sim.fleet.device import Device, Life, Values


class Sensor(NamedTuple):
    keys: dict[str, str]
    uplink_port: int
    downlink_port: int | None  # None for any
    interval: bytes  # a pattern for the downlink, with the seconds in its group
    byte_order: Literal["big", "little"]


SENSORS = {
    "dragino": Sensor(
        {"temperature": "TempC_SHT", "humidity": "Hum_SHT"}, 2, None, rb"\x01(...)", "big"
    ),
    "milesight": Sensor({}, 85, 85, rb"\xff\x03(..)", "little"),
    "elsys": Sensor({}, 5, 6, rb"\x3e\x05\x14(....)", "big"),
}
_MALFORMED = (ValueError, LookupError, TypeError)


class _ClassA(Device):
    power = LORAWAN

    def set_up(self) -> None:
        self.eui = hashlib.sha256(self.name.encode()).hexdigest()[:16]
        self.sensor = SENSORS[self.habits.downlink]
        self.queue: deque[tuple[int, bytes]] = deque()

    @abstractmethod
    def uplink(self, decoded: Values) -> None: ...

    def wake(self) -> Life:
        if self.working and self.transmit(values := self.measure()):
            self.uplink({self.sensor.keys.get(name, name): value for name, value in values.items()})
            if self.queue:
                self._obey(*self.queue.popleft())
        self.due = self.env.now + self.period * self.crystal
        yield from ()

    def _obey(self, port: int, payload: bytes) -> None:
        self.commands += 1
        match = re.fullmatch(self.sensor.interval, payload, re.DOTALL)
        if match and self.sensor.downlink_port in (None, port) and not self.loses():
            seconds = int.from_bytes(match[1], self.sensor.byte_order)
            self.period = seconds * self.air.speed or self.period


class ThingsStack(_ClassA):
    filters = ("v3/fleet@ttn/devices/+/down/+",)

    def set_up(self) -> None:
        super().set_up()
        self._base = f"v3/fleet@ttn/devices/{self.name}"
        for action in "push", "replace":
            self.air.listen(f"{self._base}/down/{action}", self._enqueue)

    def uplink(self, decoded: Values) -> None:
        time = f"{self.air.timestamp}000000Z"
        ids = {"device_id": self.name, "application_ids": {"application_id": "fleet"}}
        message = {
            "f_port": self.sensor.uplink_port,
            "f_cnt": self.reports,
            "decoded_payload": decoded,
            "received_at": time,
            "last_battery_percentage": {"value": self.battery.percent, "received_at": time},
        }
        head = {"end_device_ids": ids | {"dev_eui": self.eui.upper()}, "received_at": time}
        self.air.publish(f"{self._base}/up", head | {"uplink_message": message})

    def _enqueue(self, topic: str, payload: bytes) -> None:
        with suppress(*_MALFORMED):
            downlinks = [
                (downlink["f_port"], base64.b64decode(downlink["frm_payload"], validate=True))
                for downlink in orjson.loads(payload)["downlinks"]
            ]
            if topic.endswith("replace"):
                self.queue.clear()
            self.queue.extend(downlinks)


class ChirpStack(_ClassA):
    _APPLICATION = "00000000-0000-4000-8000-000000000001"
    filters = (f"application/{_APPLICATION}/device/+/command/down",)

    def set_up(self) -> None:
        super().set_up()
        self._base = f"application/{self._APPLICATION}/device/{self.eui}"
        self._status_due = 0.0
        self.air.listen(f"{self._base}/command/down", self._enqueue)

    def uplink(self, decoded: Values) -> None:
        device = {"applicationId": self._APPLICATION, "deviceName": self.name, "devEui": self.eui}
        head = {"time": f"{self.air.timestamp}+00:00", "deviceInfo": device}
        frame = {"fCnt": self.reports, "fPort": self.sensor.uplink_port, "object": decoded}
        self.air.publish(f"{self._base}/event/up", head | frame)
        if self.env.now >= self._status_due:
            self._status_due = self.env.now + 86400
            known = {"externalPowerSource": False, "batteryLevelUnavailable": False}
            status = {"margin": 10, "batteryLevel": self.battery.percent, **known}
            self.air.publish(f"{self._base}/event/status", head | status)

    def _enqueue(self, _: str, payload: bytes) -> None:
        with suppress(*_MALFORMED):
            item = orjson.loads(payload)
            if item["devEui"] == self.eui:
                self.queue.append((item["fPort"], base64.b64decode(item["data"], validate=True)))
