"""What a device draws, and what is left. docs/simulator.md gives the source of each current."""

import math
from dataclasses import dataclass

import simpy

SENSOR_ALONE = 1.5 * 0.0125
_WIFI_MEASURING = 19  # the board boots with its radio off


@dataclass(frozen=True)
class Power:
    """Currents are in mA, and charges in mA·s."""

    capacity: float
    resting: float
    sending: float  # a report, with the waking, connecting and listening around it
    measuring: float = SENSOR_ALONE


_WIFI_AWAKE = 70
WIFI_LISTENING = Power(2500 * 3600, resting=2, sending=_WIFI_AWAKE * 0.1)
MAINS = Power(math.inf, resting=0, sending=0)
ZIGBEE = Power(220 * 3600, resting=0.001 + 7 * 0.005 / 7, sending=7 * 0.02)  # it polls every 7 s
LORAWAN = Power(
    2400 * 3600,
    resting=0.0016,
    sending=38.9 * 0.2 + 14.2 * 0.1,
    measuring=SENSOR_ALONE + 5 * 0.0125,  # the processor is awake meanwhile
)


def wifi_sleeping(awake_seconds: float, measuring: float = _WIFI_MEASURING) -> Power:
    return Power(WIFI_LISTENING.capacity, 0.02, _WIFI_AWAKE * awake_seconds, measuring)


class Battery:
    """Full at time 0. It knows neither self-discharge nor cold."""

    def __init__(self, env: simpy.Environment, power: Power) -> None:
        self.power = power
        self._env = env
        self._spent = self._rested_until = 0.0

    @property
    def used(self) -> float:
        """The share of its capacity."""
        rest = self.power.resting * (self._env.now - self._rested_until)
        return (self._spent + rest) / self.power.capacity

    @property
    def percent(self) -> int:
        return max(0, round(100 * (1 - self.used)))

    def spend(self, charge: float) -> None:
        self._spent += charge

    def switch_to(self, power: Power) -> None:
        self._spent += self.power.resting * (self._env.now - self._rested_until)
        self.power, self._rested_until = power, self._env.now
