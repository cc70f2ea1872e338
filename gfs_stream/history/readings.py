"""Reading past readings from a wide table (a column per node) or a long one (a row per reading)."""

import os
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.base.ids import clean_id, doubts_about, numbered_ids
from gfs_stream.base.limits import check_cells
from gfs_stream.base.notes import counted, listed, quoted
from gfs_stream.base.types import Readings
from gfs_stream.history.timeline import is_unnamed, order_times, time_texts
from gfs_stream.tables.dates import looks_like_date
from gfs_stream.tables.folders import files_in
from gfs_stream.tables.mixups import refuse_network
from gfs_stream.tables.numbers import not_a_number, read_numbers, try_numbers
from gfs_stream.tables.options import DETECT, FileOptions
from gfs_stream.tables.roles import chosen_columns, has_roles
from gfs_stream.tables.source import Source, open_source
from gfs_stream.tables.table import Table, looks_numeric
from gfs_stream.tables.typed_tables import read_table

_NO_DATA_CODES = (
    -99999,
    -9999.9,
    -9999,
    -999.99,
    -999.9,
    -999,
    -99.9,
    -99,
    99999,
    9999.9,
    9999,
    999.9,
)

Grid = tuple[list[str], list[str], Floats]


def read_readings(
    path: str | Path | Iterable[str | Path], options: FileOptions = DETECT
) -> Readings:
    """The readings in one file, several, or a folder, oldest first."""
    paths = [path] if isinstance(path, str | os.PathLike) else path
    parts = [_read_file(file, options) for given in paths for file in files_in(Path(given))]
    if len(parts) == 1:
        return parts[0]
    ids = list(dict.fromkeys(name for part in parts for name in part.ids))
    times = sorted({time for part in parts for time in part.times}, key=lambda t: (len(t), t))
    row_of = {time: row for row, time in enumerate(times)}
    values = np.full((len(times), len(ids)), np.nan)
    for part in parts:
        cells = np.ix_([row_of[time] for time in part.times], list(map(ids.index, part.ids)))
        values[cells] = np.where(np.isnan(part.values), values[cells], part.values)
    return Readings(tuple(ids), tuple(times), values, sum((part.notes for part in parts), ()))


def _read_file(path: Path, options: FileOptions) -> Readings:
    source = open_source(path, options)
    table = read_table(source)
    start = table.first_full_row(("time", "id"), ("time",))
    first = table.row(start)
    if _has_column_per_time(first, options):
        ids, times, values = _read_row_per_node(table.body(start, has_header=True))
    else:
        has_header = source.format == "parquet" or _is_header(first, options)
        table = table.body(start, has_header)
        time_columns, texts = time_texts(table)
        id_column = _id_column(table, time_columns)
        if id_column is None or texts is None:
            refuse_network(table)
            ids, times, values = _read_wide(table, time_columns, texts, has_header)
        else:
            ids, times, values = _read_long(table, time_columns, texts, id_column)
    if np.isnan(values).all():
        raise source.error("there are no readings in it")
    for doubt in doubts_about(ids):
        source.note(doubt)
    return Readings(tuple(ids), tuple(times), values, tuple(source.notes))


