"""What the log says about devices that cannot be steered as the user asked."""

import math
from collections.abc import Callable

import structlog

from gfs_stream.daemon.core.settings import Settings
from gfs_stream.daemon.fleet import sparing
from gfs_stream.daemon.fleet.fleet import Fleet, Profile
from gfs_stream.devices.driver import Reporting
from gfs_stream.devices.families import driver_for
from gfs_stream.devices.table import Devices

_ROUNDING = 1 + 1e-9

log = structlog.get_logger()


class Advice:
    """Says each thing once."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def on_tables(self, settings: Settings, tick_seconds: float | None) -> None:
        for table in settings.devices if settings.commands else ():
            control = table.control_in(settings.control)
            driver = driver_for(table, control, {})
            if driver is None or not driver.steers:
                self._on_missing_command(table, control)
            elif tick_seconds and tick_seconds < driver.shortest_tick:
                self._warn(
                    f"A tick of {tick_seconds:g} s is too short for {table.family} devices, which "
                    f"cannot be relied on to report more often than every {driver.shortest_tick} "
                    f"s. Give --tick {driver.shortest_tick}s or more"
                )

    def on_node(self, fleet: Fleet, node: str, profile: Profile) -> None:
        settings = fleet.settings
        device = fleet.origin_of(node).address.id
        if profile.spared and settings.control != "none":
            say = log.info if profile.spared in sparing.ASKED_FOR else log.warning
            self._warn(f"{device!r} is left on its own schedule: {profile.spared}", say)
        for quantity, limit in () if node in settings.excluded else settings.max_errors.items():
            if why := _against_max_error(fleet, device, profile, quantity):
                option = f"{quantity}={limit:g}".removeprefix("=")
                self._warn(f"--max-error {option} does not hold for {node!r}: {why}")

    def _on_missing_command(self, table: Devices, control: str) -> None:
        is_foreign = bool(table.reading_topic)
        is_described = table.control is not None or table.threshold is not None
        if control in ("ahead", "interval") and not table.may_use_own_topics:
            self._warn(
                f"The preset {table.family} has no command for --control {control}, so its "
                "devices are told only on this daemon's own topics. In its [[devices]] table, "
                'set control = "none", or "interval" (for LoRaWAN with a downlink)'
            )
        elif control != "none" and table.interval_topic:
            self._warn(
                f"Nothing is sent to {table.interval_topic} under --control {control}: an "
                "interval-payload with {change} is for `change`, and one without it is for `ahead` "
                "and `interval`"
            )
        elif control == "change" and table.may_use_own_topics and is_foreign and not is_described:
            self._warn(
                f"The silence of devices on {table.reading_topic[0]} is not used. If they follow "
                'this daemon\'s threshold topics, set control = "change" in their [[devices]] '
                "table. If they have a fixed threshold, give it there"
            )

    def _warn(self, sentence: str, say: Callable[[str], object] | None = None) -> None:
        if sentence not in self._said:
            self._said.add(sentence)
            (say or log.warning)(sentence)


def _against_max_error(fleet: Fleet, device: str, profile: Profile, quantity: str) -> str | None:
    """Why the device may be further than `--max-error` from its last report, for good."""
    limit = fleet.settings.max_errors[quantity]
    follows = profile.control == "change" and profile.kind.control != "none"
    if follows and (driver := profile.drivers.get(quantity)):
        scale = fleet.units[quantity].scale_of(driver)
        finest = (driver.nearest(device, Reporting(None, limit / scale)).change or 0) * scale
        return f"it takes no threshold below {finest:g}" if finest > limit * _ROUNDING else None
    if follows and not profile.kind.thresholds:
        return None
    threshold = profile.kind.thresholds.get(quantity, math.inf)
    if threshold == math.inf:
        return "it has no known threshold, so its silence says nothing"
    return f"its threshold of {threshold:g} cannot be set" if threshold > limit else None
