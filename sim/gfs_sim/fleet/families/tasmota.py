"""Tasmota, after tasmota.github.io/docs/DeepSleep and its driver, xdrv_29_deepsleep.ino.

`DeepSleepTime N` is no nap of N seconds: the device next wakes at a multiple of N on its clock,
plus 5% of N, and every N from there. It learns its timer's drift, and forgets it at each command.
A changed setting is saved to flash. The discovery message is after xdrv_12_discovery.ino.
"""

import hashlib
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

from gfs_sim.fleet.battery import MAINS, WIFI_LISTENING, wifi_sleeping
from gfs_sim.fleet.device import Device, Life, Values

SHORTEST_SLEEP = 11
_BOOT_SECONDS = 14  # from waking to the telemetry
_COUNTDOWN_SECONDS = 3  # from the telemetry, or from a DeepSleepTime, to sleep
_LEAST_NAP_SECONDS = 5
_BACKLOG_PAUSE = 0.2  # seconds between a backlog's commands
_COMMANDS = ("TelePeriod", "DeepSleepTime", "Backlog", "Status")
_TELE_PERIODS = (10, 3600)
_USUAL_TELE_PERIOD = 300
_SLEEPING = wifi_sleeping(_BOOT_SECONDS + _COUNTDOWN_SECONDS)


