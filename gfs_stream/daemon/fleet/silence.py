"""What a device's silence means: the thresholds and the heartbeat known to be in force on it."""

import math
from collections.abc import Mapping

from gfs_stream.daemon.fleet.description import Description
from gfs_stream.daemon.fleet.device import Told
from gfs_stream.daemon.fleet.units import QuantityUnit
from gfs_stream.devices.driver import Driver, Reporting

_LEAST_DELAY = 120  # seconds; a report may take that long to arrive in any case


def in_force(
    units: Mapping[str, QuantityUnit],
    description: Description,
    control: str,
    device: str,
    told: Told | None,
) -> tuple[dict[str, float], float | None]:
    """The thresholds by quantity, in the network's units, and the heartbeat in seconds.

    Under `change`, no threshold at all means that the device takes up each new one at its next
    report, and an infinite one that nothing is known.
    """
    if control == "change" and _takes_up_thresholds(description):
        return {}, None
    thresholds = dict(description.thresholds)
    heartbeats: list[float] = []
    for quantity, driver in description.drivers.items():
        is_steered = driver.steers and control != "none"
        if is_steered and control != "change":
            # A period is about to take the place of its threshold.
            shortest = driver.nearest(device, Reporting(1)).seconds or 0
            if control == "interval" and shortest > max(driver.shortest, _LEAST_DELAY):
                heartbeats.append(shortest)
            own = driver.in_force(device)
            if control == "interval" and own and not (told and told.by_driver):
                heartbeats.append(own.seconds or 0)  # it is told only after a report
            continue
        if driver.sleeps(device):  # it wakes at its own pace, whatever its threshold
            heartbeats.append(driver.nearest(device, Reporting(None)).seconds or 0)
        if told and driver.key in told.forgotten:
            continue
        reporting = driver.in_force(device) or _confirmed(driver, device, told)
        if reporting is None or reporting.change is None:
            if is_steered and driver.table.own_interval:  # until it has taken up our heartbeat
                heartbeats.append(driver.table.own_interval)
            continue
        if is_steered or quantity not in thresholds:
            thresholds[quantity] = reporting.change * units[quantity].scale_of(driver)
            heartbeats.append(reporting.seconds or math.inf)
    if control == "change":
        # A request may have arrived though its answer has not, so the wider of the two counts.
        for quantity, driver in description.drivers.items():
            if told and quantity in thresholds and driver.key in told.changes:
                asked = told.changes[driver.key] * units[quantity].scale_of(driver)
                thresholds[quantity] = max(thresholds[quantity], asked)
                heartbeats.append(told.seconds or 0)
        thresholds = dict.fromkeys(units, math.inf) | thresholds
    heartbeat = max(heartbeats, default=0)
    return thresholds, heartbeat if 0 < heartbeat < math.inf else None


def delay(description: Description, thresholds: Mapping[str, float], device: str) -> float:
    """The seconds after a report in which a device that reports on change sends no other."""
    longest = max((driver.delay(device) for driver in description.drivers.values()), default=0.0)
    return longest if thresholds and longest > _LEAST_DELAY else 0.0


def hears_late(driver: Driver) -> bool:
    """A LoRaWAN device gets a command only after its next report."""
    return "{app}" in (driver.table.interval_topic or "")


def _takes_up_thresholds(description: Description) -> bool:
    """A device that publishes on topics of its own is not taken to read ours, unless it is said."""
    if drivers := [driver for driver in description.drivers.values() if driver.steers]:
        return not any(driver.acknowledges or hears_late(driver) for driver in drivers)
    is_foreign = any(table.reading_topic for table in description.tables)
    return description.own_control == "change" or not is_foreign


def _confirmed(driver: Driver, device: str, told: Told | None) -> Reporting | None:
    if told is None or driver.key not in told.confirmed:
        return None
    return driver.nearest(device, Reporting(told.seconds, told.confirmed[driver.key]))
