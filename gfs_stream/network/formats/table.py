"""Telling an edge list from a node table from a matrix."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfs_stream.base.notes import listed
from gfs_stream.base.roles import (
    AXES,
    ENDS,
    ID,
    LAT,
    LON,
    SOURCE,
    TIME,
)
from gfs_stream.network.draft import Draft
from gfs_stream.network.edge_lists import read_edge_list
from gfs_stream.network.matrices import read_dense_table
from gfs_stream.network.node_tables import (
    has_fractions,
    name_headless_columns,
    read_node_table,
)
from gfs_stream.network.positions import point_column
from gfs_stream.tables.dates import looks_like_date
from gfs_stream.tables.headers import chosen_columns, has_roles
from gfs_stream.tables.numbers import is_missing
from gfs_stream.tables.reading import read_table
from gfs_stream.tables.source import Source
from gfs_stream.tables.table import HEAD_ROWS, Table, looks_numeric

_WIDEST_EDGE_LIST = 4
_ROWS_TRIED = 5


def read(source: Source) -> Draft:
    table = read_table(source)
    table = replace(table, cells=np.asarray(table.cells))
    layout: str | None = source.options.graph_format
    has_header = source.options.graph_header
    start = table.first_full_row(ENDS, *AXES)
    is_labelled = _labels_match(table, start)
    named = None if has_header is False or is_labelled else _named_layout(table, start, layout)
    if layout in (None, "nodes") and named is None and not is_labelled:
        _refuse_readings(table, start)
    if layout is None and named is None and (is_labelled or _is_matrix(table, start)):
        layout = "matrix"
        if table.width <= _WIDEST_EDGE_LIST and not is_labelled:
            table.note("read it as a matrix (see --graph-format)")
    if has_header is None and layout == "matrix":
        has_words = not _mostly_numbers(table.cells[start, 1:])
        has_header = len(table) - start > table.width or has_words or is_labelled
    elif has_header is None:
        has_header = named is not None or _has_header(table, start)

    table = table.body(start, has_header)
    layout = layout or named or _unnamed_layout(table, has_header)
    if layout == "matrix":
        return read_dense_table(table, has_header)
    if layout == "edges":
        return read_edge_list(table, has_header)
    if not has_header:
        table = replace(table, header=name_headless_columns(table))
    return read_node_table(table)


def _refuse_readings(table: Table, start: int) -> None:
    """For a table from row `start` on, whose first row names neither edges nor positions."""
    options = table.options
    below = table.cells[start + 1 :][-_ROWS_TRIED:]
    if options.columns or not len(below):
        return
    is_dated = all(map(looks_like_date, below[:, 0].tolist()))
    # Neither sign is enough: an id can be the word "time", or read as a date, like 1-2-3.
    if has_roles(table.row(start)[:1], options, [TIME]):
        holds_readings = is_dated or all(map(looks_numeric, below[:, 0].tolist()))
    else:
        holds_readings = is_dated and table.width > _WIDEST_EDGE_LIST
    if holds_readings:
        raise table.source.error(
            "its first column is the time, so it holds readings, not edges or positions: "
            "`gfs-stream fit --history` makes a --model of those (or see --column)"
        )


def _named_layout(table: Table, start: int, given: str | None) -> str | None:
    """What the first row says that the table holds, if it is a header that we know."""
    # Columns chosen by number must not make a header of a row that holds those numbers.
    by_name = tuple(pair for pair in table.options.columns if not pair[1].isdigit())
    names = table.row(start)
    options = replace(table.options, columns=by_name)
    has_id = has_roles(names, options, [ID])
    has_positions = has_roles(names, options, *AXES)
    has_positions = has_positions or point_column(table.take(slice(start + 1, None))) is not None
    # In a list of stations, "from" and "to" are years.
    lists_stations = has_id and has_positions and not chosen_columns(names, SOURCE, options)
    if has_roles(names, options, ENDS) and not lists_stations:
        return "edges"
    return "nodes" if has_positions or (has_id and given == "nodes") else None


def _labels_match(table: Table, start: int) -> bool:
    """Whether the first row and the first column list the same ids, as round a matrix."""
    if len(table) - start != table.width or table.width < 3:
        return False
    above = table.row(start)
    beside = table.cells[start + 1 :, 0].tolist()
    labels = {name.casefold() for name in (above[1:] if above[-1] else above[:-1])}
    if looks_numeric(above[0]) and above[-1]:
        # A symmetric matrix with no labels also has the same first row and column.
        return False
    return len(labels) == len(beside) and labels == {name.casefold() for name in beside}


def _is_matrix(table: Table, start: int) -> bool:
    height = len(table) - start
    if abs(height - table.width) > 1 or height < 2:
        return False
    side = min(height, table.width, HEAD_ROWS)
    corner = table.cells[len(table) - side :, table.width - side :]
    inner = corner[1:, 1:].ravel().tolist()
    if 2 * sum(looks_numeric(cell) or is_missing(cell) for cell in inner) <= len(inner):
        return False
    if table.width > _WIDEST_EDGE_LIST:
        return True
    # A short edge list is about square too.
    diagonal = set(corner.diagonal().tolist())
    is_symmetric = bool((corner == corner.T).all())
    is_hollow = all(not cell.strip("0.,eE+") for cell in diagonal)
    return side > 2 and (is_hollow or (is_symmetric and (side > 3 or len(diagonal) == 1)))


def _mostly_numbers(cells: NDArray[Any]) -> bool:
    texts = cells.ravel().tolist()
    return 2 * sum(looks_numeric(cell) or not cell for cell in texts) > len(texts)


def _has_header(table: Table, start: int) -> bool:
    """A first row is a header if it has words where the rows below have numbers."""
    first = table.row(start)
    below = table.cells[start + 1 : start + HEAD_ROWS].T.tolist()
    if not below[0]:
        return False
    numeric = [2 * sum(map(looks_numeric, cells)) > len(cells) for cells in below]
    words = [not looks_numeric(cell) and not is_missing(cell) for cell in first]
    recurs = any((table.cells[start + 1 :, :2] == cell).any() for cell in first[:2] if cell)
    if any(numeric) and all(w or not c for w, c, n in zip(words, first, numeric, strict=True) if n):
        return any(word and is_numeric for word, is_numeric in zip(words, numeric, strict=True))
    if not any(numeric) and not recurs and table.width > 1:
        raise table.error(
            start,
            f"{listed(first, 3)} may be a header or an edge: "
            "pass --graph-header yes or --graph-header no",
        )
    return False


def _unnamed_layout(table: Table, has_header: bool) -> str:
    if has_roles(table.header, table.options, ENDS):
        return "edges"
    if has_roles(table.header, table.options, *AXES):
        return "nodes"
    unclear = table.lacks(
        "the edges or the positions",
        "name them (--column source=NAME --column target=NAME, or lat and lon, or x and y), "
        "or pass --graph-format",
    )
    if table.width < 2 or (table.width > _WIDEST_EDGE_LIST and not has_header):
        raise unclear
    firsts, seconds = (set(table.cells[:100_000, column].tolist()) for column in (0, 1))
    rows = min(len(table), 100_000)
    shared = len(firsts & seconds)
    if has_fractions(table, 1) and 2 * shared < len(seconds):
        if has_header or 2 * len(firsts) <= rows:
            raise unclear
        return "nodes"
    # Ids beside whole-number positions: no id twice, and few of them in the next column.
    may_be_nodes = len(firsts) == rows and 2 * shared < len(seconds) and len(seconds) > 2
    names_nodes = has_header and any(table.columns(role) for role in (LAT, LON, TIME))
    if (
        (may_be_nodes and (has_header or table.width > 2))
        or names_nodes
        or (has_header and not shared)
    ):
        raise unclear
    table.note("read it as a list of edges (see --graph-format)")
    return "edges"