class Tasmota(Device):
    """A battery board. It starts awake for `now` and `interval`, and else in deep sleep."""

    filters = ("cmnd/+/+",)
    power = WIFI_LISTENING
    relays: ClassVar[int] = 0

    def set_up(self) -> None:
        self._connected = False
        self._sleep = 0.0  # DeepSleepTime, and the wake that it aims at, on the device's clock
        self._wake_at: float | None = None
        self._backlog: list[str] = []
        if self.habits.control in ("ahead", "none") and self.power is not MAINS:
            self._set_sleep(self.period / self.air.speed)
        self._topics = [f"cmnd/{self.name}/{name}" for name in _COMMANDS]
        self.air.looked_up.update(self._topics)
        for topic in self._topics:
            self.air.listen(topic, self._hear)

    @classmethod
    def start(cls, devices: Sequence[Self]) -> None:
        for device in devices:
            device._describe()

    @property
    def sleep_seconds(self) -> float:
        """Its DeepSleepTime."""
        return self._sleep

    @property
    def settings(self) -> dict[str, object]:
        return {"TelePeriod": self.period, "DeepSleepTime": self._sleep}

    def wake(self) -> Life:
        clock = self.air.clock
        self.due = self.env.now + (self.period or self.air.step) * self.crystal
        if self.working:
            yield from self._report()
        if self._connected and (self._sleep or not self.working):
            self._connected = False
            self.air.publish(f"tele/{self.name}/LWT", "Offline", retain=True)
        if self._sleep:
            self._fall_asleep(clock + _COUNTDOWN_SECONDS / self.air.speed)

    def telemetry(self, values: Values) -> tuple[dict[str, Any], dict[str, Any]]:
        """What `STATE` and `SENSOR` hold, beside the time."""
        state: dict[str, Any] = {"SleepMode": "Dynamic"}
        if self.power is not MAINS:
            state["BatteryPercentage"] = self.battery.percent
        sensor = {name[0].upper() + name[1:]: value for name, value in values.items()}
        return state, {"SHT3X": sensor, "TempUnit": "C"}

    def _report(self) -> Life:
        hurried = False
        if not self._connected:
            for topic in filter(self.air.retained.__contains__, self._topics):
                self._obey(topic, self.air.retained[topic])
            # The countdown is shorter than the 5 s from connecting to the first telemetry.
            hurried = bool(self._sleep) and self._topics[1] in self.air.retained
            if hurried:
                self.harm = "a retained DeepSleepTime put it back to sleep before it could report"
        values = self.measure() if self.period and not hurried else {}
        if self._connected and not values:
            return
        if not self.transmit(values):
            return
        if not self._connected:
            self._connected = True
            self.air.publish(f"tele/{self.name}/LWT", "Online", retain=True)
        if values:
            head = {"Time": self.air.timestamp[: 19 if self.air.speed == 1 else None]}
            state, sensor = self.telemetry(values)
            self.air.publish(f"tele/{self.name}/STATE", head | state)
            self.air.report(f"tele/{self.name}/SENSOR", head | sensor, values)
        if self._sleep:
            yield self.wait(self.air.window(_COUNTDOWN_SECONDS))

    def _describe(self) -> None:
        mac = hashlib.sha256(self.name.encode()).hexdigest()[:12].upper()
        config = {
            "dn": self.name,
            "mac": mac,
            "ofln": "Offline",
            "onln": "Online",
            "t": self.name,
            "ft": "%prefix%/%topic%/",
            "tp": ["cmnd", "stat", "tele"],
            "rl": [1] * self.relays + [0] * (8 - self.relays),
            "bat": int(self.power is not MAINS),
            "dslp": int(self._sleep > 0),
            "ver": 1,
        }
        self.air.publish(f"tasmota/discovery/{mac}/config", config, retain=True)

    def _fall_asleep(self, clock: float) -> None:
        wake_at, timer = (self._wake_at or 0) + self._sleep, self.crystal
        if self._wake_at is None:
            timer = self.timer
        earliest = clock + _LEAST_NAP_SECONDS / self.air.speed
        if wake_at <= earliest:
            wake_at += ((earliest - wake_at) // self._sleep + 1.05) * self._sleep
        self._wake_at = wake_at
        self._backlog = []
        woken = clock + (wake_at - clock) * timer
        self.due = (woken - self.air.epoch) * self.air.speed + _BOOT_SECONDS

    def _hear(self, topic: str, payload: bytes) -> None:
        if self._connected and not (self._sleep and self.loses()) and self._obey(topic, payload):
            self.rouse(self.env.now)  # a new TelePeriod brings telemetry at once

    def _obey(self, topic: str, payload: bytes) -> bool:
        """Whether a setting was taken. A command with no value asks for the present one."""
        command = topic.rpartition("/")[2]
        tele_period = round(self.period / self.air.speed)
        if command == "Backlog":
            self._backlog = payload.decode(errors="replace").split(";") if payload else []
            self.env.process(self._work_off(self._backlog))
        elif command == "Status" and payload == b"3":
            status = {"StatusLOG": {"TelePeriod": tele_period}}
            self.air.publish(f"stat/{self.name}/STATUS3", status)
        elif command in _COMMANDS[:2] and not payload:
            value = tele_period if command == "TelePeriod" else round(self._sleep)
            self.air.publish(f"stat/{self.name}/RESULT", {command: value})
        elif command in _COMMANDS[:2] and payload.isdigit():
            return self._set(command, int(payload))
        return False

    def _set(self, command: str, number: int) -> bool:
        before = self._sleep, self.period
        if command == "DeepSleepTime":
            if 0 < number < SHORTEST_SLEEP:
                return False
            self._set_sleep(number)
            if bool(number) != bool(before[0]):
                self._describe()
        elif number > _TELE_PERIODS[1]:
            return False
        else:
            seconds = (
                _USUAL_TELE_PERIOD if number == 1 else number and max(number, _TELE_PERIODS[0])
            )
            self.period = seconds * self.air.speed
        self.commands += 1
        self.flash_writes += (self._sleep, self.period) != before
        return True

    def _set_sleep(self, seconds: float) -> None:
        self._sleep = seconds
        self._wake_at = None
        self.period = self.period or self.own_period
        if self.power is not MAINS:
            self.battery.switch_to(_SLEEPING if seconds else WIFI_LISTENING)

    def _work_off(self, backlog: list[str]) -> Life:
        """Deep sleep or another backlog ends it. A countdown to sleep leaves it time to finish."""
        settings_changed = False
        for line in backlog:
            command, _, argument = line.strip().partition(" ")
            is_delay = command == "Delay" and argument.isdigit()
            yield self.env.timeout(int(argument) / 10 if is_delay else _BACKLOG_PAUSE)
            if backlog is not self._backlog:
                return
            if command == "Publish2":
                topic, _, content = argument.partition(" ")
                self.air.publish(topic, content, retain=True)
                self.air.retained.pop(topic, None)  # the broker tells us if it holds anything
            elif command != "Backlog":
                settings_changed |= self._obey(command, argument.encode())
        if settings_changed:
            self.rouse(self.env.now)


class MainsPlug(Tasmota):
    """It powers a freezer, and has a probe on it. In deep sleep its relay drops out."""

    power = MAINS
    relays = 1

    def telemetry(self, values: Values) -> tuple[dict[str, Any], dict[str, Any]]:
        state, sensor = super().telemetry(values)
        energy = {"Total": round(self.env.now / 45_000, 3), "Power": 80, "Voltage": 230}
        return state | {"POWER": "ON"}, sensor | {"ENERGY": energy}

    def _fall_asleep(self, clock: float) -> None:
        self.harm = "this mains plug was put into deep sleep, which switched off what it powers"
        super()._fall_asleep(clock)


class UnwiredBoard(Tasmota):
    """An ESP8266 on a USB supply, without the wire from GPIO16 to reset that ends a deep sleep."""

    power = MAINS

    def _fall_asleep(self, clock: float) -> None:
        self.harm = "this board cannot wake, and was put into deep sleep for good"
        self.due = math.inf
