"""Telling an edge list from a node table from a matrix, and reading edge lists."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfs_stream.arrays import Indices
from gfs_stream.network.draft import Draft, Edges
from gfs_stream.network.limits import check_nodes
from gfs_stream.network.matrices import read_dense_table
from gfs_stream.network.node_tables import (
    POSITION_ROLES,
    has_fractions,
    name_headless_columns,
    read_node_table,
)
from gfs_stream.network.notes import listed, quoted
from gfs_stream.network.numbers import is_missing, read_numbers
from gfs_stream.network.roles import chosen_columns, has_roles
from gfs_stream.network.table import HEAD_ROWS, Table, looks_numeric

_END_ROLES = ("source", "target")


def read_graph_table(table: Table, layout: str | None, has_header: bool | None) -> Draft:
    """`layout` is "edges", "matrix" or "nodes". It and `has_header` are detected when None."""
    options = table.source.options
    start = table.first_full_row(_END_ROLES, *POSITION_ROLES)
    names = table.row(start)
    # Columns chosen by number must not be mistaken for a header that holds those numbers.
    by_name = replace(options, columns=tuple(c for c in options.columns if not c[1].isdigit()))
    named = None
    if has_header is not False and not _labels_match(table, start):
        if has_roles(names, by_name, _END_ROLES):
            named = "edges"
        elif has_roles(names, by_name, *POSITION_ROLES) or (
            layout == "nodes" and has_roles(names, by_name, ["id"])
        ):
            named = "nodes"
    if layout is None and named is None and _is_matrix(table, start):
        layout = "matrix"
    if has_header is None and layout == "matrix":
        has_words = not _mostly_numbers(table.cells[start, 1:])
        has_header = len(table) - start > table.width or has_words or _labels_match(table, start)
    elif has_header is None:
        has_header = named is not None or _has_header(table, start)

    table = table.body(start, has_header)
    layout = layout or named or _unnamed_layout(table, has_header)
    if layout == "matrix":
        return read_dense_table(table, has_header)
    if layout == "edges":
        return _read_edge_list(table, has_header)
    return read_node_table(
        table if has_header else replace(table, header=name_headless_columns(table))
    )


def _labels_match(table: Table, start: int) -> bool:
    """Whether the first row and the first column list the same ids, as round a matrix."""
    if len(table) - start != table.width or table.width < 3:
        return False
    above, beside = table.row(start), table.cells[start + 1 :, 0].tolist()
    labels = {name.casefold() for name in (above[1:] if above[-1] else above[:-1])}
    if looks_numeric(above[0]) and above[-1]:
        # A symmetric matrix with no labels also has the same first row and column.
        return False
    return len(labels) == len(beside) and labels == {name.casefold() for name in beside}


def _is_matrix(table: Table, start: int) -> bool:
    height = len(table) - start
    if _labels_match(table, start):
        return True
    if abs(height - table.width) > 1 or height < 2:
        return False
    side = min(height, table.width, HEAD_ROWS)
    corner = table.cells[len(table) - side :, table.width - side :]
    inner = corner[1:, 1:].ravel().tolist()
    if 2 * sum(looks_numeric(cell) or is_missing(cell) for cell in inner) <= len(inner):
        return False
    is_even = bool((corner == corner.T).all()) and len(set(corner.diagonal().tolist())) == 1
    # A short edge list is about square too.
    return (
        table.width > 4
        or (is_even and side > 2)
        or (height == 4 == table.width and all(map(_mostly_numbers, corner.T)))
    )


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
    if has_roles(table.header, table.source.options, _END_ROLES):
        return "edges"
    if has_roles(table.header, table.source.options, *POSITION_ROLES):
        return "nodes"
    unclear = table.lacks(
        "the edges or the positions",
        "name them (--column source=NAME --column target=NAME, or lat and lon, or x and y), "
        "or pass --graph-format",
    )
    if table.width < 2 or (table.width > 4 and not has_header):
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
    names_nodes = has_header and any(table.columns(role) for role in ("lat", "lon", "time"))
    if (
        (may_be_nodes and (has_header or table.width > 2))
        or names_nodes
        or (has_header and not shared)
    ):
        raise unclear
    table.source.note("read it as a list of edges (see --graph-format)")
    return "edges"


def _read_edge_list(table: Table, has_header: bool) -> Draft:
    source, target = map(table.column, _END_ROLES)
    if source is None or target is None:
        source, target = 0, 1
    if table.width < 2 or source == target:
        raise table.lacks("two ends for each edge", "see --column source=NAME")
    ids, ends = table.distinct_ids(source, target)
    check_nodes(table.source.name, len(ids))
    for row in np.flatnonzero(ends[:, 0] < 0)[:1]:
        raise table.error(row, f"no id in column {quoted(table.header[source])}")

    others = [column for column in range(table.width) if column not in (source, target)]
    column, are_distances = value_column(table, others, by_place=not has_header)
    values = None if column is None else read_numbers(table, [column])[:, 0]
    # A row with one id and nothing else lists a node.
    is_edge = ends[:, 1] >= 0
    if values is not None:
        for row in np.flatnonzero(~is_edge & ~np.isnan(values))[:1]:
            raise table.error(row, f"no id in column {quoted(table.header[target])}")
    rows = np.flatnonzero(is_edge)
    edges = Edges(
        ends[rows, 0],
        ends[rows, 1],
        None if values is None else values[rows],
        _placer(table, rows),
        are_distances,
    )
    return Draft(table.source, ids, edges=edges)


def _placer(table: Table, rows: Indices) -> Callable[[int], str]:
    """Names an edge's line without keeping the cells alive."""
    prefix, lines = f"{table.source.name}, {table.unit}", table.lines[rows]
    return lambda edge: f"{prefix} {lines[edge]}"


def value_column(table: Table, others: list[int], by_place: bool) -> tuple[int | None, bool]:
    """Which of `others` holds the edges' numbers, and whether those are distances."""
    source, options = table.source, table.source.options
    if options.edge_values == "ignore":
        return None, False
    others = [column for column in others if any(table.texts(column))]
    wants_distance = options.edge_values == "distance" or chosen_columns(
        table.header, "distance", options
    )
    for role in ("distance", "weight") if wants_distance else ("weight", "distance"):
        for column in table.columns(role):
            if column in others:
                return column, role == "distance"
    if by_place and others:
        if options.edge_values is None:
            source.note(f"took column {others[0] + 1} for weights (see --edge-values)")
        return others[0], False
    numeric = [at for at in others if looks_numeric(next(filter(None, table.texts(at))))]
    if len(numeric) == 1 and options.edge_values:
        return numeric[0], False
    if numeric:
        source.note(
            f"gave every edge the weight 1, ignoring {listed([table.header[n] for n in numeric])} "
            "(see --column weight=NAME or distance=NAME)"
        )
    return None, False
