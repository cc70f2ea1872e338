"""Tables with a row per edge."""

from collections.abc import Callable

import numpy as np

from gfs_stream.base.arrays import Indices
from gfs_stream.base.limits import check_nodes
from gfs_stream.base.roles import (
    DISTANCE,
    ENDS,
    WEIGHT,
    plain,
)
from gfs_stream.network.draft import Draft, Edges
from gfs_stream.tables.numbers import read_numbers
from gfs_stream.tables.table import Table, looks_numeric


def read_edge_list(table: Table, has_header: bool) -> Draft:
    source, target = map(table.column, ENDS)
    if source is None or target is None:
        source = 0
        target = 1
    if table.width < 2 or source == target:
        raise table.lacks("two ends for each edge", "see --column source=NAME")
    ids, ends = table.distinct_ids(source, target)
    check_nodes(table.source.name, len(ids))

    others = [column for column in range(table.width) if column not in (source, target)]
    column, are_distances = value_column(table, others, by_place=not has_header)
    values = None if column is None else read_numbers(table, [column])[:, 0]
    # A row with one id and nothing else lists a node.
    is_edge = ends[:, 1] >= 0
    if values is not None:
        table.refuse(~is_edge & ~np.isnan(values), target, "is no id")
    rows = np.flatnonzero(is_edge)
    edges = Edges(
        ends[rows, 0],
        ends[rows, 1],
        None if values is None else values[rows],
        _placer(table, rows),
        are_distances,
        called_weights=column is None or (has_header and plain(table.header[column]) != "value"),
    )
    return Draft(table.source, ids, edges=edges)


def _placer(table: Table, rows: Indices) -> Callable[[int], str]:
    """Names an edge's line without keeping the cells alive."""
    prefix = f"{table.source.name}, {table.unit}"
    lines = table.lines[rows]
    return lambda edge: f"{prefix} {lines[edge]}"


def value_column(table: Table, others: list[int], by_place: bool) -> tuple[int | None, bool]:
    """Which of `others` holds the edges' numbers, and whether those are distances."""
    source = table.source
    options = table.options
    if options.edge_values == "ignore":
        return None, False
    others = [column for column in others if any(table.texts(column))]
    wants_distance = options.edge_values == "distance" or table.chosen(DISTANCE)
    for role in (DISTANCE, WEIGHT) if wants_distance else (WEIGHT, DISTANCE):
        for column in table.columns(role):
            if column in others:
                return column, role is DISTANCE
    if by_place and others:
        if options.edge_values is None:
            source.note(f"took column {others[0] + 1} for weights (see --edge-values)")
        return others[0], False
    numeric = [at for at in others if looks_numeric(next(filter(None, table.texts(at))))]
    if len(numeric) == 1 and options.edge_values:
        return numeric[0], False
    if numeric:
        source.note(
            f"gave every edge the weight 1, ignoring {table.names(*numeric)} "
            "(see --column weight=NAME or distance=NAME)"
        )
    return None, False
