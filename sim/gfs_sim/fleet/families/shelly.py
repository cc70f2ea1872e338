"""A battery Shelly of the second generation, such as the H&T. Nothing can steer it."""

from gfs_sim.fleet.device import Values
from gfs_sim.fleet.families.own import Sleeper

_KEYS = {"temperature": "tC", "humidity": "rh", "illuminance": "lux"}


class Shelly(Sleeper):
    filters = ()
    usual_period = 7200
    usual_threshold = 0.5

    def set_up(self) -> None:
        super().set_up()
        self.control = "none"

    def announce(self, online: bool) -> None:
        self.air.publish(f"{self.name}/online", online, retain=True)

    def report(self, values: Values) -> None:
        power = {"battery": {"percent": self.battery.percent}, "external": {"present": False}}
        self.air.publish(f"{self.name}/status/devicepower:0", {"id": 0, **power})
        for name, value in values.items():
            status = {"id": 0, _KEYS.get(name, "value"): value}
            if name == "temperature":
                status["tF"] = round(32 + 1.8 * value, 1)
            self.air.publish(f"{self.name}/status/{name}:0", status)
