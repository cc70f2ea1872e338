"""Series in; a row per step and a column per node out."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.base.clock import every_step
from gfs_stream.base.errors import InputError
from gfs_stream.base.limits import check_cells
from gfs_stream.base.natures import Nature
from gfs_stream.base.notes import counted, quoted
from gfs_stream.base.types import Readings
from gfs_stream.history import changes, rhythm
from gfs_stream.history.series import DAY, HOUR, Series, Times, grouped
from gfs_stream.history.times import labels

_ROWS_JUDGED = 20_000


class _Node(NamedTuple):
    """A node's rows in order of time, one for each. `variances` are 0 but for a mean."""

    ticks: Floats
    values: Floats
    variances: Floats

    def reported(self) -> "_Node":
        return _Node(*(each[~np.isnan(self.values)] for each in self))


def on_one_clock(
    series: list[Series], step: float | None, nature: Nature, notes: list[str]
) -> Readings:
    """A table that has a clock already keeps it."""
    like = _common_kind(series)
    columns = sum(each.is_column for each in series)
    by_id = _merged(series, like, nature, notes)
    ids = list(by_id)
    nodes = list(by_id.values())
    rows = _union({id(node.ticks): node.ticks for node in nodes}.values())
    is_one_table = len(series) == columns >= 2 * len({each.times for each in series})
    some = rhythm.sample_of(nodes)
    used = rows[:_ROWS_JUDGED] if is_one_table else _union(n.reported().ticks for n in nodes)
    sample = [ticks[(ticks <= used[-1]) & ~np.isnan(own)] for ticks, own, _ in some]
    is_aligned = like.kind == "words" or rhythm.is_aligned(sample, used, is_one_table)
    holds = any(each.holds for each in series) or (
        not (is_aligned and is_one_table)
        and changes.only_changes(n.reported().values for n in some)
    )
    if like.kind == "words" and step:
        raise InputError("--step needs dates or numbers for times")
    if like.kind == "words" or (is_aligned and not step and not (holds and rhythm.some(sample))):
        rows, values, std = _as_timed(nodes, rows)
    else:
        if not columns and _is_shuffled(like.ticks):
            # Or the order of the nodes would depend on that of the rows.
            ids.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(24), name))
        # In a log of changes, a row with no value ends the one before it.
        nodes = [by_id[name] if holds and not columns else by_id[name].reported() for name in ids]
        size, numbers = _step_numbers([node.ticks for node in nodes], step, is_aligned, holds)
        rows, values, std = _resampled(nodes, numbers, size, holds, nature)
        notes.append(
            f"put the readings on a step of {_spelt(size, like)} (see --step): "
            f"{counted(rows.size, 'step')}, {np.isnan(values).mean():.0%} of the cells empty, "
            f"{(std > 0).mean():.0%} averaged" + (" or held from the last change" if holds else "")
        )
    return Readings(tuple(ids), tuple(labels(like, rows)), values, std=std, nature=nature)


def _union(sensors: Iterable[Floats]) -> Floats:
    return np.unique(np.concatenate(list(sensors)))


def _is_shuffled(ticks: Floats) -> bool:
    return ticks.size > 3 and 0.2 < float(np.mean(np.diff(ticks) < 0)) < 0.8


