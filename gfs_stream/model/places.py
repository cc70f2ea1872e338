"""Whether places go with a network, and which of them lie within it."""

import numpy as np

from gfs_stream.base.arrays import Mask
from gfs_stream.base.errors import InputError
from gfs_stream.base.geometry import in_space
from gfs_stream.base.ids import near_misses
from gfs_stream.base.notes import listed
from gfs_stream.base.types import Places, Positions
from gfs_stream.model.kriging import FEWEST_SENSORS, uses_elevation

_GRID_SIDE = 32
_MARGIN = 0.05  # of the network's extent: a place so near its edge is not called outside


def check_places(places: Places, ids: tuple[str, ...], sensors: Positions | None) -> list[str]:
    """Refuse places that cannot be estimated from these sensors, and return notes on the rest."""
    own = places.positions
    if sensors is None or sensors.placed.sum() < FEWEST_SENSORS:
        raise InputError("places need the positions of 3 sensors or more: give them with --graph")
    if taken := sorted(set(places.ids) & set(ids)):
        raise InputError(f"--places: a place cannot have a sensor's id, such as {listed(taken)}")
    is_alike = own.geographic == sensors.geographic and not (own.centred or sensors.centred)
    if not is_alike or own.coordinates.shape[1] != sensors.coordinates.shape[1]:
        raise InputError(
            "--places: give the places and the sensors the same kind of position: lat and lon "
            "with no floor, or x and y, or x, y and z"
        )
    notes = list(places.notes)
    has_any = own.elevations is not None or sensors.elevations is not None
    if has_any and not uses_elevation(sensors, own):
        notes.append("Elevation is not used, because some sensors or places have none.")
    if outside := [places.ids[at] for at in np.flatnonzero(~within(sensors, own, _MARGIN))]:
        notes.append(
            f"Outside the network, where an estimate is much less sure: {listed(outside)}."
        )
    return notes


def unplaced(ids: tuple[str, ...], listed_ids: tuple[str, ...]) -> list[str]:
    """A note on the sensors that the table of positions lacks. It must have some of them."""
    strays = sorted(set(ids) - set(listed_ids))
    note = f"--graph has no position for {listed(strays)}{near_misses(strays, listed_ids)}"
    if len(strays) == len(ids):
        raise InputError(note)
    return [note] if strays else []


def within(sensors: Positions, places: Positions, margin: float = 0.0) -> Mask:
    """Which places are in the sensors' convex hull, seen from above and widened by `margin`."""
    own = in_space(sensors.coordinates[sensors.placed], sensors.geographic)
    plane = np.linalg.svd(own - own.mean(axis=0), full_matrices=False)[2][:2]
    # Unlike Qhull, a test along many directions also copes with sensors that stand in a line.
    angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    directions = plane.T @ [np.cos(angles), np.sin(angles)]
    reach = own @ directions
    edges = reach.max(axis=0) + margin * np.ptp(reach, axis=0).max()
    points = in_space(places.coordinates, places.geographic)
    return np.asarray((points @ directions <= edges).all(axis=1))


def grid_over(sensors: Positions, side: int) -> Positions:
    """The middles of `side` × `side` cells that cover a flat network, row by row."""
    points = sensors.coordinates[sensors.placed]
    if sensors.geographic:  # the network may cross the date line
        points[:, 0] = (points[:, 0] - points[0, 0] + 180) % 360 - 180 + points[0, 0]
    axes = points.min(axis=0) + np.outer(np.arange(side) + 0.5, np.ptp(points, axis=0) / side)
    grid = np.stack(np.meshgrid(*axes.T), axis=-1).reshape(-1, 2)
    return Positions(grid, sensors.geographic)


def grid_within(sensors: Positions) -> Places:
    """Places on a grid within the network, named by their row and column."""
    if sensors.coordinates.shape[1] == 2 and sensors.placed.any():
        grid = grid_over(sensors, _GRID_SIDE)
        cells = np.flatnonzero(within(sensors, grid))
        names = tuple("grid-{}-{}".format(*divmod(cell, _GRID_SIDE)) for cell in cells.tolist())
        return Places(names, grid.of(cells))
    raise InputError("--add needs --places, unless the sensors have lat and lon, or x and y")
