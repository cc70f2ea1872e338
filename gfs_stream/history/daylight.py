"""The hour that local time goes through twice in autumn."""

from collections import Counter
from datetime import datetime, timedelta, tzinfo

import numpy as np
from dateutil import tz

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.history.series import DAY, HOUR, Series, Times

_ZERO = datetime(1970, 1, 1)
# One zone for each rule. The file names none, and only the dates of its changes matter.
_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York"),
    *("Australia/Sydney", "Pacific/Auckland", "America/Santiago", "Asia/Jerusalem"),
)


def to_standard_time(series: list[Series], notes: list[str]) -> None:
    """If the times repeat an hour when some country's clocks do, take summer time out of them."""
    clocks = {each.times for each in series if each.times.kind == "local dates"}
    repeats = {times: _repeats(times.ticks) for times in clocks}
    # Times that repeat all over are duplicates.
    hours = Counter(
        hour
        for times, (_, rows) in repeats.items()
        for hour in set((times.ticks[rows] // HOUR).tolist())
    )
    days = (np.ptp(times.ticks) / DAY for times in clocks)
    if not hours or len(hours) > 3 + max(days) / 20:
        return
    zones = filter(None, map(tz.gettz, _ZONES))
    if not (zone := next((z for z in zones for hour in hours if _comes_twice(hour, z)), None)):
        return
    standard = {times: _standard(times.ticks, *repeats[times], zone) for times in clocks}
    for each in series:
        each.times = standard.get(each.times, each.times)
    notes.append("an hour repeats as summer time ends, so put all times in winter time")


def _comes_twice(hour: float, zone: tzinfo) -> bool:
    return bool(tz.datetime_ambiguous(_ZERO + timedelta(hours=hour, minutes=30), zone))


def _repeats(ticks: Floats) -> tuple[Indices, Indices]:
    """The rows from oldest to newest, and those at which the clock stands or goes back a little."""
    order = np.arange(ticks.size)
    gaps = np.diff(ticks)
    if (gaps > 0).sum() < (gaps < 0).sum() / 3:
        order = order[::-1]
    elif (gaps < 0).sum() > 1 + gaps.size / 10:
        order = np.argsort(ticks, kind="stable")
    gaps = np.diff(ticks[order])
    return order, order[1:][(gaps <= 0) & (gaps > -HOUR)]


def _standard(ticks: Floats, order: Indices, repeats: Indices, zone: tzinfo) -> Times:
    hours, place = np.unique(ticks // HOUR, return_inverse=True)
    moments = (_ZERO + timedelta(hours=hour, minutes=30) for hour in hours.tolist())
    is_summer = np.array([bool(zone.dst(moment)) for moment in moments])
    shifts = np.where(is_summer[place], HOUR, 0)
    # The hour that comes twice is the last of a summer.
    for hour in hours[is_summer & ~np.append(is_summer[1:], False)].tolist():
        if _comes_twice(hour, zone):
            rows = order[ticks[order] // HOUR == hour]
            again = np.isin(rows, repeats)
            # Once the clock has gone back, all are winter's. In a sorted file, each second one is.
            went_back = (np.diff(ticks[rows]) < 0).any()
            shifts[rows[np.maximum.accumulate(again) if went_back else again]] = 0
    return Times(ticks - shifts, "local dates")
