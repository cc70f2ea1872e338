"""From when the sensors reported to a regular clock: its step, and each reading's place on it.

Sensors that share a period each have a phase of their own. So a reading is first rounded on its
own sensor's clock, which jitter cannot upset, and those clocks are then cut at a common phase.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from gfs_stream.base.arrays import Floats

Sensor = TypeVar("Sensor")

_SAMPLE = 200  # sensors that are enough to judge a table by
# Sensors that take turns on one clock leave at most about this many steps between their readings.
_LONGEST_TURN = 30
_FAST = 0.7  # of a step: a sensor with a shorter period has several readings in one
_ROUND_STEPS = np.array(
    [
        *(0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.25, 0.5),
        *(unit * count for unit in (1, 60) for count in (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30)),
        *(3600 * hours for hours in (1, 2, 3, 4, 6, 8, 12, 24, 48, 168)),
    ]
)


def sample_of(sensors: Sequence[Sensor]) -> Sequence[Sensor]:
    return sensors[:: len(sensors) // _SAMPLE + 1]


def some(sensors: Sequence[Floats]) -> list[Floats]:
    """A sample of those that have an interval."""
    return [ticks for ticks in sample_of(sensors) if ticks.size > 1]


def is_aligned(sensors: Sequence[Floats], rows: Floats, is_one_table: bool) -> bool:
    """Whether the distinct times, `rows`, are a clock already. `sensors` have sorted times."""
    sample = some(sensors)
    if not sample or rows.size < 3:
        return True
    places = [np.searchsorted(rows, ticks) for ticks in sample]
    crowds = np.bincount(np.concatenate(places), minlength=rows.size)
    company = np.array([np.median(crowds[at]) for at in places])
    is_dense = np.median([np.median(np.diff(at)) for at in places]) <= 1
    if is_dense and company.min() > company.max() / 2 and (company.min() > 1 or len(sample) == 1):
        return True

    gaps = np.diff(rows)
    step = np.sort(gaps)[(gaps.size - 1) // 2]
    # Months are not all of one length, and a logger may write its rows a little late.
    slack = 0.15 if is_one_table or step > 2e6 else 0.01
    if _share_of_multiples(gaps, step, slack) < 0.99:
        return False
    periods = list(map(period, sample))
    turn = np.median(periods) / step
    if turn <= 1.5 or rows.size < 12:
        return True
    is_shared = is_one_table and (gaps < 1.5 * step).mean() > 0.97 and np.median(crowds) > 1
    is_steady = np.median(list(map(_share_of_multiples, map(np.diff, sample), periods))) > 0.8
    return bool(
        is_shared and turn <= _LONGEST_TURN if is_steady else is_shared or turn <= _LONGEST_TURN
    )


def period(ticks: Floats) -> float:
    """A sensor's usual interval, through jitter, retries and readings that were left out."""
    gaps = np.diff(ticks)
    gaps = gaps[gaps > 0.03 * np.quantile(gaps, 0.7)]
    usual = float(np.median(gaps))
    short = float(np.quantile(gaps, 0.1, method="lower"))
    base = float(np.median(gaps[(gaps > 0.6 * short) & (gaps < 1.5 * short)]))
    is_base = base < 0.75 * usual and _share_of_multiples(gaps[gaps < 3 * usual], base) > 0.85
    return base if is_base else usual


def _share_of_multiples(gaps: Floats, step: float, slack: float = 0.17) -> float:
    return float((np.abs(gaps / step - np.maximum(1, np.round(gaps / step))) < slack).mean())


