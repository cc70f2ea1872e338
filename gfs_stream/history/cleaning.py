"""Leaving out of a history what no sensor measured."""

from collections.abc import Callable

import numpy as np

from gfs_stream.base.errors import InputError
from gfs_stream.base.limits import LARGEST_READING
from gfs_stream.base.natures import Nature, failure_codes, is_failure_code
from gfs_stream.base.notes import counted, listed
from gfs_stream.history.series import DAY, Series
from gfs_stream.history.times import labels

_YEAR = 365 * DAY


def without(
    series: list[Series], test: Callable[[Series], object], what: str, notes: list[str]
) -> list[Series]:
    """The series that fail the `test`. A note names the others, as `what`."""
    kept = [each for each in series if not test(each)]
    if not kept:
        raise InputError(f"there are no readings in it, only {what}")
    # A column may be empty in one file and not in the next.
    if gone := {each.id for each in series} - {each.id for each in kept}:
        notes.append(f"left out {what}: {listed(sorted(gone))}")
    return kept


def without_empty(series: list[Series], notes: list[str]) -> list[Series]:
    return without(
        series,
        lambda each: (each.id or each.values.size) and np.isnan(each.values).all(),
        "channels with no values",
        notes,
    )


def without_switches(series: list[Series], notes: list[str]) -> list[Series]:
    """Leave out what is only ever 0 or 1, among sensors that are seldom either."""
    ends = {each: [np.nanmin(each.values), np.nanmax(each.values)] for each in series}
    switches = {
        each
        for each in series
        if ends[each] == [0, 1] and each.values.size >= 10 and not (each.values % 1 > 0).any()
    }
    if 2 * sum(low not in (0, 1) for low, _ in ends.values()) <= len(series) - len(switches):
        return series
    return without(series, switches.__contains__, "what is only on or off", notes)


def drop_stray_times(series: list[Series], notes: list[str]) -> None:
    """Drop the few rows that lie far from all the others, as when a clock was not set."""
    clocks = {each.times for each in series if "dates" in each.times.kind}
    ticks = np.unique(np.concatenate([[], *(times.ticks for times in clocks)]))
    if ticks.size < 5:
        return
    gaps = np.diff(ticks)
    stretch = np.append(0, np.cumsum(gaps > max(30 * DAY, 100 * np.median(gaps))))
    # A stretch in 1970 counts for nothing, however long the clock ran.
    sizes = np.bincount(stretch, np.abs(ticks) > _YEAR)[stretch]
    is_far = np.abs(ticks - ticks[sizes.argmax()]) > 10 * _YEAR
    if (stray := ticks[(sizes < sizes.max() / 4) & ((sizes < 12) | is_far)]).size:
        sound = {times: ~np.isin(times.ticks, stray) for times in clocks}
        kept = {times: times.take(rows) for times, rows in sound.items()}
        for each in series:
            if each.times in clocks:
                each.values = each.values[sound[each.times]]
                each.times = kept[each.times]
        notes.append(
            f"left out {counted(stray.size, 'time')} far from all the others, as from a clock "
            f"that was not set: {listed(labels(clocks.pop(), stray), 3)}"
        )


def blank_codes(series: list[Series], nature: Nature, given: list[float], notes: list[str]) -> None:
    """Make infinities, failure codes and the `given` values missing."""
    codes = []
    kept = []
    for each, found in zip(series, failure_codes((e.values for e in series), nature), strict=True):
        found |= (np.abs(each.values) > LARGEST_READING) | np.isin(each.values, given)
        codes.append(each.values[found])
        each.values[found] = np.nan
        kept.append(each.values[each.values <= -99])
    for code, count in zip(*np.unique(np.concatenate(codes), return_counts=True), strict=True):
        notes.append(f"took {code:g} for a failure code, so missing, in {counted(count, 'cell')}")
    lowest = np.unique(np.concatenate(kept))
    for code in lowest[is_failure_code(lowest)]:
        notes.append(f"kept {code:g} as a reading (if it means no value: --missing={code:g})")
