"""The regular clock behind the times of a table of readings."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from gfs_stream.base.arrays import Floats, Indices

_LONGEST_GAP = 2**40


class Clock(NamedTuple):
    """`step` is in seconds, and None unless the times are dates. `ticks` numbers the rows."""

    step: float | None
    ticks: Indices


def clock_of(times: Sequence[str]) -> Clock:
    """Times that are neither ISO dates nor numbers, or that do not ascend, are consecutive."""
    moments, are_dates = _moments(times)
    with np.errstate(invalid="ignore", over="ignore"):
        gaps = np.diff(moments)
        if not len(gaps) or not (np.isfinite(gaps) & (gaps > 0)).all():
            return Clock(None, np.arange(len(times)))
        step = float(np.quantile(gaps, 0.5, method="lower"))
        steps = np.clip(np.rint(gaps / step), 1, _LONGEST_GAP).astype(np.intp)
    return Clock(round(step, 6) if are_dates else None, np.append(0, steps.cumsum()))


def time_after(time: str, later: str, share: float) -> str:
    """The time that lies this `share` of the way from `time` to `later`, written as they are."""
    if not _moments([time, later])[1]:
        return f"{float(time) + share * (float(later) - float(time)):.15g}"
    start = datetime.fromisoformat(time)
    moment = start + share * (datetime.fromisoformat(later) - start)
    return moment.isoformat()[: len(time) if len(time) == len("2000-01-01") else None]


def _moments(times: Sequence[str]) -> tuple[Floats, bool]:
    try:
        return np.array(times, float), False
    except ValueError:
        pass
    try:
        dates = map(datetime.fromisoformat, times)
        return np.array([d.replace(tzinfo=d.tzinfo or UTC).timestamp() for d in dates]), True
    except (ValueError, TypeError):
        return np.empty(0), False
