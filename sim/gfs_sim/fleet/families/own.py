"""Wi-Fi devices with firmware written for the daemon's own topics."""

import re
from contextlib import suppress
from urllib.parse import quote

import orjson

from gfs_sim.fleet.battery import WIFI_LISTENING, wifi_sleeping
from gfs_sim.fleet.device import Device, Life, Values, changed

_LISTENING_SECONDS = 2
_AWAKE_SECONDS = 3


def level(name: str) -> str:
    return re.sub(r"[%/+#\x00-\x1f\x7f-\x9f]", lambda match: quote(match[0], safe=""), name)


def root(network: str) -> str:
    return f"gfs/{level(network)}"


class _Own(Device):
    _percent_sent: int | None = None

    def topic(self, leaf: str) -> str:
        return f"{root(self.air.network)}/nodes/{level(self.name)}/{leaf}"

    def announce(self, online: bool) -> None:
        self.air.publish(self.topic("availability"), "online" if online else "offline", retain=True)

    def report(self, values: Values) -> None:
        if self._percent_sent != self.battery.percent:
            self._percent_sent = self.battery.percent
            self.air.publish(self.topic("battery"), self._percent_sent)
        for name, value in values.items():
            leaf = "reading" if len(self.air.quantities) == 1 else f"reading/{level(name)}"
            self.air.publish(self.topic(leaf), value)


class Listener(_Own):
    """Stays connected, and reports at its period unless it is told to sleep."""

    filters = ("{root}/nodes/+/command",)
    power = WIFI_LISTENING

    def set_up(self) -> None:
        self._online: bool | None = None
        self._sampling = True
        self._delay = self.due % self.air.step / 2
        self.air.listen(self.topic("command"), self._obey)

    def wake(self) -> Life:
        self.due = self.env.now + self.period * self.crystal
        if self._online != self.working:
            self._online = self.working
            self.announce(self._online)
        if self._online and self._sampling and self.transmit(values := self.measure()):
            self.report(values)
        yield from ()

    def _obey(self, _: str, payload: bytes) -> None:
        self.commands += 1
        was_sampling, self._sampling = self._sampling, payload != b"sleep"
        if self._sampling and not was_sampling:
            self.rouse(self.env.now + self._delay)


class Sleeper(_Own):
    """Wakes, connects, reports and sleeps deeply, deaf to all but what the broker retains."""

    filters = tuple(f"{{root}}/nodes/+/{leaf}" for leaf in ("command", "schedule", "interval"))
    power = wifi_sleeping(_AWAKE_SECONDS)

    def set_up(self) -> None:
        self.control = self.habits.control
        self._sent: Values = {}
        self._sent_at = 0.0
        self._orders = b""
        self._listening = False
        self.air.looked_up.update(map(self.topic, ("command", "interval")))
        self.air.listen(self.topic("schedule"), self._hear_schedule)

    def wake(self) -> Life:
        now, step = self.env.now, self.air.step
        self.due = now + (self.period if self.threshold is None else step) * self.timer
        if not self.working:
            return
        resting = self.control == "now" and self._retained("command") == b"sleep"
        values = {} if resting else self.measure()
        if resting:
            self.due = now + (self.habits.slow or 1) * step * self.timer
        elif self.threshold is not None and not self._is_news(values, self.threshold):
            return
        self._sent, self._sent_at = values, now
        if not self.transmit(values):
            return
        self.announce(True)
        self.report(values)
        if self.control == "interval":
            self.period = self._seconds(self._retained("interval")) or self.own_period
            self.due = now + (self.period if self.threshold is None else step) * self.timer
        elif self.control == "ahead":
            self._listening = True
            yield self.wait(self.air.window(_LISTENING_SECONDS))
            self._listening = False
        self.announce(False)

    def _is_news(self, values: Values, threshold: float) -> bool:
        overdue = (self.env.now - self._sent_at) / self.timer > self.period - self.air.step / 2
        return overdue or changed(values, self._sent, threshold)

    def _retained(self, leaf: str) -> bytes:
        orders = self.air.retained.get(self.topic(leaf), b"")
        self.commands += orders != self._orders
        self._orders = orders
        return orders

    def _hear_schedule(self, _: str, payload: bytes) -> None:
        if self._listening and not self.loses() and (seconds := self._seconds(payload)):
            self.commands += 1
            self.rouse(self._sent_at + seconds * self.timer)

    def _seconds(self, payload: bytes) -> float | None:
        with suppress(ValueError, LookupError, TypeError):
            if (seconds := float(orjson.loads(payload)["seconds"])) > 0:
                return seconds * self.air.speed
        return None


class Esphome(Sleeper):
    """On ESPHome's usual topics, with an automation that hands a `schedule` to `deep_sleep`."""

    def set_up(self) -> None:
        super().set_up()
        self.control = "ahead"

    def announce(self, online: bool) -> None:
        self.air.publish(f"{self.name}/status", "online" if online else "offline", retain=True)

    def report(self, values: Values) -> None:
        for name, value in {"battery_level": self.battery.percent, **values}.items():
            self.air.publish(f"{self.name}/sensor/{name}/state", value, retain=True)
