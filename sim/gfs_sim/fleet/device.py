"""What all devices have: a sensor, a clock of their own, a lossy radio and a battery."""

import math
from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import simpy

from gfs_sim.fleet.air import Air
from gfs_sim.fleet.battery import Battery, Power

Life: TypeAlias = Generator[simpy.Event, Any, None]
Values: TypeAlias = dict[str, float]

_CRYSTAL_DRIFT = 50e-6
_HEARTBEAT = 3600  # of a device that reports on change


@dataclass(frozen=True)
class Habits:
    """How the devices are set up. Where there is None, a family does as it usually does."""

    preset: str | None = None
    control: str = "now"
    periods: tuple[int, int] | None = None  # ticks between a device's own reports: least and most
    threshold: float | None = None  # a change that is reported before the period is over
    slow: int | None = None  # with `now`: ticks between a resting device's looks for its command
    downlink: str = "dragino"
    drift: float = 0.03  # the most that a deep sleep's timer is off
    lost: float = 0.01
    mixed: bool = False  # with Tasmota: the last two devices are ones that deep sleep harms


class Device(ABC):
    """A SimPy process. It wakes when it is `due`, and a family's `wake` does the rest."""

    filters: ClassVar[tuple[str, ...]] = ()  # where commands come; {root} is the network's own
    power: ClassVar[Power]
    usual_period: ClassVar[float] = 0  # seconds; never less than a tick
    usual_threshold: ClassVar[float | None] = None

    def __init__(
        self, air: Air, node: int, name: str, habits: Habits, rng: np.random.Generator
    ) -> None:
        self.air, self.env, self.name, self.habits = air, air.env, name, habits
        self.battery = Battery(air.env, self.power)
        self.stuck = False
        self.least_threshold = 0.0  # it keeps this one, and still confirms a smaller one
        self.measured: Values = {}
        self.sent: Values = {}  # the last values that it sent, whether or not they arrived
        self.reports = self.commands = self.flash_writes = 0
        self.harm: str | None = None  # what the daemon has done to it
        self.delivered: Values = {}  # the last values that reached the broker
        threshold = habits.threshold or self.usual_threshold
        self.own_thresholds: Values = dict.fromkeys(air.quantities, threshold) if threshold else {}
        self.thresholds = dict(self.own_thresholds)
        self.limits: dict[str, list[float]] = {}
        self.own_period = max(air.step, self.usual_period)
        if habits.periods:
            self.own_period = air.step * int(rng.integers(*habits.periods, endpoint=True))
        elif self.thresholds:
            self.own_period = max(self.own_period, _HEARTBEAT)
        self.period = self.own_period
        self.timer = 1 + habits.drift * rng.uniform(-1, 1)
        self.crystal = 1 + _CRYSTAL_DRIFT * rng.uniform(-1, 1)
        self.due = rng.random() * self.nap
        self._node, self._rng = node, rng
        self._sent_at = 0.0
        self._roused = air.env.event()
        self.set_up()
        air.env.process(self._live())

    @classmethod
    def start(cls, devices: Sequence[Self]) -> None:
        """Publish what the broker would hold of these devices before the daemon started."""
        return

    @abstractmethod
    def set_up(self) -> None:
        """Make the family's own state, and listen for commands."""

    @abstractmethod
    def wake(self) -> Life:
        """Do what is due, and say when the next thing is."""

    @property
    def working(self) -> bool:
        """A gap in the recording is an outage."""
        return self.battery.used < 1 and not np.isnan(self.air.truth[:, self._node]).all()

    @property
    def settings(self) -> dict[str, object]:
        """All that a command can change."""
        return {"period": self.period, "thresholds": dict(self.thresholds)}

    def threshold_of(self, name: str) -> float:
        """The change that it reports, or -1 if it reports every measurement."""
        if name not in self.thresholds:
            return -1
        return max(self.thresholds[name], self.least_threshold)

    def reboot(self) -> None:
        """It forgets what it last sent, and wakes at once."""
        self.sent = {}
        self.rouse(self.env.now)

    @property
    def nap(self) -> float:
        """Seconds between wakes. With a threshold it measures in every tick."""
        return self.air.step if self.thresholds else self.period

    def is_news(self, values: Values, clock_rate: float) -> bool:
        """Whether a value has passed its threshold or a limit, or the heartbeat is due."""
        waited = (self.env.now - self._sent_at) / clock_rate
        if not self.thresholds or waited > self.period - self.air.step / 2:
            return True
        return any(
            abs(value - self.sent.get(name, math.inf)) > self.threshold_of(name)
            or any((value < x) != (self.sent[name] < x) for x in self.limits.get(name, ()))
            for name, value in values.items()
        )

    def measure(self) -> Values:
        self.battery.spend(self.battery.power.measuring)
        if not (self.stuck and self.measured):
            values = zip(self.air.quantities, self.air.truth[:, self._node].tolist(), strict=True)
            self.measured = {name: value for name, value in values if not math.isnan(value)}
        return self.measured

    def transmit(self, values: Values) -> bool:
        """Pay for a use of the radio, which may carry no values. False if it is lost."""
        self.battery.spend(self.battery.power.sending)
        self.reports += bool(values)
        self.sent = values
        self._sent_at = self.env.now
        if self.loses():
            return False
        self.delivered |= values
        return True

    def loses(self) -> bool:
        return self._rng.random() < self.habits.lost or not self.air.reachable

    def rouse(self, due: float) -> None:
        """Move the next wake, or end a moment of listening."""
        self.due = due
        if not self._roused.triggered:
            self._roused.succeed()

    def wait(self, until: simpy.Event) -> simpy.Event:
        self._roused = self.env.event()
        return until | self._roused

    def _live(self) -> Life:
        while True:
            alarm = self.env.timeout(max(0, self.due - self.env.now))
            yield self.wait(alarm)
            if not self._roused.triggered:
                yield from self.wake()
