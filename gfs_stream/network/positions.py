"""Where the rows of a table are: degrees, a plane or points in WKT, and floors."""

import re

import numpy as np

from gfs_stream.base.arrays import Floats, Mask
from gfs_stream.base.errors import InputError
from gfs_stream.base.geometry import EARTH_RADIUS_KM
from gfs_stream.base.notes import counted, quoted
from gfs_stream.base.roles import AXES, LON, Role, X, Z
from gfs_stream.base.types import Positions
from gfs_stream.network.angles import read_degrees
from gfs_stream.tables.numbers import is_missing, read_numbers
from gfs_stream.tables.table import HEAD_ROWS, Table

# In a `crs` column: the coordinates mean just what their columns' names say.
AS_WRITTEN = "as written"

_SYSTEM = Role("crs", "crs|srs|srid|epsg(code)?")
_FLOOR = Role("floor", "(floor|storey|story)(no|number)?|etage|stock(werk)?|geschoss|piso|planta")
_ELEVATION = Role("elevation", "(station|site|ground)?(elevation|elev|altitude|alt)m?")
_NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d\d?)?)"
_POINT = re.compile(
    rf"(?:SRID=(\d+);)?(?:MULTI)?POINT ?[ZM]* ?(?:EMPTY|\(+ *{_NUMBER} +{_NUMBER}[^,()]*\)+)",
    re.IGNORECASE,
)
_IN_DEGREES = re.compile(
    r"(epsg:*)?(4[0-7]\d\d|6318|6668|7844)$|wgs ?84$|.*crs84|geog", re.IGNORECASE
)
_GROUND = re.compile(r"g|gf|ground( floor)?|eg|erdgeschoss|rdc|bajo|baja", re.IGNORECASE)
_STOREY = 3.0  # metres
_LARGEST_SITE = 2000.0  # metres; beyond it a storey counts for nothing


def position_columns(table: Table) -> tuple[list[int], bool]:
    """The columns of the coordinates, if there are any, and whether they are named as degrees."""
    wants_plane = table.chosen(X)
    for roles in AXES[::-1] if wants_plane else AXES:
        first, second = map(table.column, roles)
        if first is not None and second is not None:
            if roles[0] is LON:
                return [first, second], True
            heights = [column for column in table.columns(Z)[:1] if any(table.texts(column))]
            return [first, second, *heights], False
    return [], False


def point_column(table: Table) -> int | None:
    """The column that holds points as well-known text."""
    rows = map(table.row, range(min(len(table), HEAD_ROWS)))
    return next((at for row in rows for at, cell in enumerate(row) if _POINT.fullmatch(cell)), None)


def read_positions(table: Table) -> tuple[list[int], Positions | None]:
    """The columns that were used, and a position for each row."""
    axes, geographic = position_columns(table)
    system = next((cell for at in table.columns(_SYSTEM) for cell in table.sample(at)), "")
    is_chosen = any(table.chosen(x) for x, _ in AXES)
    if not is_chosen and (column := point_column(table)) is not None:
        axes = [column]
        geographic = False
        coordinates, system = _read_points(table, column, system)
    elif geographic:
        coordinates = np.column_stack(
            [read_degrees(table, axes[0], "EW", 360), read_degrees(table, axes[1], "NS", 90)]
        )
    elif axes:
        coordinates = np.ascontiguousarray(read_numbers(table, axes))
    else:
        return [], None
    for column, is_infinite in zip(axes, np.isinf(coordinates).T, strict=False):
        table.refuse(is_infinite, column, "is not a coordinate")
    coordinates[np.isnan(coordinates).any(axis=1)] = np.nan

    if not geographic and not is_chosen:
        if system:
            geographic = bool(_IN_DEGREES.match(system)) and _within_globe(coordinates[:, :2])
        elif _look_like_degrees(coordinates):
            geographic = True
            table.note("took x and y for longitude and latitude (--column x=NAME keeps a plane)")
        coordinates = coordinates[:, :2] if geographic else coordinates
    if system != AS_WRITTEN and (is_unknown := _at_null_island(coordinates, geographic)).any():
        coordinates[is_unknown] = np.nan
        rows = counted(int(is_unknown.sum()), "row")
        table.note(f"took 0,0 for an unknown position, in {rows}")
    floors = table.columns(_FLOOR)[:1] if coordinates.shape[1] == 2 else []
    heights = table.columns(_ELEVATION)[:1]
    positions = Positions(coordinates, geographic, _read_elevations(table, heights))
    return axes + floors + heights, _stacked(table, floors[0], positions) if floors else positions