def _as_timed(nodes: list[_Node], rows: Floats) -> tuple[Floats, Floats, Floats]:
    """The times of the rows, the values and their standard deviations."""
    check_cells("the table of times by nodes", rows.size * len(nodes))
    values = np.full((rows.size, len(nodes)), np.nan)
    std = np.zeros(values.shape)  # it takes no memory until it is written to
    for column, (ticks, own, variances) in enumerate(nodes):
        at = slice(None) if ticks.size == rows.size else np.searchsorted(rows, ticks)
        values[at, column] = own
        if variances.any():
            std[at, column] = variances**0.5
    # A logger's events come between its steps, with no readings.
    gaps = np.diff(rows, prepend=-np.inf, append=np.inf)
    is_kept = np.minimum(gaps[1:], gaps[:-1]) >= 0.75 * np.sort(gaps)[rows.size // 2 - 1]
    is_kept |= np.isfinite(values).any(axis=1)
    return (rows, values, std) if is_kept.all() else (rows[is_kept], values[is_kept], std[is_kept])


def _common_kind(series: list[Series]) -> Times:
    first = series[0]
    for each in series:
        if each.times.kind != first.times.kind or (
            each.times.kind == "words" and each.file != first.file
        ):
            raise InputError(
                f"the times of {first.file} are {first.times.kind} and those of {each.file} are "
                f"{each.times.kind}, so they cannot be put in one order"
            )
    spellings = {id(each.times.spellings): each.times.spellings for each in series}.values()
    return replace(first.times, spellings={k: v for each in spellings for k, v in each.items()})


def _merged(
    series: list[Series], like: Times, nature: Nature, notes: list[str]
) -> dict[str, _Node]:
    """Sort each node's readings, and average those that have one time."""
    nodes = {}
    repeats = 0
    clashes = []
    for first, *others in grouped(series, lambda each: each.id):
        ticks = first.times.ticks
        values = first.values
        if others:
            ticks = np.concatenate([ticks, *(each.times.ticks for each in others)])
            values = np.concatenate([values, *(each.values for each in others)])
        node = _Node(ticks, values, np.broadcast_to(0.0, ticks.size))
        if (np.diff(ticks) <= 0).any():
            ticks, slots = np.unique(ticks, return_inverse=True)
            node = _Node(ticks, *_averaged(node, slots, ticks.size, nature))
            repeats += np.isfinite(values).sum() - np.isfinite(node.values).sum()
            clashes += [(first.id, tick) for tick in ticks[node.variances > 0]]
        nodes[first.id] = node
    if repeats:
        notes.append(f"merged {counted(repeats, 'repeated reading')}")
    for name, tick in clashes[:1]:
        example = f"{quoted(name)} at {labels(like, np.array([tick]))[0]}"
        counts = [np.isfinite(node.values).sum() for node in nodes.values()]
        if len(clashes) > max(sum(counts) / 2, 1) and max(counts) > 1:
            raise InputError(
                f"most times have several different readings, such as {example}: name the "
                "columns with --column id=NAME, time=NAME and value=NAME, or keep one quantity"
            )
        notes.append(f"averaged the readings that differ for one time, first {example}")
    return nodes


def _averaged(node: _Node, slots: Indices, size: int, nature: Nature) -> tuple[Floats, Floats]:
    """The mean of the readings in each slot, and their variance. A lone reading stays exact."""
    slots = slots[~np.isnan(node.values)]
    _, values, variances = node.reported()
    counts = np.maximum(np.bincount(slots, minlength=size), 1)

    def mean(each: Floats) -> Floats:
        return np.bincount(slots, each, size) / counts

    means = np.full(size, np.nan)
    means[slots] = values
    offsets = values - means[slots]
    if nature.kind == "direction":
        angles = np.radians(offsets)
        shifts = np.degrees(np.arctan2(mean(np.sin(angles)), mean(np.cos(angles))))
        departures = (offsets - shifts[slots] + 180) % 360 - 180
        return np.where(shifts, (means + shifts) % 360, means), mean(departures**2 + variances)
    shifts = mean(offsets)
    return means + shifts, mean((offsets - shifts[slots]) ** 2 + variances)


def _step_numbers(
    sensors: list[Floats], given: float | None, is_aligned: bool, holds: bool
) -> tuple[float, list[Floats]]:
    """The size of a step, and the step of each reading."""
    rows = _union(sensors)
    if holds and changes.are_mostly_hourly(rows):
        # A mean is dated at the start of its hour.
        own = 0.0
        given = given or HOUR
    else:
        own = rhythm.usual_step(sensors) if rhythm.some(sensors) else given or 1.0
    step = given or own
    if step < 1.5 * own:
        return step, rhythm.step_numbers(sensors, rows, step)
    if not (is_aligned or holds):
        # Rounds first, or one that straddles the hour would be split.
        sensors = [own * numbers for numbers in rhythm.step_numbers(sensors, rows, own)]
    return step, [np.floor(ticks / step + 1e-6) for ticks in sensors]


def _resampled(
    nodes: list[_Node], numbers: list[Floats], step: float, holds: bool, nature: Nature
) -> tuple[Floats, Floats, Floats]:
    """The times of the steps, the values and their standard deviations."""
    occupied = _union(numbers)
    # A value may hold for many steps, so a log of changes has room for a day's at least.
    steps = every_step(occupied, max(occupied.size, holds * int(min(DAY / step, 1e4))), False)
    check_cells("the table of steps by nodes (see --step)", steps.size * len(nodes))
    values, variances = np.empty((2, steps.size, len(nodes)))
    end = max(node.ticks[-1] for node in nodes)
    for column, (node, own_numbers) in enumerate(zip(nodes, numbers, strict=True)):
        slots = np.searchsorted(steps, own_numbers)
        means, variances[:, column] = _averaged(node, slots, steps.size, nature)
        if holds:
            last = np.searchsorted(slots, np.arange(steps.size), side="right") - 1
            lasting = changes.lasting(node.ticks, node.values, end)
            is_held = np.isnan(means) & (last >= 0) & lasting[last]
            means[is_held] = node.values[last[is_held]]
            variances[is_held, column] = changes.held_variance(node.values)
        values[:, column] = means
    return (steps * step).round(6), values, np.sqrt(variances)


def _spelt(step: float, like: Times) -> str:
    if like.kind == "numbers":
        return f"{step:g}"
    units = {"d": DAY, "h": HOUR, "m": 60}
    return next((f"{step / n:g}{unit}" for unit, n in units.items() if not step % n), f"{step:g}s")
