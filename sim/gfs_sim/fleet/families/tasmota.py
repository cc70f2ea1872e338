"""Tasmota, after tasmota.github.io/docs/DeepSleep and its driver, xdrv_29_deepsleep.ino.

`DeepSleepTime N` is no nap of N seconds: the device next wakes at a multiple of N on its clock,
plus 5% of N, and every N from there. It learns its timer's drift, and forgets it at each command.
"""

from gfs_sim.fleet.battery import WIFI_LISTENING, wifi_sleeping
from gfs_sim.fleet.device import Device, Life

SHORTEST_SLEEP = 11
_BOOT_SECONDS = 14  # from waking to the telemetry
_COUNTDOWN_SECONDS = 3  # from the telemetry, or from a DeepSleepTime, to sleep
_LEAST_NAP_SECONDS = 5
_TELE_PERIODS = (10, 3600)
_USUAL_TELE_PERIOD = 300
_SLEEPING = wifi_sleeping(_BOOT_SECONDS + _COUNTDOWN_SECONDS)


class Tasmota(Device):
    """It starts awake if it is to be told `now` or an `interval`, and else in deep sleep."""

    filters = ("cmnd/+/+",)
    power = WIFI_LISTENING

    def set_up(self) -> None:
        self._connected = False
        self._sleep = 0.0  # DeepSleepTime, and the wake that it aims at, on the device's clock
        self._wake_at: float | None = None
        if self.habits.control in ("ahead", "none"):
            self._set_sleep(self.period / self.air.speed)
        self._topics = [f"cmnd/{self.name}/{name}" for name in ("TelePeriod", "DeepSleepTime")]
        self.air.looked_up.update(self._topics)
        for topic in self._topics:
            self.air.listen(topic, self._hear)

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

    def _report(self) -> Life:
        hurried = False
        if not self._connected:
            for topic in filter(self.air.retained.__contains__, self._topics):
                self._obey(topic, self.air.retained[topic])
            # The countdown is shorter than the 5 s from connecting to the first telemetry.
            hurried = bool(self._sleep) and self._topics[1] in self.air.retained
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
            state = {"SleepMode": "Dynamic", "BatteryPercentage": self.battery.percent}
            sensor = {name[0].upper() + name[1:]: value for name, value in values.items()}
            self.air.publish(f"tele/{self.name}/STATE", head | state)
            self.air.publish(f"tele/{self.name}/SENSOR", head | {"SHT3X": sensor, "TempUnit": "C"})
        if self._sleep:
            yield self.wait(self.air.window(_COUNTDOWN_SECONDS))

    def _fall_asleep(self, clock: float) -> None:
        wake_at, timer = (self._wake_at or 0) + self._sleep, self.crystal
        if self._wake_at is None:
            timer = self.timer
        earliest = clock + _LEAST_NAP_SECONDS / self.air.speed
        if wake_at <= earliest:
            wake_at += ((earliest - wake_at) // self._sleep + 1.05) * self._sleep
        self._wake_at = wake_at
        woken = clock + (wake_at - clock) * timer
        self.due = (woken - self.air.epoch) * self.air.speed + _BOOT_SECONDS

    def _hear(self, topic: str, payload: bytes) -> None:
        if self._connected and not (self._sleep and self.loses()) and self._obey(topic, payload):
            self.rouse(self.env.now)  # a new TelePeriod brings telemetry at once

    def _obey(self, topic: str, payload: bytes) -> bool:
        if not payload.isdigit():
            return False
        number = int(payload)
        if topic.endswith("DeepSleepTime"):
            if 0 < number < SHORTEST_SLEEP:
                return False
            self._set_sleep(number)
        elif number > _TELE_PERIODS[1]:
            return False
        else:
            seconds = (
                _USUAL_TELE_PERIOD if number == 1 else number and max(number, _TELE_PERIODS[0])
            )
            self.period = seconds * self.air.speed
        self.commands += 1
        return True

    def _set_sleep(self, seconds: float) -> None:
        self._sleep, self._wake_at = seconds, None
        self.period = self.period or self.own_period
        self.battery.switch_to(_SLEEPING if seconds else WIFI_LISTENING)
