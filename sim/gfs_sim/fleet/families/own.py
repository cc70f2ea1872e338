"""Wi-Fi devices with firmware written for the daemon's own topics."""

import re
from contextlib import suppress
from urllib.parse import quote

import orjson

from gfs_sim.fleet.battery import WIFI_LISTENING, wifi_sleeping
from gfs_sim.fleet.device import Device, Life, Values

_LISTENING_SECONDS = 2
AWAKE_SECONDS = 3
_MALFORMED = (ValueError, LookupError, TypeError)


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
            self.air.report(self.topic(leaf), value, [name])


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

    filters = tuple(
        f"{{root}}/nodes/+/{leaf}"
        for leaf in ("command", "schedule", "interval", "threshold", "threshold/+")
    )
    power = wifi_sleeping(AWAKE_SECONDS)

    def set_up(self) -> None:
        self.control = self.habits.control
        self._orders: dict[str, bytes] = {}
        self._listening = False
        self._threshold_leaves = {name: f"threshold/{level(name)}" for name in self.air.quantities}
        leaves = "command", "interval", "threshold", *self._threshold_leaves.values()
        self.air.looked_up.update(map(self.topic, leaves))
        self.air.listen(self.topic("schedule"), self._hear_schedule)

    def wake(self) -> Life:
        now = self.env.now
        self.due = now + self.nap * self.timer
        if not self.working:
            return
        resting = self.control == "now" and self._retained("command") == b"sleep"
        values = {} if resting else self.measure()
        if resting:
            self.due = now + (self.habits.slow or 1) * self.air.step * self.timer
        elif not self.is_news(values, self.timer):
            return
        if not self.transmit(values):
            return
        self.announce(True)
        self.report(values)
        yield from self.take_orders()
        self.announce(False)

    def take_orders(self) -> Life:
        """Just after a report, while it is still connected."""
        if self.control == "ahead":
            yield from self.listen()
            return
        if self.control == "interval":
            self.period = self._seconds(self._retained("interval")) or self.own_period
        elif self.control == "change":
            self._take_thresholds()
        else:
            return
        self.due = self.env.now + self.nap * self.timer

    def listen(self) -> Life:
        self._listening = True
        yield self.wait(self.air.window(_LISTENING_SECONDS))
        self._listening = False

    def _take_thresholds(self) -> None:
        self.thresholds = dict(self.own_thresholds)
        self.limits = {}
        heartbeats = []
        for place, (name, leaf) in enumerate(self._threshold_leaves.items()):
            payload = self._retained(leaf) or (b"" if place else self._retained("threshold"))
            with suppress(*_MALFORMED):
                orders = orjson.loads(payload)
                heartbeats.append(self._seconds(payload) or float(orders["ticks"]) * self.air.step)
                self.thresholds[name] = float(orders["change"])
                self.limits[name] = [float(limit) for limit in orders.get("limits", ())]
        self.period = max(min(heartbeats, default=self.own_period), self.air.step)

    def _retained(self, leaf: str) -> bytes:
        orders = self.air.retained.get(self.topic(leaf), b"")
        self.commands += orders != self._orders.get(leaf, b"")
        self._orders[leaf] = orders
        return orders

    def _hear_schedule(self, _: str, payload: bytes) -> None:
        if self._listening and not self.loses() and (seconds := self._seconds(payload)):
            self.commands += 1
            self.rouse(self._sent_at + seconds * self.timer)

    def _seconds(self, payload: bytes) -> float | None:
        with suppress(*_MALFORMED):
            if (seconds := float(orjson.loads(payload)["seconds"])) > 0:
                return seconds * self.air.speed
        return None


class Esphome(Sleeper):
    """On ESPHome's usual topics, with an automation that follows a `schedule` or a `threshold`."""

    def set_up(self) -> None:
        super().set_up()
        self.control = "change" if self.control == "change" else "ahead"

    def announce(self, online: bool) -> None:
        self.air.publish(f"{self.name}/status", "online" if online else "offline", retain=True)

    def report(self, values: Values) -> None:
        base = f"{self.name}/sensor"
        self.air.publish(f"{base}/battery_level/state", self.battery.percent, retain=True)
        for name, value in values.items():
            self.air.report(f"{base}/{name}/state", value, [name], retain=True)
