"""Series from a table with a column per node (wide), a row per reading (long) or a row per node."""

import itertools
import re
from collections import Counter
from dataclasses import replace

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.base.errors import InputError
from gfs_stream.base.ids import clean_id, numbered_ids
from gfs_stream.base.notes import listed, quoted
from gfs_stream.base.roles import ENDS, ID, LAT, LON, TIME, VALUE, Role, X, Y, plain
from gfs_stream.history import columns as find
from gfs_stream.history.quantities import (
    answers_to,
    is_housekeeping,
    is_quantity,
    quantity_in,
    unit_in,
)
from gfs_stream.history.series import Series, Times, unread
from gfs_stream.history.times import is_unnamed, read_times, table_times
from gfs_stream.tables.dates import looks_like_date
from gfs_stream.tables.headers import has_roles
from gfs_stream.tables.numbers import read_numbers, refuse_text, try_numbers
from gfs_stream.tables.table import Table, encoded, looks_numeric

_VOID = re.compile(r"(?i)-\d+|0|false|no?|invalid")


class NotReadingsError(InputError):
    """A table of nodes or edges, which may well lie in a folder of readings."""


def read_any_layout(table: Table) -> list[Series]:
    """The series in a table whose header is still to be found."""
    options = table.options
    start = table.first_full_row((TIME, ID), (TIME,))
    first = table.row(start)
    is_dated = len(first) > 2 and all(map(looks_like_date, (first[len(first) // 2], *first[-2:])))
    if is_dated and not has_roles(first[:1], options, [TIME]):
        return _read_row_per_node(table.body(start, has_header=True))
    has_header = table.source.format == "Parquet" or _is_header(table, start)
    table = table.body(start, has_header)
    if has_header:
        table = _with_joined_header(_without_repeated_header(table))
    return read_body(table, has_header)


def _with_joined_header(table: Table) -> Table:
    """Names that repeat are told apart by a row above them.

    Either one row names the sensors and the other the quantities, or each name was wrapped.
    """
    header = table.header
    names = Counter(filter(None, header))
    repeated = [at for at, name in enumerate(header) if names[name] > 1]
    for above in table.above if repeated and not table.units else ():
        # A cell that was merged across columns is written in the first of them.
        spread = tuple(itertools.accumulate(above, _or_earlier))
        if len({(spread[at], header[at]) for at in repeated}) < len(repeated):
            continue
        if 2 * len(repeated) > len(header):
            rows = sorted((spread, header), key=lambda row: sum(map(bool, map(quantity_in, row))))
            sensors, quantities = rows
            times = table.columns(TIME)
            joined = (header[at] if at in times else name for at, name in enumerate(sensors))
            return replace(table, header=tuple(joined), quantities=quantities)
        joined = (" ".join(filter(None, pair)) for pair in zip(above, header, strict=True))
        return replace(table, header=tuple(joined))
    return table


def _or_earlier(earlier: str, cell: str) -> str:
    return cell or earlier


def _without_repeated_header(table: Table) -> Table:
    """Files that were joined end to end have a header each."""
    for column in table.columns(TIME)[:1]:
        suspects = table.rows_with(column, table.header[column])
        repeats = [row for row in suspects if tuple(table.row(row)) == table.header]
        if 0 < len(repeats) < len(table):
            return table.take(np.delete(np.arange(len(table)), repeats))
    return table


def read_body(table: Table, has_header: bool = True) -> list[Series]:
    """The series in a wide or a long table under its header."""
    _refuse_several_clocks(table)
    time_columns, times = table_times(table)
    others = [column for column in range(table.width) if column not in time_columns]
    if times is not None and (keys := find.long_keys(table, others, times)):
        return read_long(table, times, others, keys)
    _refuse_network(table, times)
    if times is None:
        if table.columns(ID) and table.columns(VALUE):
            raise table.lacks("the time", "name it with --column time=NAME")
        table.note("found no time column, so took the rows in order (see --column time=NAME)")
        times = Times(np.arange(len(table), dtype=float), "numbers")
    elif times.kind == "words":
        # A time of day comes round again without being a repeat.
        words = [times.spellings[tick] for tick in times.ticks.tolist()]
        times = Times(np.arange(len(table), dtype=float), "words", dict(enumerate(words)))
    if len(time_columns) > 1:
        table.note(f"took {table.names(*time_columns)} for times, not nodes")
    if not has_header and not table.chosen(VALUE):
        table.note(
            "has no header, so took each column for a node, numbered from 0 (if a column holds "
            "ids, count the columns from 1 and pass --column id=NUMBER --column value=NUMBER)"
        )
        numbers = dict(zip(others, numbered_ids(len(others)), strict=True))
        table = replace(table, header=tuple(numbers.get(at, "") for at in range(table.width)))
    return read_wide(table, times, others)


def _is_header(table: Table, start: int) -> bool:
    """A row of distinct whole numbers counts as one, since ids are often that."""
    row = table.row(start)
    if has_roles(row, table.options, [TIME]) and not looks_like_date(row[0]):
        return True
    cells = [cell for cell in row if cell]
    pairs = zip(row[:4], table.row((start + len(table)) // 2), strict=False)
    if any(
        all(looks_like_date(c) or re.match(r"\d\d?(:\d\d){1,2}$", c) for c in pair)
        for pair in pairs
    ):
        return False
    is_numbered = all(map(str.isdigit, cells)) and len(set(cells)) == len(cells)
    return is_numbered or not row[0] or not all(map(looks_numeric, cells))


def _refuse_several_clocks(table: Table) -> None:
    named = table.columns(TIME)
    for column in named[1:]:
        if table.header[column] != table.header[named[0]]:
            continue
        cells = table.sample(column)
        if cells != table.sample(named[0]) and re.match(
            r"\d{10}|\d+([-/.]\w+){2}", "".join(cells[:1])
        ):
            raise table.source.error(
                f"has several columns {table.names(column)} with different times: "
                "export the series joined by time, or a file for each"
            )


def _refuse_network(table: Table, times: Times | None) -> None:
    """For a table each of whose columns is about to be taken for a node."""

    def named(*roles: Role) -> list[int]:
        found = [at for role in roles for at in table.columns(role)[:1]]
        return found if len(found) == len(roles) else []

    is_timed = named(TIME)
    # A logger may write its position in every row, but it has no row for each of many ids.
    has_positions = all(map(table.sample, named(LAT, LON)))
    is_log = is_timed and times and not (named(ID) and has_positions and not named(VALUE))
    telltale = (not is_log and named(LAT, LON)) or (not is_timed and named(ID, X, Y))
    ends = named(*ENDS)
    if telltale:
        kind = "a table of nodes"
    # Sensors are often called node1 and node2, and so are the ends of an edge.
    elif ends and not (is_timed or plain(table.header[ends[0]]).startswith(("node", "id"))):
        telltale = ends
        kind = "a list of edges"
    else:
        return
    raise NotReadingsError(
        f"{table.source.name}: it has the columns {table.names(*telltale)}, so it is {kind}, "
        "not of readings: give it as --graph (or see --column)"
    )


def read_wide(table: Table, times: Times, columns: list[int]) -> list[Series]:
    """A series for each of these columns that holds readings."""
    source = table.source
    if chosen := [at for at in table.chosen(VALUE) if at in columns]:
        columns = chosen
    elif asides := find.asides(table, columns):
        table.note(f"left out the columns that are not sensors: {table.names(*asides)}")
        columns = [column for column in columns if column not in asides]
    values, unreadable, units = try_numbers(table, columns, with_units=True)
    is_empty = np.isnan(np.fmax.reduce(values, axis=0))
    is_text = unreadable.any(axis=0) & is_empty
    for at in np.flatnonzero(unreadable.any(axis=0) & (~is_text | is_text.all())):
        refuse_text(table, unreadable[:, at], columns[at])
    if is_text.any():
        table.note(
            f"left out the columns with no numbers: {table.names(*np.array(columns)[is_text])}"
        )

    series = []
    for place, column in enumerate(columns):
        if is_unnamed(name := clean_id(table.header[column])):
            if not is_empty[place]:
                table.note(f"left out column {column + 1}, which has no id")
        elif not is_text[place]:
            unit = (
                units[place]
                or "".join(table.units[column : column + 1]).strip("-()[]")
                or unit_in(name)
            )
            is_nameless = bool(chosen) or VALUE.fits(name) or is_quantity(name)
            quantity = "".join(table.quantities[column : column + 1])
            readings = values[:, place]
            series.append(
                Series(source.name, name, times, readings, quantity, unit, True, is_nameless)
            )
    for (name, *_), count in Counter((e.id, e.quantity, e.unit) for e in series).items():
        if count > 1:
            raise source.error(f"more than one column has the id {quoted(name)}")
    return series


def read_long(table: Table, times: Times, others: list[int], keys: find.Keys) -> list[Series]:
    """A series for each id, quantity and unit."""
    source = table.source
    wanted = table.options.quantity
    others = [at for at in others if at not in keys]
    senders = [] if keys.id is None else find.sender_columns(table, others, keys.id)
    candidates = find.value_columns(table, others)
    candidates = [at for at in candidates if at not in senders] or candidates
    senders = [at for at in senders if at not in candidates]
    if not candidates:
        raise table.lacks("the readings", "name their column with --column value=NAME")
    names = {column: table.header[column] for column in candidates}
    # Only a column that may be chosen is read, or a fault in another would stand in the way.
    usual = [at for at in candidates if not is_housekeeping(names[at])] or candidates
    read = [at for at in candidates if wanted and answers_to(wanted, names[at])]
    if not read and (means := [at for at in candidates if find.MEAN.fits(names[at])]):
        # Beside a mean stand its interval's least, greatest and so on.
        usual = candidates = means[:1]
    read = read or (usual if len(usual) == 1 else [])
    series = [unread(source.name, names[at]) for at in candidates if at not in read]

    if keys.id is not None:
        table.distinct_ids(keys.id)  # refuses an empty one
    groups = rows_by(table, [at for at in dict.fromkeys([*keys, *senders]) if at is not None])
    for column in read:
        values, unreadable, (unit,) = try_numbers(table, [column], with_units=True)
        numbers = _without_void(table, values[:, 0], others)
        worded = []
        is_plain = any(role.fits(names[column]) for role in (VALUE, find.MEAN, find.STATE))
        own_name = "" if is_plain and len(candidates) == 1 else names[column]
        for rows in groups:
            name, quantity, own_unit = (
                "" if at is None else table.cells[rows[0], at] for at in keys
            )
            if (faults := unreadable[rows, 0]).any():
                if faults.sum() < np.isfinite(numbers[rows]).sum() or np.isnan(numbers).all():
                    refuse_text(table.take(rows), faults, column)
                worded.append(name or quantity)
                continue
            own_unit = own_unit or unit or unit_in(names[column])
            each = Series(
                source.name,
                clean_id(name),
                times.take(rows),
                numbers[rows],
                quantity or own_name,
                own_unit,
                sender=clean_id(
                    "-".join(filter(None, (table.cells[rows[0], at] for at in senders)))
                ),
            )
            if keys.id is None:
                each.id = quantity or names[column]
                each.is_column = True
                each.is_nameless = True
            series.append(each)
        if worded:
            source.note(
                f"left out what has more words than numbers (see --missing): {listed(worded)}"
            )
    return series


def rows_by(table: Table, columns: list[int]) -> list[Indices]:
    """The rows that agree in these columns, each group in order of first appearance."""
    keys = np.zeros(len(table), dtype=np.intp)
    for place, column in enumerate(columns):
        texts, codes = table.distinct(column)
        keys = np.unique(keys * len(texts) + codes, return_inverse=True)[1] if place else codes
    order = np.argsort(keys, kind="stable")
    return sorted(
        np.split(order, np.flatnonzero(np.diff(keys[order])) + 1), key=lambda rows: rows[0]
    )


def _without_void(table: Table, values: Floats, others: list[int]) -> Floats:
    for column in set(table.columns(find.VALIDITY)[:1]) & set(others):
        texts, codes = table.distinct(column)
        if (is_void := np.array([bool(_VOID.fullmatch(text)) for text in texts])[codes]).any():
            table.note(f"left out the readings that {table.names(column)} marks as void")
            values[is_void] = np.nan
    return values


def _read_row_per_node(table: Table) -> list[Series]:
    columns = [column for column, name in enumerate(table.header) if looks_like_date(name)]
    id_column = table.column(ID) or 0
    if id_column in columns:
        raise table.lacks("the ids", "a table with a column per time needs a column of ids")
    texts = encoded(table.header[at] for at in columns)
    times = read_times(table.source, *texts, lambda _, text: table.source.error(text))
    ids, nodes = table.distinct_ids(id_column)
    rows = zip(nodes.flat, read_numbers(table, columns), strict=True)
    return [Series(table.source.name, ids[node], times, row, is_column=True) for node, row in rows]
