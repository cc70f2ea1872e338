"""The regular clock behind the times of a table of readings."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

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


def every_step(ticks: NDArray[Any], rows: int, margins: bool) -> NDArray[Any]:
    """The ascending `ticks` and the steps between them, but for those of a long gap.

    The number of `rows` with readings decides what is long, so that a history's span never
    decides the work. With `margins`, a long gap keeps some steps at either end.
    """
    gaps = np.append(np.diff(ticks), 1)
    longest = max(100, rows)
    while np.minimum(gaps - 1, longest).sum() > 20 * rows + 1000:
        longest //= 2
    counts = np.where(gaps <= longest + 1, gaps, 1 + margins * longest).astype(np.intp)
    gap = np.repeat(np.arange(len(ticks)), counts)
    offsets = np.arange(len(gap)) - (counts.cumsum() - counts)[gap]
    return np.asarray(ticks[gap] + offsets + (offsets > counts[gap] / 2) * (gaps - counts)[gap])


def times_at(steps: Indices, times: Sequence[str], ticks: Indices) -> Iterator[str]:
    """The time of each step, written as the `times` of the `ticks` are."""
    moments, are_dates = _moments(times)
    for step, row in zip(steps, np.searchsorted(ticks, steps, side="right") - 1, strict=True):
        if step == ticks[row]:
            yield times[row]
            continue
        offset = np.interp(step, ticks[row : row + 2], moments[row : row + 2] - moments[row])
        if are_dates:
            # A gap is seldom a whole number of steps to the second.
            later = timedelta(seconds=round(offset, 0 if offset > 10 * (step - ticks[row]) else 6))
            text = (datetime.fromisoformat(times[row]) + later).isoformat()
            yield text[:10] if len(times[row]) == len("2000-01-01") else text
        else:
            yield f"{moments[row] + offset:.15g}"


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
