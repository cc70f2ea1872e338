"""A battery Shelly of the second generation, such as the H&T. Only its threshold can be set."""

from contextlib import suppress
from typing import Any

import orjson

from gfs_sim.fleet.battery import SENSOR_ALONE, wifi_sleeping
from gfs_sim.fleet.device import Life, Values
from gfs_sim.fleet.families.own import AWAKE_SECONDS, Sleeper

_KEYS = {"temperature": "tC", "humidity": "rh", "illuminance": "lux"}
# The key of a quantity's threshold, and the least and the most that it takes.
_SETTINGS = {
    "temperature": ("report_thr_C", 0.5, 5),
    "humidity": ("report_thr", 1, 20),
}


class Shelly(Sleeper):
    filters = ("+/rpc",)
    power = wifi_sleeping(AWAKE_SECONDS, SENSOR_ALONE)
    usual_period = 7200
    usual_threshold = 0.5

    def set_up(self) -> None:
        super().set_up()
        self.control = "none"
        self.air.listen(f"{self.name}/rpc", self._call)

    def take_orders(self) -> Life:
        yield from self.listen()

    def announce(self, online: bool) -> None:
        self.air.publish(f"{self.name}/online", online, retain=True)

    def report(self, values: Values) -> None:
        power = {"battery": {"percent": self.battery.percent}, "external": {"present": False}}
        self.air.publish(f"{self.name}/status/devicepower:0", {"id": 0, **power})
        for name, value in values.items():
            status = {"id": 0, _KEYS.get(name, "value"): value}
            if name == "temperature":
                status["tF"] = round(32 + 1.8 * value, 1)
            self.air.report(f"{self.name}/status/{name}:0", status, [name])

    def _call(self, _: str, payload: bytes) -> None:
        """A call is heard only while it is awake."""
        if not self._listening or self.loses():
            return
        with suppress(ValueError, LookupError, TypeError, AttributeError):
            call = orjson.loads(payload)
            reply = {"id": call["id"], "src": self.name, "dst": call["src"], **self._answer(call)}
            self.air.publish(f"{call['src']}/rpc", reply)

    def _answer(self, call: Any) -> dict[str, Any]:
        name, method = call["method"].lower().split(".")
        key, least, most = _SETTINGS[name]
        if method == "getconfig":
            return {"result": {"id": 0, key: self.thresholds[name]}}
        threshold = call["params"]["config"][key]
        self.commands += 1
        if method != "setconfig" or not least <= threshold <= most:
            return {"error": {"code": -103, "message": f"Invalid argument '{key}'"}}
        self.flash_writes += threshold != self.thresholds[name]
        self.thresholds[name] = threshold
        return {"result": {"restart_required": False}}