def usual_step(sensors: Sequence[Floats]) -> float:
    """The period of the middle sensor, and a round one if that keeps time as well."""
    sample = some(sensors)
    periods = np.array(list(map(period, sample)))
    rough = np.sort(periods)[periods.size // 2]
    alike = [ticks for ticks, own in zip(sample, periods, strict=True) if 0.8 < own / rough < 1.25]
    gaps = np.concatenate([np.diff(ticks) for ticks in alike])
    # Jitter cancels in a sum of intervals.
    gaps = gaps[gaps < 4.5 * rough]
    fitted = float(rough)
    for _ in range(3):
        fitted = float(gaps.sum() / max(np.round(gaps / fitted).sum(), 1))
    sharpest = _sharpest(alike, fitted)
    nearest = float(_ROUND_STEPS[np.abs(np.log(_ROUND_STEPS / fitted)).argmin()])
    rounded = (
        nearest,
        60.0 * round(sharpest / 60),
        float(round(sharpest)),
        float(f"{sharpest:.6g}"),
    )
    candidates = [step for step in rounded if abs(step / sharpest - 1) < 0.05]
    fits = [_fit(alike, step) for step in candidates]
    # Without any beat, as in a log of changes, every step is as good as another.
    by_chance = max(0.1, 2 / np.sqrt(np.median([ticks.size for ticks in alike])))
    if max(fits) < by_chance and gaps.std() > 0.2 * rough:
        return nearest if 0.5 < nearest / fitted < 2 else candidates[0]
    return next(step for step, fit in zip(candidates, fits, strict=True) if fit >= 0.9 * max(fits))


def _sharpest(sensors: list[Floats], step: float) -> float:
    """The step near `step` that keeps time best, from the first reading to the last."""
    sensors = [ticks[:20_000] for ticks in sensors[: 20_000 // sensors[0].size + 1]]
    cycles = max(np.ptp(ticks) for ticks in sensors) / step
    # From no slip over the whole history outwards, by an eighth of a step.
    slips = sorted(np.arange(-80, 81) / 8, key=abs)
    steps = [step * (1 + slip / cycles) for slip in slips if abs(slip) <= 0.06 * cycles]
    return float(max(steps, key=lambda each: round(_fit(sensors, each), 3)))


def _fit(sensors: list[Floats], step: float) -> float:
    return float(np.mean([abs(_beat(ticks, step)) for ticks in sensors]))


def _beat(ticks: Floats, step: float) -> complex:
    """The mean of the times as points on a circle: its angle is a phase, its length a fit."""
    return complex(np.exp(2j * np.pi * (ticks / step % 1)).mean()) if ticks.size else 0j


def _phase(ticks: Floats, step: float) -> float | None:
    """When in a step these times tend to fall, from 0 to 1; None if chance explains it."""
    beat = _beat(ticks, step)
    is_real = abs(beat) ** 2 * ticks.size > 6 or (abs(beat) > 0.95 and ticks.size > 1)
    return float(np.angle(beat) / (2 * np.pi) % 1) if is_real else None


def step_numbers(sensors: Sequence[Floats], rows: Floats, step: float) -> list[Floats]:
    """For each time, the step that it belongs to, counted from 1970 or from 0."""
    # A faster sensor has no phase of its own, only a share of the step between its readings.
    shares = [period(ticks) / step if ticks.size > 1 else 1.0 for ticks in sensors]
    if (middles := _rounds(sensors, rows, step)) is not None:
        sensors = [middles[np.searchsorted(rows, ticks)] for ticks in sensors]
    own = [
        _phase(ticks, step) if middles is None and share > _FAST else None
        for ticks, share in zip(sensors, shares, strict=True)
    ]
    known = [
        (phase, ticks[0] / step)
        for phase, ticks in zip(own, sensors, strict=True)
        if phase is not None
    ]
    slow = [ticks for ticks, share in zip(sensors, shares, strict=True) if share > _FAST]
    if known:
        first, middle = _common_cut(*np.array(known).T)
    elif slow and (shared := _phase(np.concatenate(some(slow) or slow), step)) is not None:
        first = middle = shared
    else:
        first = 0.0
        middle = 0.5
    # A round that falls just short of the hour is that hour's.
    label = np.floor(middle + 0.15)
    numbers = []
    for ticks, share, phase in zip(sensors, shares, own, strict=True):
        if phase is not None:
            centre = first + (phase - first + 1e-9) % 1
        else:
            centre = max(middle, first + (1 - share) / 2)
        numbers.append(np.floor(ticks / step - centre + 0.5) + label)
    return numbers


def _rounds(sensors: Sequence[Floats], rows: Floats, step: float) -> Floats | None:
    """If the sensors report in bursts, the middle of each time's burst: a gateway's may drift."""
    starts = np.flatnonzero(np.diff(rows, prepend=-np.inf) > 0.4 * step)
    ends = np.append(starts[1:], rows.size) - 1
    if (rows[ends] - rows[starts]).max() > 0.5 * step or sum(
        ticks.size for ticks in sensors
    ) < 2 * starts.size:
        return None
    return np.repeat((rows[starts] + rows[ends]) / 2, ends - starts + 1)


def _common_cut(phases: Floats, starts: Floats) -> tuple[float, float]:
    """The phase of the sensor that opens a round, and that of the round's middle."""
    ordered = np.sort(phases)
    silences = np.diff(ordered, prepend=ordered[-1] - 1)
    # With no clear pause between rounds, the first round is the one that the history starts with.
    opener = (np.round(starts - phases) + phases).argmin()
    first = float(ordered[silences.argmax()] if silences.max() >= 0.5 else phases[opener])
    return first, first + float(((phases - first) % 1).max()) / 2
