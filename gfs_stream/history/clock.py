"""Series in; a row per step and a column per node out."""

import re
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
from gfs_stream.history.naming import grouped
from gfs_stream.history.series import DAY, HOUR, Series, Times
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
    groups = grouped(series, lambda each: each.id)
    nodes = _merged(groups, like, nature, notes)
    rows = np.unique(np.concatenate(list({id(node.ticks): node.ticks for node in nodes}.values())))
    columns = sum(each.is_column for each in series)
    is_one_table = len(series) == columns >= 2 * len({each.times for each in series})
    holds = any(each.holds for each in series)
    if like.kind == "words":
        if step:
            raise InputError("--step needs dates or numbers for times")
        is_aligned, holds = True, False
    else:
        used = (
            rows[:_ROWS_JUDGED]
            if is_one_table
            else np.unique(np.concatenate([node.reported().ticks for node in nodes]))
        )
        some = nodes[:: len(nodes) // rhythm.SAMPLE + 1]
        sample = [node.ticks[~np.isnan(node.values) & (node.ticks <= used[-1])] for node in some]
        is_aligned = rhythm.is_aligned(sample, used, is_one_table)
        holds = holds or (
            not (is_aligned and is_one_table)
            and changes.only_changes(node.reported().values for node in some)
        )

    if is_aligned and not step and (not holds or not rhythm.some(sample)):
        check_cells("the table of times by nodes", rows.size * len(nodes))
        values = np.full((rows.size, len(nodes)), np.nan)
        std = np.zeros(values.shape)
        for column, node in enumerate(nodes):
            at = slice(None) if node.ticks.size == rows.size else np.searchsorted(rows, node.ticks)
            values[at, column] = node.values
            if node.variances.any():
                std[at, column] = np.sqrt(node.variances)
        # A logger's events come between its steps, with no readings.
        gaps = np.diff(rows, prepend=-np.inf, append=np.inf)
        is_event = np.minimum(gaps[1:], gaps[:-1]) < 0.75 * np.sort(gaps)[rows.size // 2 - 1]
        if (is_event := is_event & np.isnan(np.fmax.reduce(values, axis=1))).any():
            rows, values, std = rows[~is_event], values[~is_event], std[~is_event]
    else:
        if not columns and _is_shuffled(series[0].times.ticks):
            # Or the order of the nodes would depend on that of the rows.
            pairs = sorted(zip(groups, nodes, strict=True), key=lambda pair: _counting(pair[0][0]))
            groups, nodes = map(list, zip(*pairs, strict=True))
        # In a log of changes, a row with no value ends the one before it.
        nodes = [
            node if holds and not group[0].is_column else node.reported()
            for group, node in zip(groups, nodes, strict=True)
        ]
        size, numbers = _step_numbers([node.ticks for node in nodes], step, is_aligned, holds)
        rows, values, std = _resampled(nodes, numbers, size, holds, nature)
        notes.append(
            f"put the readings on a step of "
            f"{f'{size:g}' if like.kind == 'numbers' else _spelt(size)}"
            f"{'' if step else ' (see --step)'}: {counted(rows.size, 'step')}, "
            f"{np.isnan(values).mean():.0%} of the cells empty, {(std > 0).mean():.0%} "
            + ("held or averaged" if holds else "averaged")
        )
        if holds:
            notes.append(
                "has a row only for a change, so a value holds until the next row, "
                "unless the silence is unusually long for its sensor"
            )
    ids = tuple(group[0].id for group in groups)
    return Readings(ids, tuple(labels(like, rows)), values, std=std, nature=nature)


def _is_shuffled(ticks: Floats) -> bool:
    return ticks.size > 3 and bool(0.2 < (np.diff(ticks) < 0).mean() < 0.8)


def _counting(series: Series) -> str:
    """The id, as a key that sorts 2 before 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(24), series.id)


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
    groups: list[list[Series]], like: Times, nature: Nature, notes: list[str]
) -> list[_Node]:
    """Sort each node's readings, and average those that have one time."""
    nodes, repeats, clashes, example, unsorted = [], 0, 0, "", False
    for group in groups:
        ticks, values = group[0].times.ticks, group[0].values
        if len(group) > 1:
            ticks = np.concatenate([each.times.ticks for each in group])
            values = np.concatenate([each.values for each in group])
        node = _Node(ticks, values, np.broadcast_to(0.0, ticks.size))
        if not (ticks[1:] > ticks[:-1]).all():
            unsorted |= bool((ticks[1:] < ticks[:-1]).any())
            ticks, slots = np.unique(ticks, return_inverse=True)
            node = _Node(ticks, *_averaged(node, slots, ticks.size, nature))
            repeats += int(np.isfinite(values).sum() - np.isfinite(node.values).sum())
            differing = ticks[node.variances > 0]
            clashes += differing.size
            if differing.size and not example:
                example = f"{quoted(group[0].id)} at {labels(like, differing[:1])[0]}"
        nodes.append(node)
    filled = sum(np.isfinite(node.values).sum() for node in nodes)
    if clashes > max(filled / 2, 1) and max(node.ticks.size for node in nodes) > 1:
        raise InputError(
            f"most times have several different readings, such as {example}: name the "
            "columns with --column id=NAME, time=NAME and value=NAME, or keep one quantity"
        )
    remarks = (
        (unsorted, "sorted the readings by time"),
        (repeats, f"merged {counted(repeats, 'repeated reading')}"),
        (clashes, f"averaged the readings that differ for one time, first {example}"),
    )
    notes += [remark for applies, remark in remarks if applies]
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
        means = np.where(shifts == 0, means, (means + shifts) % 360)
    else:
        shifts = mean(offsets)
        departures = offsets - shifts[slots]
        means += shifts
    return means, mean(departures**2 + variances)


def _step_numbers(
    sensors: list[Floats], given: float | None, is_aligned: bool, holds: bool
) -> tuple[float, list[Floats]]:
    """The size of a step, and the step of each reading."""
    rows = np.unique(np.concatenate(sensors))
    if holds and changes.are_mostly_hourly(rows):
        # A mean is dated at the start of its hour.
        own, given = 0.0, given or HOUR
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
    occupied = np.unique(np.concatenate(numbers)).clip(-(2**61), 2**61).astype(np.intp)
    # A value may hold for many steps, so a log of changes has room for a day's at least.
    steps = every_step(occupied, max(occupied.size, holds * int(min(DAY / step, 1e4))), False)
    check_cells("the table of steps by nodes (see --step)", steps.size * len(nodes))
    values, variances = np.empty((2, steps.size, len(nodes)))
    end = max(node.ticks[-1] for node in nodes)
    for column, (node, own_numbers) in enumerate(zip(nodes, numbers, strict=True)):
        slots = np.searchsorted(steps, own_numbers).clip(max=steps.size - 1)
        means, variances[:, column] = _averaged(node, slots, steps.size, nature)
        if holds:
            last = np.searchsorted(slots, np.arange(steps.size), side="right") - 1
            lasting = changes.lasting(node.ticks, node.values, end)
            is_held = np.isnan(means) & (last >= 0) & lasting[last]
            means[is_held] = node.values[last[is_held]]
            variances[is_held, column] = changes.held_variance(node.values)
        values[:, column] = means
    return (steps * step).round(6), values, np.sqrt(variances)


def _spelt(seconds: float) -> str:
    units = ((DAY, "d"), (HOUR, "h"), (60, "m"))
    return next(
        (f"{seconds / size:g}{unit}" for size, unit in units if seconds % size == 0),
        f"{seconds:g}s",
    )
