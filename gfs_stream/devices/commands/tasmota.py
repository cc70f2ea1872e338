"""Tasmota: a board reports at a period, or sleeps until a time on its own clock."""

import re
from functools import partial
from typing import Any

import numpy as np

from gfs_stream.base.errors import InputError
from gfs_stream.devices.paths import first
from gfs_stream.devices.pattern import under
from gfs_stream.devices.records import seconds_of
from gfs_stream.devices.table import Devices
from gfs_stream.devices.timers import Timer, plain

_SHORTEST_SLEEP, _LONGEST_SLEEP = 11, 86_400
_CLOCK_IS_SET = 1e9
_MARGIN = 20  # seconds from its reading until it sleeps, and the 5 that it always leaves


def fields(quantity: str, prefix: str | None) -> dict[str, Any]:
    commands, found = re.subn(r"(?<![^/])tele(?![^/])", "cmnd", prefix or "")
    return {"timers": partial(_timer, under(commands if found else None, "cmnd", "{id}")[0])}


def _timer(base: str, table: Devices, control: str) -> Timer:
    command = (table.downlink or "TelePeriod").lower()
    if command not in ("teleperiod", "deepsleeptime"):
        raise InputError(f"Tasmota's downlink is TelePeriod or DeepSleepTime, not {command!r}")
    if control == "interval" and command == "teleperiod":
        return Timer(f"{base}/TelePeriod", plain, 10, 3600, usual=300, retains_release=True)
    # Never retained but for the release: on arrival it starts a countdown to sleep, reading or not.
    return Timer(
        f"{base}/DeepSleepTime",
        plain,
        _SHORTEST_SLEEP,
        _LONGEST_SLEEP,
        usual=0,
        retains_release=True,
        aim=_aim,
    )


def _aim(seconds: float, tolerance: float, message: Any) -> tuple[int, float] | None:
    """Given N, it wakes at the next multiple of N on its local clock, and 5% of N later."""
    text = first([message], "Time")
    now = seconds_of(text[:19]) if isinstance(text, str) else None
    if now is None or now < _CLOCK_IS_SET or not _MARGIN < seconds < _LONGEST_SLEEP:
        return None
    for reach in 1.2, 4, 50:
        numbers = np.arange(
            max(int(seconds / 1.1), _SHORTEST_SLEEP), int(min(reach * seconds, _LONGEST_SLEEP)) + 1
        )
        left = numbers - int(now) % numbers
        sleeps = left + 0.05 * numbers
        misses = np.where(left > _MARGIN, np.abs(sleeps - seconds), np.inf)
        if misses.min() <= tolerance:
            break
    # Of the numbers that are good enough the nearest, since it holds if the next answer is lost.
    best = np.where(misses <= max(tolerance, misses.min()), np.abs(numbers - seconds), np.inf)
    return int(numbers[best.argmin()]), float(sleeps[best.argmin()])