def _read_elevations(table: Table, columns: list[int]) -> Floats | None:
    try:
        return read_numbers(table, columns)[:, 0] if columns else None
    except InputError as error:  # the network is whole without them
        table.note(f"left out the column {table.names(columns[0])}: {error}")
        return None


def _read_points(table: Table, column: int, system: str) -> tuple[Floats, str]:
    coordinates = np.full((len(table), 2), np.nan)
    for row, cell in enumerate(table.texts(column)):
        if found := _POINT.fullmatch(cell):
            coordinates[row] = float(found[2] or "nan"), float(found[3] or "nan")
            system = found[1] or system
        elif not is_missing(cell, table.options.missing):
            raise table.error(row, f"{quoted(cell)} is not a point, as in POINT (-3.2 57.1)")
    return coordinates, system


def _within_globe(coordinates: Floats) -> bool:
    return not (np.abs(coordinates) > (360, 90)).any()


def _away_from_origin(coordinates: Floats) -> Floats:
    return coordinates[np.abs(coordinates[:, :2]).sum(axis=1) > 0, :2]


def _look_like_degrees(coordinates: Floats) -> bool:
    """A plan's coordinates start near its origin and stop at centimetres. Degrees do neither."""
    places = _away_from_origin(coordinates)
    if coordinates.shape[1] != 2 or len(places) < 3 or not _within_globe(places):
        return False
    extent = np.ptp(places, axis=0).max()
    remoteness = np.abs(places).min(axis=0).max()
    # Further out, fewer decimals are evidence enough.
    decimals = 1 if remoteness > 8 * extent else 2
    is_fine = np.abs(places - places.round(decimals)) > 1e-9
    return bool(remoteness > max(extent, 2) and is_fine.mean() >= 0.4)


def _at_null_island(coordinates: Floats, geographic: bool) -> Mask:
    """0,0 far from every other node is how a database says that it does not know."""
    others = _away_from_origin(coordinates)
    if len(others) < (1 if geographic else 3):
        return np.zeros(len(coordinates), dtype=bool)
    # No land is within 4° of it. On a plane it is an ordinary corner, unless this is a map grid.
    near = 4 if geographic else max(20 * np.ptp(others, axis=0).max(), 1e4)
    is_far = np.abs(others).max(axis=1).min() > near
    return np.asarray((coordinates[:, :2] == 0).all(axis=1) & is_far)


def may_be_misread(positions: Positions) -> bool:
    """Whether a table of these needs `AS_WRITTEN` to read back the same."""
    coordinates = positions.coordinates
    geographic = positions.geographic
    is_unknown = _at_null_island(coordinates, geographic).any()
    return bool(is_unknown) or (not geographic and _look_like_degrees(coordinates))


def _stacked(table: Table, column: int, positions: Positions) -> Positions:
    """With the floor as a height, since rooms above one another are not at one place."""
    texts, codes = table.distinct(column)
    levels = list(map(_level, texts))
    plan = positions.coordinates
    if None in levels:
        unknown = quoted(texts[levels.index(None)])
        table.note(f"ignored the floors, since {unknown} is not a number")
    if None in levels or len(set(levels)) < 2 or np.isnan(plan).all():
        return positions
    if positions.geographic:
        middle = np.nanmean(plan, axis=0)
        plan = (
            np.radians(plan - middle) * (np.cos(np.radians(middle[1])), 1) * EARTH_RADIUS_KM * 1e3
        )
        if np.nanmax(np.abs(plan)) > _LARGEST_SITE:
            return positions
    table.note(f"took each floor for {_STOREY:g} m of height (a z column gives another)")
    heights = np.where(np.isnan(plan[:, 0]), np.nan, _STOREY * np.array(levels, dtype=float)[codes])
    return Positions(np.column_stack([plan, heights]), centred=positions.geographic)


def _level(text: str) -> float | None:
    if is_missing(text) or _GROUND.fullmatch(text):
        return 0
    number = re.search(r"-?\d{1,4}(\.\d+)?", text)
    if re.search(r"(?i)^b\d*$|basement|cellar|ug$|keller|sous", text):
        return -abs(float(number[0])) if number else -1
    return float(number[0]) if number else None
