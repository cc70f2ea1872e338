"""Tables with a row per node: which column is the id, and where each node is."""

import re
from collections.abc import Sequence

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.base.errors import InputError
from gfs_stream.base.ids import numbered_ids
from gfs_stream.base.limits import check_nodes
from gfs_stream.base.notes import counted, listed, quoted
from gfs_stream.base.roles import ID, Role, plain
from gfs_stream.base.types import Positions
from gfs_stream.network.draft import Draft
from gfs_stream.network.positions import position_columns, read_positions
from gfs_stream.tables.numbers import read_numbers, usual_signs
from gfs_stream.tables.table import Table, looks_numeric

_COST = Role("cost", "cost")


def read_node_table(table: Table) -> Draft:
    """The nodes of a table under its header."""
    check_nodes(table.source.name, len(table))
    axes, positions = read_positions(table)
    costs = read_costs(table)
    column = _id_column(table, [*axes, *table.columns(_COST)])
    if column is None:
        ids = numbered_ids(len(table))
        rows = np.arange(len(table))
    else:
        ids, rows = _one_row_each(table, column, positions)
    positions = positions and positions.of(rows)
    return Draft(
        table.source, ids, positions, None, column is None, None if costs is None else costs[rows]
    )


def read_costs(table: Table) -> Floats | None:
    """What a reading costs each node. An empty cell is the usual 1."""
    column = table.column(_COST)
    if column is None:
        return None
    try:
        costs = read_numbers(table, [column])[:, 0]
        table.refuse((costs < 0) | np.isinf(costs), column, "is not 0 or more (1 is usual)")
    except InputError as error:  # it may well be a price, and the network is whole without it
        table.note(f"left out the column {table.names(column)}: {error}")
        return None
    return np.where(np.isnan(costs), 1.0, costs)


def name_headless_columns(table: Table) -> tuple[str, ...]:
    """Without a header, the columns are an id (unless all are fractions) and then x, y and z."""
    if table.options.columns and position_columns(table)[0]:
        return table.header
    has_id = table.width == 1 or (table.width > 2 and not has_fractions(table, 0))
    names = ("id", "x", "y", "z")[not has_id :][: table.width]
    if table.width > len(names):
        raise table.lacks("the positions", "add a header, or number them as in --column lat=2")
    if table.width > 1:
        table.note(
            f"has no header, so read it as {', '.join(names)} "
            "(for degrees, number the columns as in --column lat=2 --column lon=3)"
        )
    return names


def has_fractions(table: Table, column: int) -> bool:
    cells = table.cells[:1000, column].tolist()
    with_marks = (cell.replace(",", ".") for cell in cells if looks_numeric(cell))
    return any(cell.count(".") == 1 and float(usual_signs(cell)) % 1 > 0 for cell in with_marks)


def _id_column(table: Table, axes: Sequence[int]) -> int | None:
    column = table.column(ID)
    if column is None:
        names = {place: plain(name) for place, name in enumerate(table.header) if place not in axes}
        # A name that ends like a key beats one that does not, and then the leftmost wins.
        order = sorted(names, key=lambda at: not re.search("(id|code|number|no)$", names[at]))
        usable = (at for at in order if not has_fractions(table, at) and all(table.texts(at)))
        column = next((at for at in usable if len(set(table.texts(at))) == len(table)), None)
    if column is None:
        table.note("found no id column, so numbered the nodes from 0 (see --column id=NAME)")
    elif plain(table.header[column]) != "id":
        table.note(f"took the ids from the column {table.names(column)} (see --column id=NAME)")
    return column


def _one_row_each(
    table: Table, column: int, positions: Positions | None
) -> tuple[list[str], Indices]:
    """The ids, and the first row of each. An id may repeat only with the same position."""
    ids, places = table.distinct_ids(column)
    nodes = places.ravel()
    rows = np.unique(nodes, return_index=True)[1]
    coordinates = positions.coordinates if positions else np.empty((len(table), 0))
    same = np.isclose(coordinates, coordinates[rows[nodes]], rtol=0, atol=0, equal_nan=True)
    for row in np.flatnonzero(~same.all(axis=1))[:1]:
        raise table.error(
            row,
            f"the id {quoted(ids[nodes[row]])} has another position in {table.unit} "
            f"{table.lines[rows[nodes[row]]]} (--column id=NAME takes ids from another column)",
        )
    if repeated := [ids[node] for node in np.flatnonzero(np.bincount(nodes) > 1)]:
        table.note(f"merged the rows of {counted(len(repeated), 'id')}: {listed(repeated)}")
    return ids, rows
