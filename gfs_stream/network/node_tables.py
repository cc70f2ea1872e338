"""Tables with a row per node: which column is the id, and where each node is."""

import math
import re
from collections.abc import Sequence

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.base.ids import numbered_ids
from gfs_stream.base.limits import check_nodes
from gfs_stream.base.notes import counted, listed, quoted
from gfs_stream.base.types import Positions
from gfs_stream.network.draft import Draft
from gfs_stream.tables.numbers import is_missing, read_numbers, usual_signs
from gfs_stream.tables.roles import chosen_columns, plain
from gfs_stream.tables.table import Table, looks_numeric

POSITION_ROLES = (("lon", "lat"), ("x", "y"))

# O is left out: it is west in French and Spanish, but east in German and Dutch.
_ANGLE = re.compile(
    r"""(?P<before>[NSEW+-])?\s*(?P<degrees>[\d.]+)\s*
    (?:[°º˚D:\s]\s*(?:(?P<minutes>[\d.]+)\s*
    (?:['′’:\s]\s*(?:(?P<seconds>[\d.]+)\s*(?:["″”]|['′’]{2})?)?)?)?)?
    \s*(?P<after>[NSEW])?""",
    re.VERBOSE,
)


def read_node_table(table: Table) -> Draft:
    """The nodes of a table under its header."""
    check_nodes(table.source.name, len(table))
    axes, geographic = position_columns(table)
    coordinates = read_coordinates(table, axes, geographic)
    column = _id_column(table, axes)
    if column is None:
        ids, rows = numbered_ids(len(table)), np.arange(len(table))
    else:
        ids, rows = _one_row_each(table, column, coordinates)
    positions = Positions(coordinates[rows], geographic) if axes else None
    return Draft(table.source, ids, positions, numbered=column is None)


def name_headless_columns(table: Table) -> tuple[str, ...]:
    """Without a header, the columns are an id (unless all are fractions) and then x, y and z."""
    if table.source.options.columns and position_columns(table)[0]:
        return table.header
    has_id = table.width == 1 or (table.width > 2 and not has_fractions(table, 0))
    names = ("id", "x", "y", "z")[not has_id :][: table.width]
    if table.width > len(names):
        raise table.lacks("the positions", "add a header, or number them as in --column lat=2")
    if table.width > 1:
        table.source.note(
            f"has no header, so read it as {', '.join(names)} "
            "(for degrees, number the columns as in --column lat=2 --column lon=3)"
        )
    return names


def has_fractions(table: Table, column: int) -> bool:
    cells = table.cells[:1000, column].tolist()
    with_marks = (cell.replace(",", ".") for cell in cells if looks_numeric(cell))
    return any(cell.count(".") == 1 and float(usual_signs(cell)) % 1 > 0 for cell in with_marks)


def position_columns(table: Table) -> tuple[list[int], bool]:
    """The columns of the coordinates, if there are any, and whether those are degrees."""
    wants_plane = chosen_columns(table.header, "x", table.source.options)
    for roles in POSITION_ROLES[::-1] if wants_plane else POSITION_ROLES:
        first, second = map(table.column, roles)
        if first is not None and second is not None:
            if roles[0] == "lon":
                return [first, second], True
            heights = [column for column in table.columns("z")[:1] if any(table.texts(column))]
            return [first, second, *heights], False
    return [], False


def read_coordinates(table: Table, axes: Sequence[int], geographic: bool) -> Floats:
    if geographic:
        coordinates = np.column_stack(
            [_degrees(table, axes[0], "EW", 360), _degrees(table, axes[1], "NS", 90)]
        )
    else:
        coordinates = read_numbers(table, axes)
    for row, axis in np.argwhere(np.isinf(coordinates))[:1]:
        raise table.error(row, f"{quoted(table.cells[row, axes[axis]])} is not a coordinate")
    coordinates[np.isnan(coordinates).any(axis=1)] = np.nan
    return coordinates


def _degrees(table: Table, column: int, sides: str, limit: int) -> Floats:
    missing = table.source.options.missing
    angles = np.empty(len(table))
    for row, cell in enumerate(table.texts(column)):
        angle = math.nan if missing and is_missing(cell, missing) else _angle(cell, sides)
        if angle is None or abs(angle) > limit:
            what = "latitude" if limit == 90 else "longitude"
            raise table.error(
                row,
                f"{quoted(cell)} in column {quoted(table.header[column])} is not a {what} "
                "(see --column if the columns are swapped or not in degrees, or --missing)",
            )
        angles[row] = angle
    return angles


def _angle(cell: str, sides: str) -> float | None:
    """Decimal degrees, or degrees, minutes and seconds. No angle is large enough for thousands."""
    is_plain = cell.isascii() and cell[-1:].isdigit() and cell[0] != "'"
    text = (cell if is_plain else usual_signs(cell)).replace(",", ".")
    try:
        if not text[-1:].isalpha() and "_" not in text:
            return float(text)
    except ValueError:
        pass
    if is_missing(cell):
        return math.nan
    found = _ANGLE.fullmatch(" ".join(text.upper().split()))
    if not found or (found["before"] and found["after"]):
        return None
    side = found["before"] or found["after"] or "+"
    try:
        whole, minutes, seconds = (float(found[n] or 0) for n in ("degrees", "minutes", "seconds"))
    except ValueError:
        return None
    if side not in sides + "+-" or minutes >= 60 or seconds > 60:
        return None
    return (-1 if side in "SW-" else 1) * (whole + minutes / 60 + seconds / 3600)


def _id_column(table: Table, axes: Sequence[int]) -> int | None:
    column = table.column("id")
    if column is None:
        names = {place: plain(name) for place, name in enumerate(table.header) if place not in axes}
        # A name that ends like a key beats one that does not, and then the leftmost wins.
        order = sorted(names, key=lambda at: not re.search("(id|code|number|no)$", names[at]))
        usable = (at for at in order if not has_fractions(table, at) and all(table.texts(at)))
        column = next((at for at in usable if len(set(table.texts(at))) == len(table)), None)
    if column is None:
        table.source.note("found no id column, so numbered the nodes from 0 (see --column id=NAME)")
    elif plain(table.header[column]) != "id":
        name = quoted(table.header[column])
        table.source.note(f"took the ids from the column {name} (see --column id=NAME)")
    return column


def _one_row_each(table: Table, column: int, coordinates: Floats) -> tuple[list[str], Indices]:
    """The ids, and the first row of each. An id may repeat only with the same position."""
    ids, places = table.distinct_ids(column)
    nodes = places.ravel()
    for row in np.flatnonzero(nodes < 0)[:1]:
        raise table.error(row, f"no id in column {quoted(table.header[column])} (see --column id=)")
    rows = np.unique(nodes, return_index=True)[1]
    same = np.isclose(coordinates, coordinates[rows[nodes]], rtol=0, atol=0, equal_nan=True)
    for row in np.flatnonzero(~same.all(axis=1))[:1]:
        raise table.error(
            row,
            f"the id {quoted(ids[nodes[row]])} has another position in {table.unit} "
            f"{table.lines[rows[nodes[row]]]} (--column id=NAME takes ids from another column)",
        )
    if repeated := [ids[node] for node in np.flatnonzero(np.bincount(nodes) > 1)]:
        table.source.note(f"merged the rows of {counted(len(repeated), 'id')}: {listed(repeated)}")
    return ids, rows