def _has_column_per_time(row: list[str], options: FileOptions) -> bool:
    if len(row) < 3 or has_roles(row[:1], options, ["time"]):
        return False
    return all(map(looks_like_date, (row[len(row) // 2], *row[-2:])))


def _is_header(row: list[str], options: FileOptions) -> bool:
    """A row of distinct whole numbers counts as one, since ids are often that."""
    if looks_like_date(row[0]):
        return False
    cells = [cell for cell in row if cell]
    if has_roles(row, options, ["time"]) or not all(map(looks_numeric, cells)):
        return True
    return not row[0] or (all(map(str.isdigit, cells)) and len(set(cells)) == len(cells))


def _id_column(table: Table, time_columns: list[int]) -> int | None:
    """The column of node ids in a long table. A row counter called "id" never repeats."""
    candidates = [column for column in table.columns("id") if column not in time_columns]
    for column in candidates:
        if len(set(table.texts(column))) < len(table):
            return column
    others = [column for column in range(table.width) if column not in time_columns]
    if not candidates and len(time_columns) == 1 and len(others) == 2:
        # Whatever its header, a table of repeated times, words and numbers is long.
        words = [at for at in others if not any(map(looks_numeric, table.texts(at)))]
        if len(words) == 1 and len(set(table.texts(time_columns[0]))) < len(table):
            candidates = [at for at in words if all(table.texts(at))]
            return next(iter(candidates), None)
    is_long = table.columns("value") or chosen_columns(table.header, "id", table.source.options)
    return candidates[0] if candidates and is_long else None


def _read_wide(
    table: Table, time_columns: list[int], texts: Iterable[str] | None, has_header: bool
) -> Grid:
    source = table.source
    if texts is None:
        if table.columns("id") and table.columns("value"):
            raise table.lacks("the time", "name it with --column time=NAME")
        source.note("found no time column, so took the rows in order (see --column time=NAME)")
        times, steps = numbered_ids(len(table)), np.arange(len(table))
    else:
        times, steps = order_times(table, texts, range(len(table)), row_per_time=True)
    if len(time_columns) > 1:
        source.note(
            f"took {listed([table.header[at] for at in time_columns])} for times, not nodes"
        )

    columns = [column for column in range(table.width) if column not in time_columns]
    values, unreadable = try_numbers(table, columns)
    names = [clean_id(table.header[column]) for column in columns]
    if not has_header:
        source.note("has no header, so numbered the nodes from 0")
        names = numbered_ids(len(columns))
    is_text = unreadable.any(axis=0) & np.isnan(values).all(axis=0)
    for row, place in np.argwhere(unreadable & (~is_text | is_text.all()))[:1]:
        raise not_a_number(table, row, columns[place])
    if is_text.any():
        texts_only = [names[place] for place in np.flatnonzero(is_text)]
        source.note(f"left out the columns with no numbers: {listed(texts_only)}")
    is_nameless = np.array([is_unnamed(name) for name in names], dtype=bool)
    for place in np.flatnonzero(is_nameless & ~np.isnan(values).all(axis=0)):
        source.note(f"left out column {columns[place] + 1}, which has no id")

    kept = np.flatnonzero(~is_text & ~is_nameless)
    ids = [names[place] for place in kept]
    if repeated := [name for name, count in Counter(ids).items() if count > 1]:
        raise source.error(f"more than one column has the id {listed(repeated)}")
    return (
        ids,
        times,
        _gather(source, times, ids, steps[:, None], np.arange(len(ids)), values[:, kept]),
    )


def _read_long(table: Table, time_columns: list[int], texts: Iterable[str], id_column: int) -> Grid:
    others = [at for at in range(table.width) if at not in (*time_columns, id_column)]
    for column in table.columns("quantity"):
        if column in others and len(kinds := sorted(set(table.texts(column)))) > 1:
            raise table.source.error(
                f"the column {quoted(table.header[column])} mixes {listed(kinds)}: "
                "keep the rows of one quantity"
            )
    candidates = [column for column in table.columns("value") if column in others][:1]
    if not candidates:
        describing = {at for role in ("id", "lat", "lon", "x", "y") for at in table.columns(role)}
        candidates = [
            column
            for column in others
            if column not in describing
            and not is_unnamed(table.header[column])
            and any(map(looks_numeric, table.texts(column)))
        ]
    if len(candidates) != 1:
        raise table.lacks("the readings", "name their column with --column value=NAME")
    ids, nodes = table.distinct_ids(id_column)
    for row in np.flatnonzero(nodes < 0)[:1]:
        raise table.error(row, f"no id in column {quoted(table.header[id_column])}")
    times, steps = order_times(table, texts, range(len(table)))
    values = read_numbers(table, candidates)
    return ids, times, _gather(table.source, times, ids, steps[:, None], nodes, values)


def _read_row_per_node(table: Table) -> Grid:
    columns = [column for column, name in enumerate(table.header) if looks_like_date(name)]
    id_column = table.column("id") or 0
    if id_column in columns:
        raise table.lacks("the ids", "a table with a column per time needs a column of ids")
    ids, nodes = table.distinct_ids(id_column)
    for row in np.flatnonzero(nodes < 0)[:1]:
        raise table.error(row, f"no id in column {quoted(table.header[id_column])}")
    times, steps = order_times(table, (table.header[at] for at in columns), [0] * len(columns))
    return ids, times, _gather(table.source, times, ids, steps, nodes, read_numbers(table, columns))


def _gather(
    source: Source, times: list[str], ids: list[str], steps: Indices, nodes: Indices, values: Floats
) -> Floats:
    """Put each value at its step and node (which broadcast to it), averaging any that meet."""
    size = len(times) * len(ids)
    check_cells(f"{source.name}, as times by nodes", size)
    _blank_non_readings(source, values)
    present = ~np.isnan(values)
    slots, numbers = (steps * len(ids) + nodes)[present], values[present]
    grid = np.full(size, np.nan)
    grid[slots] = numbers
    filled = size - int(np.isnan(grid).sum())
    if filled < slots.size:
        clashes = np.unique(slots[grid[slots] != numbers])
        source.note(f"merged {counted(slots.size - filled, 'repeated reading')}")
        if clashes.size:
            step, node = divmod(int(clashes[0]), len(ids))
            example = f"{quoted(ids[node])} at {times[step]}"
            if clashes.size > max(filled / 2, 1) and len(times) > 1:
                raise source.error(
                    f"most times have several different readings, such as {example}: name the "
                    "columns with --column id=NAME, time=NAME and value=NAME, or keep one quantity"
                )
            source.note(f"averaged the readings that differ for one time, first {example}")
            grid[clashes] = np.bincount(slots, numbers)[clashes] / np.bincount(slots)[clashes]
    return grid.reshape(len(times), len(ids))


def _blank_non_readings(source: Source, values: Floats) -> None:
    """Infinities, and codes such as -9999 when no true reading comes near them."""
    if infinite := int(np.isinf(values).sum()):
        source.note(f"took {counted(infinite, 'infinite value')} for missing")
        values[np.isinf(values)] = np.nan
    is_code = np.isin(values, _NO_DATA_CODES)
    others = values[~is_code & ~np.isnan(values)] if is_code.any() else np.empty(0)
    for code in np.unique(values[is_code]) if others.size else ():
        if (others / code).max() < 0.5:
            source.note(
                f"took {code:g} for missing, in {counted(int((values == code).sum()), 'cell')}"
            )
            values[values == code] = np.nan
        else:
            source.note(f"kept {code:g} as a reading (if it means no value: --missing={code:g})")
