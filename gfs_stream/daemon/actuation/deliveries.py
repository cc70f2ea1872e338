"""Whether a device has taken its latest command, and when to send that again.

A command is open until it is taken or has failed. A family that answers says which. For the others,
a device has taken its period once it is seen to keep it, and has failed if it does not for a day.
"""

from dataclasses import dataclass
from typing import Literal

import structlog

from gfs_stream.daemon.ingest.clock import TickClock
from gfs_stream.devices.commands.driver import Driver
from gfs_stream.devices.wire.pattern import Address

_MOST_FAILURES = 4  # in a row; from then on a device is tried once a day
_DAY = 86_400
_REPLY_SECONDS = 120  # Zigbee2MQTT may try a sleeping device for a minute
_GAP_TOLERANCE = 0.15  # of a period; a device's timer is a few percent off

log = structlog.get_logger()


@dataclass
class Delivery:
    """The latest command for one setting of one device. `failures` counts those in a row."""

    device: str
    setting: str
    sent_at: float
    is_undo: bool
    failures: int
    state: Literal["open", "taken", "failed"] = "open"
    ticks_waited: int = 0
    heard_at: float | None = None

    def succeed(self) -> None:
        self.state = "taken"
        self.failures = 0

    def fail(self, reason: str) -> None:
        if self.state == "failed":
            return
        self.state = "failed"
        self.failures += 1
        then = {
            1: "It is tried again when it next reports",
            _MOST_FAILURES: "It is left on its own schedule, and tried again once a day",
        }.get(self.failures)
        if then:
            what = "the command to restore its settings" if self.is_undo else "a command"
            log.warning(f"{self.device!r} did not take {what}: {reason}. {then}", of=self.setting)

    def may_retry(self, now: float) -> bool:
        is_worth_it = self.failures < _MOST_FAILURES or now > self.sent_at + _DAY
        return self.state == "failed" and is_worth_it

    def note_reading(self, now: float, period: int) -> None:
        gap = now - (self.heard_at or now)
        self.heard_at = now
        if abs(gap - period) <= _GAP_TOLERANCE * period:
            self.succeed()
        elif self.state == "open" and now > self.sent_at + max(_DAY, 3 * period):
            self.fail(f"it does not keep its period of {period} s, so it may be another model")


class Deliveries:
    def __init__(self, clock: TickClock) -> None:
        self._clock = clock
        self._latest: dict[Address, dict[str, Delivery]] = {}
        self._awaited: dict[tuple[Address, str], Delivery] = {}

    def at(self, address: Address) -> dict[str, Delivery]:
        """A device's deliveries, by `Driver.key`."""
        return self._latest.get(address, {})

    def begin(self, address: Address, driver: Driver, is_undo: bool = False) -> Delivery:
        last = self.at(address).get(driver.key)
        failures = last.failures if last and last.is_undo == is_undo else 0
        delivery = Delivery(address.id, driver.key, self._clock.now, is_undo, failures)
        self._latest.setdefault(address, {})[driver.key] = delivery
        if driver.acknowledges:
            self._awaited[address, driver.key] = delivery
        return delivery

    def forget(self, address: Address) -> None:
        self._latest.pop(address, None)

    def is_unresponsive(self, address: Address) -> bool:
        return any(one.failures >= _MOST_FAILURES for one in self.at(address).values())

    def expire(self) -> list[Address]:
        """Call it once a tick, to give up on late replies. Returns the devices concerned."""
        self._awaited = {key: one for key, one in self._awaited.items() if one.state == "open"}
        failed = []
        for (address, _), delivery in self._awaited.items():
            delivery.ticks_waited += 1  # an external clock may leap ahead of any reply
            if delivery.ticks_waited > 1 and self._clock.now > delivery.sent_at + _REPLY_SECONDS:
                delivery.fail("there was no reply")
                failed.append(address)
        return failed
