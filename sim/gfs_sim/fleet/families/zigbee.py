"""A sleepy Zigbee sensor behind Zigbee2MQTT, which reports each attribute by a rule of its own."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import orjson

from gfs_sim.fleet.battery import ZIGBEE
from gfs_sim.fleet.device import Device, Life

_REQUEST = "zigbee2mqtt/bridge/request/device/reporting/configure"
_RESPONSE = _REQUEST.replace("request", "response")
# A cluster's quantity, and how many of its units make one of that.
_CLUSTERS = {
    "msTemperatureMeasurement": ("temperature", 100),
    "msRelativeHumidity": ("humidity", 100),
    "msPressureMeasurement": ("pressure", 1),
    "msCO2": ("co2", 1e-6),
}
_NEVER = 65535


@dataclass
class _Attribute:
    least: float
    most: float
    change: float
    value: float = math.inf
    sent_at: float = -math.inf


class Zigbee(Device):
    filters = (_REQUEST,)
    power = ZIGBEE
    usual_threshold = 1.0

    def set_up(self) -> None:
        rule = (10, self.period, self.threshold or 0)
        self._attributes = {name: _Attribute(*rule) for name in self.air.quantities}
        self._starts_the_bridge = not self.air.listeners
        self.air.listen(_REQUEST, self._configure)

    def wake(self) -> Life:
        if self._starts_the_bridge:
            self._starts_the_bridge = False
            self.air.publish("zigbee2mqtt/bridge/state", {"state": "online"}, retain=True)
        now = self.env.now
        self.due = now + self.air.step * self.crystal
        for name, value in (self.measure() if self.working else {}).items():
            attribute = self._attributes[name]
            waited = (now - attribute.sent_at) / self.crystal + 1e-3
            is_news = waited >= attribute.least and abs(value - attribute.value) >= attribute.change
            if is_news or waited >= attribute.most:
                attribute.value, attribute.sent_at = value, now
                if self.transmit({name: value}):
                    # The bridge repeats the other values from its cache.
                    state = {"battery": self.battery.percent, "linkquality": 120, **self.delivered}
                    self.air.publish(f"zigbee2mqtt/{self.name}", state)
            self.due = min(self.due, attribute.sent_at + attribute.most * self.crystal)
        yield from ()

    def _configure(self, _: str, payload: bytes) -> None:
        """The device hears a request when it next polls its parent, within seconds, or never."""
        with suppress(ValueError, AttributeError):
            request = orjson.loads(payload)
            if request.get("id") == self.name:
                self.commands += 1
                echo = {key: request.pop(key) for key in ("transaction",) if key in request}
                answer = {"data": request, "status": "ok"}
                if error := self._apply(request):
                    answer = {"data": {}, "status": "error", "error": error}
                self.air.publish(_RESPONSE, answer | echo)

    def _apply(self, request: dict[str, Any]) -> str | None:
        try:
            name, units = _CLUSTERS[request["cluster"]]
            attribute, change = self._attributes[name], request["reportable_change"] / units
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
        return None
