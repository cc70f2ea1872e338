"""Series in; a row per step and a column per node out."""

import re
from typing import NamedTuple

import numpy as np

from gfs_stream.base.arrays import Floats
from gfs_stream.base.codes import probe_codes
from gfs_stream.base.errors import InputError
from gfs_stream.base.limits import check_cells
from gfs_stream.base.notes import counted, quoted
from gfs_stream.history import rhythm
from gfs_stream.history.naming import grouped
from gfs_stream.history.series import Series, Times
from gfs_stream.history.times import DAY, labels

_ROWS_JUDGED = 20_000


class _Node(NamedTuple):
    """A node's rows in order of time, one for each."""

    ticks: Floats
    values: Floats
    is_column: bool

    def reported(self, until: float = np.inf) -> Floats:
        rows = slice(np.searchsorted(self.ticks, until, side="right"))
        return self.ticks[rows][~np.isnan(self.values[rows])]


def on_one_clock(
    series: list[Series], step: float | None, where: str, notes: list[str]
) -> tuple[list[str], list[str], Floats]:
    """The ids, the times and the readings. A table that has a clock already keeps it."""
    like = _common_kind(series)
    groups = grouped(series, lambda each: each.id)
    nodes = _merged(groups, like, where, notes)
    rows = np.unique(np.concatenate(list({id(node.ticks): node.ticks for node in nodes}.values())))
    is_one_table = (
        all(each.is_column for each in series)
        and len({each.times for each in series}) <= len(series) / 2
    )
    holds = any(each.holds for each in series)
    if like.kind == "words":
        if step:
            raise InputError(f"{where}: --step needs dates or numbers for times")
        is_aligned, holds = True, False
    else:
        used = (
            rows[:_ROWS_JUDGED]
            if is_one_table
            else np.unique(np.concatenate([node.reported() for node in nodes]))
        )
        sample = [
            node.reported(until=used[-1]) for node in nodes[:: len(nodes) // rhythm.SAMPLE + 1]
        ]
        is_aligned = rhythm.is_aligned(sample, used, is_one_table)
        holds = holds or (not (is_aligned and is_one_table) and _only_changes(nodes))

    if is_aligned and not step and (not holds or not rhythm.some(sample)):
        check_cells(f"{where}, as times by nodes", rows.size * len(nodes))
        values = np.full((rows.size, len(nodes)), np.nan)
        for column, node in enumerate(nodes):
            at = slice(None) if node.ticks.size == rows.size else np.searchsorted(rows, node.ticks)
            values[at, column] = node.values
        rows, values = _without_stray_rows(rows, values)
    else:
        if not any(each.is_column for each in series) and _is_shuffled(series[0].times.ticks):
            # Or the order of the nodes would depend on that of the rows.
            order = sorted(
                range(len(nodes)), key=lambda node: _in_counting_order(groups[node][0].id)
            )
            groups, nodes = [groups[node] for node in order], [nodes[node] for node in order]
        rows, values = _resampled(nodes, step, is_aligned, holds, like, where, notes)
    return [group[0].id for group in groups], labels(Times(rows, like.kind, like.spellings)), values


def _is_shuffled(ticks: Floats) -> bool:
    return ticks.size > 3 and bool(0.2 < (np.diff(ticks) < 0).mean() < 0.8)


def _in_counting_order(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(24), name)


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
    spellings = {id(each.times.spellings): each.times.spellings for each in series}
    return Times(
        np.empty(0),
        first.times.kind,
        {k: v for each in spellings.values() for k, v in each.items()},
    )


def _merged(groups: list[list[Series]], like: Times, where: str, notes: list[str]) -> list[_Node]:
    """Sort each node's readings, and average those that have one time."""
    nodes, repeats, clashes, filled, example, unsorted = [], 0, 0, 0, "", False
    for group in groups:
        ticks, values = group[0].times.ticks, group[0].values
        if len(group) > 1:
            ticks = np.concatenate([each.times.ticks for each in group])
            values = np.concatenate([each.values for each in group])
        if not (ticks[1:] > ticks[:-1]).all():
            unsorted = unsorted or bool((ticks[1:] < ticks[:-1]).any())
            ticks, slots = np.unique(ticks, return_inverse=True)
            slots, numbers = slots[~np.isnan(values)], values[~np.isnan(values)]
            values = np.full(ticks.size, np.nan)
            values[slots] = numbers
            differing = np.unique(slots[values[slots] != numbers])
            values[differing] = _means(slots, numbers, ticks.size)[differing]
            repeats += slots.size - int((~np.isnan(values)).sum())
            clashes += differing.size
            if differing.size and not example:
                time = labels(Times(ticks[differing[:1]], like.kind, like.spellings))[0]
                example = f"{quoted(group[0].id)} at {time}"
        filled += int((~np.isnan(values)).sum())
        nodes.append(_Node(ticks, values, group[0].is_column))
    if clashes > max(filled / 2, 1) and max(node.ticks.size for node in nodes) > 1:
        raise InputError(
            f"{where}: most times have several different readings, such as {example}: name the "
            "columns with --column id=NAME, time=NAME and value=NAME, or keep one quantity"
        )
    remarks = (
        (unsorted, "sorted the readings by time"),
        (repeats, f"merged {counted(repeats, 'repeated reading')}"),
        (clashes, f"averaged the readings that differ for one time, first {example}"),
    )
    notes += [f"{where}: {remark}" for applies, remark in remarks if applies]
    return nodes


def _means(slots: np.ndarray, numbers: Floats, size: int) -> Floats:
    counts = np.bincount(slots, minlength=size)
    return np.where(counts > 0, np.bincount(slots, numbers, size) / np.maximum(counts, 1), np.nan)


def _without_stray_rows(rows: Floats, values: Floats) -> tuple[Floats, Floats]:
    """A logger's events come between its steps, with no readings."""
    if rows.size < 3:
        return rows, values
    gaps = np.diff(rows)
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    is_stray = (nearest < 0.75 * np.median(gaps)) & np.isnan(np.fmax.reduce(values, axis=1))
    return (rows[~is_stray], values[~is_stray]) if is_stray.any() else (rows, values)


def _only_changes(nodes: list[_Node]) -> bool:
    """Whether values often move by their last digit, up and down, and yet never stay the same."""
    same = up = down = 0
    for node in nodes[:: len(nodes) // rhythm.SAMPLE + 1]:
        changes = np.diff(node.values[~np.isnan(node.values)] if node.is_column else node.values)
        if (sizes := np.abs(changes[np.abs(changes) > 0])).size:
            smallest = changes[np.abs(changes) < 1.5 * sizes.min()]
            same += int((smallest == 0).sum())
            # Any sensor has one smallest change.
            up, down = (
                up + max(int((smallest > 0).sum()) - 1, 0),
                down + max(int((smallest < 0).sum()) - 1, 0),
            )
    return min(up, down) >= 10 and same <= (up + down) / 100


def _resampled(
    nodes: list[_Node],
    given: float | None,
    is_aligned: bool,
    holds: bool,
    like: Times,
    where: str,
    notes: list[str],
) -> tuple[Floats, Floats]:
    nodes = [
        _Node(node.reported(), node.values[~np.isnan(node.values)], True)
        if node.is_column or not holds
        else node
        for node in nodes
    ]
    sensors = [node.ticks for node in nodes]
    rows = np.unique(np.concatenate(sensors))
    own = rhythm.usual_step(sensors) if rhythm.some(sensors) else given or 1.0
    step = given or own
    if step < 1.5 * own:
        numbers = rhythm.step_numbers(sensors, rows, step)
    else:
        # Rounds first, or one that straddles the hour would be split.
        exact = (
            sensors
            if is_aligned or holds
            else [n * own for n in rhythm.step_numbers(sensors, rows, own)]
        )
        numbers = [np.floor(ticks / step + 1e-6) for ticks in exact]

    occupied = np.unique(np.concatenate(numbers))
    # After a long silence of every sensor, as between two exports, nothing holds.
    longest = max(100, DAY / step) if holds else max(100, occupied.size)
    lengths = np.append(np.diff(occupied), 1)
    lengths = np.where(lengths <= longest, lengths, 1).astype(np.intp)
    check_cells(f"{where}, as steps by nodes (see --step)", int(lengths.sum()) * len(nodes))
    steps = np.repeat(occupied - (lengths.cumsum() - lengths), lengths) + np.arange(lengths.sum())

    values, averaged = np.empty((steps.size, len(nodes))), 0
    for column, (node, own_numbers) in enumerate(zip(nodes, numbers, strict=True)):
        slots, is_known = np.searchsorted(steps, own_numbers), ~np.isnan(node.values)
        # Averaged, a code would be smeared into a likely value.
        is_known &= ~probe_codes(node.values[:, None])[:, 0]
        means = _means(slots[is_known], node.values[is_known], steps.size)
        averaged += int(is_known.sum() - (~np.isnan(means)).sum())
        if holds and slots.size:
            last = np.searchsorted(slots, np.arange(steps.size), side="right") - 1
            held = np.where((last >= 0) & is_known[last], node.values[last], np.nan)
            means = np.where(np.isnan(means), held, means)
        values[:, column] = means

    size = f"{step:g}" if like.kind == "numbers" else _spelt(step)
    notes.append(
        f"{where}: put the readings on a step of {size}{'' if given else ' (see --step)'}: "
        f"{counted(steps.size, 'step')}, {np.isnan(values).mean():.0%} of the cells empty"
        + (f", {counted(averaged, 'reading')} averaged with another" if averaged else "")
    )
    if holds:
        notes.append(
            f"{where}: has a row only for a change, so each value holds until the next row"
        )
    return (steps * step).round(6), values


def _spelt(seconds: float) -> str:
    units = ((DAY, "d"), (3600, "h"), (60, "m"))
    return next(
        (f"{seconds / size:g}{unit}" for size, unit in units if seconds % size == 0),
        f"{seconds:g}s",
    )
