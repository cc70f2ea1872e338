"""The families of `gfs_sim.fleet`, and variants that do more of what real devices do."""

from typing import Any

from gfs_sim.fleet.device import Device, Life, Values
from gfs_sim.fleet.families import PRESETS
from gfs_sim.fleet.families.own import Sleeper
from gfs_sim.fleet.families.tasmota import Tasmota
from gfs_sim.fleet.families.zigbee import Zigbee

_FAILED_PINGS = 3


class Connected(Sleeper):
    """It stays connected, and follows both `command` and `threshold`. `offline` is its will."""

    def set_up(self) -> None:
        super().set_up()
        self._is_online = False
        self._is_sampling = True
        self.air.listen(self.topic("command"), self._obey)

    @property
    def settings(self) -> dict[str, object]:
        return super().settings | {"sampling": self._is_sampling}

    def wake(self) -> Life:
        self.due = self.env.now + self.air.step * self.crystal
        if self._is_online != self.working:
            self._is_online = self.working
            self.announce(self._is_online)
        if self._is_online and self._is_sampling:
            values = self.measure()
            if self.is_news(values, self.crystal):
                if self.transmit(values):
                    self.report(values)
                self._take_thresholds()
        yield from ()

    def _obey(self, _: str, payload: bytes) -> None:
        was_sampling = self._is_sampling
        self._is_sampling = payload != b"sleep"
        if self._is_sampling and not was_sampling:
            self.rouse(self.env.now + self._rng.uniform(0, self.air.step / 2))


class Follower(Sleeper):
    """It follows whichever instruction it finds, as deploy/esphome/sensor.yaml does."""

    def announce(self, online: bool) -> None:
        state = "online" if online else "sleeping"
        self.air.publish(self.topic("availability"), state, retain=True)

    def set_up(self) -> None:
        super().set_up()
        self.control = "any"

    def take_orders(self) -> Life:
        self._take_thresholds()
        if not self.thresholds:
            self.period = self._seconds(self._retained("interval")) or self.own_period
        self.due = self.env.now + self.nap * self.timer
        yield from self.listen()


class WatchedZigbee(Zigbee):
    """Zigbee2MQTT's `availability` is on, and the device is one that it pings."""

    def set_up(self) -> None:
        super().set_up()
        self._failed_pings = _FAILED_PINGS

    def wake(self) -> Life:
        if self.working and self.air.reachable:
            if self._failed_pings >= _FAILED_PINGS:
                self._announce("online")
            self._failed_pings = 0
        elif not self.working:
            self._failed_pings += 1
            if self._failed_pings == _FAILED_PINGS:
                self._announce("offline")
        yield from super().wake()

    def _announce(self, state: str) -> None:
        self.air.publish(f"zigbee2mqtt/{self.name}/availability", {"state": state}, retain=True)


class FahrenheitTasmota(Tasmota):
    def telemetry(self, values: Values) -> tuple[dict[str, Any], dict[str, Any]]:
        fahrenheit = round(32 + 1.8 * values["temperature"], 3)
        state, sensor = super().telemetry(values | {"temperature": fahrenheit})
        return state, sensor | {"TempUnit": "F"}


FAMILIES: dict[str, type[Device]] = {"connected": Connected, "sleeper": Follower, **PRESETS}
