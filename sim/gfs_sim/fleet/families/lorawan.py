"""LoRaWAN sensors of class A, behind The Things Stack or ChirpStack.

The server queues downlinks, and hands over one after each uplink that it hears. The keys are those
of each sensor's decoder in The Things Network's device repository. Raw payloads are left out.

None of these makes documents a threshold. So under `change` the sensor stands for firmware of one's
own, with an encoder on the server for the object `{"change": 0.4, "seconds": 14400}`.
"""

import base64
import hashlib
import re
from abc import abstractmethod
from collections import deque
from contextlib import suppress
from typing import Any, Literal, NamedTuple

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
        self.queue: deque[tuple[int, Any]] = deque()

    @abstractmethod
    def uplink(self, decoded: Values) -> None: ...

    def wake(self) -> Life:
        values = self.measure() if self.working else {}
        if values and self.is_news(values, self.crystal) and self.transmit(values):
            self.uplink({self.sensor.keys.get(name, name): value for name, value in values.items()})
            if self.queue:
                self._obey(*self.queue.popleft())
        self.due = self.env.now + self.nap * self.crystal
        yield from ()

    def _obey(self, port: int, payload: Any) -> None:
        """`payload` is bytes, or the object that was given to the encoder."""
        self.commands += 1
        if not isinstance(payload, bytes):
            if self.habits.control == "change" and not self.loses():
                self._take_thresholds(payload)
            return
        match = re.fullmatch(self.sensor.interval, payload, re.DOTALL)
        if match and self.sensor.downlink_port in (None, port) and not self.loses():
            seconds = int.from_bytes(match[1], self.sensor.byte_order)
            self.period = seconds * self.air.speed or self.period

    def _take_thresholds(self, orders: Any) -> None:
        """With no `quantity` it is for the first, and with no `change` there is none."""
        with suppress(*_MALFORMED, AttributeError):
            name = orders.get("quantity", self.air.quantities[0])
            self.period = max(float(orders["seconds"]) * self.air.speed, self.air.step)
            self.thresholds.pop(name, None)
            if change := float(orders.get("change") or 0):
                self.thresholds[name] = change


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
        self.air.report(f"{self._base}/up", head | {"uplink_message": message}, self.sent)

    def _enqueue(self, topic: str, payload: bytes) -> None:
        with suppress(*_MALFORMED):
            downlinks = [
                (downlink["f_port"], _content(downlink, "decoded_payload", "frm_payload"))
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
        self.air.report(f"{self._base}/event/up", head | frame, self.sent)
        if self.env.now >= self._status_due:
            self._status_due = self.env.now + 86400
            known = {"externalPowerSource": False, "batteryLevelUnavailable": False}
            status = {"margin": 10, "batteryLevel": self.battery.percent, **known}
            self.air.publish(f"{self._base}/event/status", head | status)

    def _enqueue(self, _: str, payload: bytes) -> None:
        with suppress(*_MALFORMED):
            item = orjson.loads(payload)
            if item["devEui"] == self.eui:
                self.queue.append((item["fPort"], _content(item, "object", "data")))


def _content(downlink: Any, object_key: str, bytes_key: str) -> Any:
    if object_key in downlink:
        return downlink[object_key]
    return base64.b64decode(downlink[bytes_key], validate=True)
