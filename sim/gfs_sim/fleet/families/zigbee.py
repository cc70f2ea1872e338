"""A sleepy Zigbee sensor behind Zigbee2MQTT, which reports each attribute by a rule of its own."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import orjson

from gfs_sim.fleet.battery import ZIGBEE
from gfs_sim.fleet.device import Device, Life

_BRIDGE = "zigbee2mqtt/bridge"
_REQUESTS = tuple(
    f"{_BRIDGE}/request/device/{name}" for name in ("reporting/configure", "configure_reporting")
)
# A cluster's quantity, and how many of its units make one of that.
_CLUSTERS = {
    "msTemperatureMeasurement": ("temperature", 100),
    "msRelativeHumidity": ("humidity", 100),
    "msPressureMeasurement": ("pressure", 10),
    "msCO2": ("co2", 1e-6),
}
_NEVER = 65535
_EXCHANGES = 2  # a request is a bind, and then the configuration


@dataclass
class _Attribute:
    least: float
    most: float
    change: float
    value: float = math.inf
    sent_at: float = -math.inf


class Zigbee(Device):
    filters = _REQUESTS
    power = ZIGBEE
    usual_threshold = 1.0
    last_seen = False  # the bridge's option of that name

    def set_up(self) -> None:
        self._attributes = self._as_made()
        self._noted = self._as_made()  # the bridge lists what it has sent, and not what is in force
        self._seen = ""
        self._paired: Sequence[Self] = ()
        for topic in _REQUESTS:
            self.air.listen(topic, self._configure)

    @classmethod
    def start(cls, devices: Sequence[Self]) -> None:
        for device in devices:
            device._paired = devices
        devices[0].air.publish(f"{_BRIDGE}/state", {"state": "online"}, retain=True)
        devices[0]._list_devices()

    @property
    def settings(self) -> dict[str, object]:
        return {name: (it.least, it.most, it.change) for name, it in self._attributes.items()}

    def threshold_of(self, name: str) -> float:
        return max(self._attributes[name].change, self.least_threshold)

    def reboot(self) -> None:
        """It joins again, with the settings that it was made with."""
        self._attributes = self._as_made()
        if self.working and not self.loses():
            data = {"friendly_name": self.name, "ieee_address": self._address}
            self.air.publish(f"{_BRIDGE}/event", {"type": "device_announce", "data": data})
        super().reboot()

    def publish_state(self) -> None:
        """The bridge's whole cache, which it sends with every report and when it starts."""
        if self.delivered:
            state = {"battery": self.battery.percent, "linkquality": 120, **self.delivered}
            stamp = {"last_seen": self._seen} if self.last_seen else {}
            self.air.report(f"zigbee2mqtt/{self.name}", state | stamp, self.delivered)

    def wake(self) -> Life:
        now = self.env.now
        self.due = now + self.air.step * self.crystal
        for name, value in (self.measure() if self.working else {}).items():
            attribute = self._attributes[name]
            waited = (now - attribute.sent_at) / self.crystal + 1e-3
            has_moved = abs(value - attribute.value) >= self.threshold_of(name)
            if (has_moved and waited >= attribute.least) or waited >= attribute.most:
                attribute.value, attribute.sent_at = value, now
                if self.transmit({name: value}):
                    self._seen = f"{self.air.timestamp}Z"
                    self.publish_state()
            self.due = min(self.due, attribute.sent_at + attribute.most * self.crystal)
        yield from ()

    @property
    def _address(self) -> str:
        return f"0x{self._node + 1:016x}"

    def _as_made(self) -> dict[str, _Attribute]:
        return {
            name: _Attribute(10, self.period, change) for name, change in self.thresholds.items()
        }

    def _list_devices(self) -> None:
        devices = [device._description() for device in self._paired]
        self.air.publish(f"{_BRIDGE}/devices", devices, retain=True)

    def _description(self) -> dict[str, Any]:
        def seconds(interval: float) -> int:
            return _NEVER if math.isinf(interval) else round(interval / self.air.speed)

        reportings = [
            {
                "cluster": cluster,
                "attribute": "measuredValue",
                "minimum_report_interval": seconds(attribute.least),
                "maximum_report_interval": seconds(attribute.most),
                "reportable_change": round(attribute.change * units),
            }
            for cluster, (name, units) in _CLUSTERS.items()
            if (attribute := self._noted.get(name))
        ]
        clusters = {"input": [reporting["cluster"] for reporting in reportings], "output": []}
        return {
            "friendly_name": self.name,
            "ieee_address": self._address,
            "type": "EndDevice",
            "power_source": "Battery",
            "endpoints": {"1": {"clusters": clusters, "configured_reportings": reportings}},
        }

    def _configure(self, topic: str, payload: bytes) -> None:
        """The device hears a request when it next polls its parent, within seconds, or never."""
        with suppress(ValueError, AttributeError):
            request = orjson.loads(payload)
            if request.get("id") == self.name:
                self.commands += 1
                self.battery.spend(_EXCHANGES * self.battery.power.sending)
                echo = {key: request.pop(key) for key in ("transaction",) if key in request}
                answer = {"data": request, "status": "ok"}
                if error := self._apply(request):
                    answer = {"data": {}, "status": "error", "error": error}
                else:
                    self._list_devices()
                self.air.publish(topic.replace("request", "response"), answer | echo)

    def _apply(self, request: dict[str, Any]) -> str | None:
        try:
            name, units = _CLUSTERS[request["cluster"]]
            attribute = self._attributes[name]
            change = math.trunc(request["reportable_change"]) / units
            least, most = (request[f"{end}imum_report_interval"] for end in ("min", "max"))
            whole = type(least) is type(most) is int
            if not (whole and 0 <= least <= most <= _NEVER):
                return "Invalid payload"
            if request["attribute"] != "measuredValue":
                return "Status 'UNSUPPORTED_ATTRIBUTE'"
        except (LookupError, TypeError):
            return "Invalid payload"
        if not self.working or self.loses():
            return "Timeout"
        speed = self.air.speed
        attribute.least = math.inf if most == _NEVER else least * speed
        attribute.most = math.inf if most in (0, _NEVER) else most * speed
        attribute.change = change
        self._noted[name] = replace(attribute)
        return None
