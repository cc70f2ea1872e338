"""Refusing readings that were given as a network, and a network that was given as readings."""

from gfs_stream.base.notes import listed
from gfs_stream.tables.dates import looks_like_date
from gfs_stream.tables.roles import END_ROLES, columns_for, has_roles, plain
from gfs_stream.tables.table import Table, looks_numeric

WIDEST_EDGE_LIST = 4
_ROWS_TRIED = 5


def refuse_readings(table: Table, start: int) -> None:
    """For a table from row `start` on, whose first row names neither edges nor positions."""
    options, below = table.source.options, table.cells[start + 1 :][-_ROWS_TRIED:]
    if options.columns or not len(below):
        return
    is_dated = all(map(looks_like_date, below[:, 0].tolist()))
    # Neither sign is enough: an id can be the word "time", or read as a date, like 1-2-3.
    if has_roles(table.row(start)[:1], options, ["time"]):
        holds_readings = is_dated or all(map(looks_numeric, below[:, 0].tolist()))
    else:
        holds_readings = is_dated and table.width > WIDEST_EDGE_LIST
    if holds_readings:
        raise table.source.error(
            "its first column is the time, so it holds readings, not edges or positions: "
            "`gfs-stream fit --history` makes a --model of those (or see --column)"
        )


def refuse_network(table: Table) -> None:
    """For a table under its header, each of whose columns is about to be taken for a node."""
    header, options = table.header, table.source.options

    def names(*roles: str) -> list[str]:
        found = [columns_for(header, role, options) for role in roles]
        return [header[columns[0]] for columns in found] if all(found) else []

    is_timed = bool(names("time"))
    if telltale := names("lat", "lon") or (not is_timed and names("id", "x", "y")):
        kind = "a table of nodes"
    # Sensors are often called node1 and node2, and so are the ends of an edge.
    elif (telltale := names(*END_ROLES)) and not (
        is_timed or plain(telltale[0]).startswith(("node", "id"))
    ):
        kind = "a list of edges"
    else:
        return
    raise table.source.error(
        f"it has the columns {listed(telltale)}, so it is {kind}, not of readings: "
        "give it as --graph (or see --column)"
    )
