"""Which devices must not be slowed, or cannot be, and why."""

from collections.abc import Set

from gfs_stream.daemon.core.settings import Settings
from gfs_stream.daemon.fleet.description import Description
from gfs_stream.daemon.fleet.device import Told
from gfs_stream.devices.families.tasmota import DeepSleep

_EXCLUDED = "it is named in --exclude"
_INCLUDED = "it is named in --include"
_HAS_THRESHOLD = "it reports on change, by its table's threshold"
ASKED_FOR = (_EXCLUDED, _INCLUDED, _HAS_THRESHOLD)


def reason(
    settings: Settings, description: Description, names: Set[str], device: str, told: Told | None
) -> str | None:
    """Why a device is left on its own schedule, or None. `names` are all that it goes by."""
    if not names.isdisjoint(settings.excluded):
        return _EXCLUDED
    # Under `now`, an included node is told `sample` for good, which does not slow it.
    if not names.isdisjoint(settings.included) and description.control != "now":
        return _INCLUDED
    drivers = [driver for driver in description.drivers.values() if driver.steers]
    if description.thresholds and description.own_control is None and not drivers:
        return _HAS_THRESHOLD
    if description.control == "change" and not drivers:
        for table in description.tables:
            if not table.may_use_own_topics:
                return f"the preset {table.family} cannot set a threshold for {table.quantity}"
    obstacles = [driver.obstacle(device) for driver in drivers]
    if obstacles and all(obstacles):
        return obstacles[0]
    for driver in drivers if settings.commands else ():
        if isinstance(driver, DeepSleep) and not is_vouched_for(
            settings, driver, names, device, told
        ):
            return _against_deep_sleep(settings, driver, device, told)
    return None


def is_vouched_for(
    settings: Settings, driver: DeepSleep, names: Set[str], device: str, told: Told | None
) -> bool:
    """Whether a user has named this very board, or it slept before we told it anything."""
    if not (names.isdisjoint(settings.sleepers) and names.isdisjoint(driver.table.listed)):
        return True
    if told and told.by_driver:
        return told.is_vouched_for
    return driver.sleeps_already(device)


def _against_deep_sleep(
    settings: Settings, driver: DeepSleep, device: str, told: Told | None
) -> str | None:
    allow = f"--may-sleep {device}"
    if load := driver.load(device):
        return f"it has {load}, which would stop in deep sleep. {allow} allows that all the same"
    has_slept = told is not None and (told.control == "ahead" or driver.key in told.originals)
    if has_slept or driver.sleeps_already(device) or "all" in settings.sleepers:
        return None
    return (
        "it does not say that it sleeps already, and an ESP8266 wakes from deep sleep only if "
        f"GPIO16 is wired to reset. If this board can wake, give {allow}"
    )
