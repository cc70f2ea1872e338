"""A filled recording at positions that have no readings."""

from dataclasses import replace

import numpy as np

from gfs_stream.base.errors import InputError
from gfs_stream.base.natures import Nature
from gfs_stream.base.types import Places
from gfs_stream.engine.offline.filling import Filled
from gfs_stream.engine.snapshot import positions_in
from gfs_stream.model.kriging import Kriging
from gfs_stream.model.learning.screening import implausible


def with_places(
    filled: Filled, sites: Places, known: set[str], places: Places | None, nature: Nature
) -> Filled:
    """`filled` with a column for each of `places`. `sites` says where the sensors are.

    A sensor that is not `known` by any reading is estimated as a place is.
    """
    if nature.kind != "field":
        if places is not None:
            raise InputError(f"--places: a {nature.kind} cannot be estimated from positions")
        return filled
    unread = np.flatnonzero(sites.positions.placed & ~np.isin(sites.ids, list(known)))
    groups = [Places(tuple(sites.ids[node] for node in unread), sites.positions.of(unread)), places]
    sensors = sites.positions.of(positions_in(sites.ids, filled.ids))
    table = np.where(np.isin(filled.ids, list(known)), filled.values, np.nan)
    table[implausible(table)] = np.nan
    ids = tuple(dict.fromkeys(filled.ids + sum((group.ids for group in groups if group), ())))
    room = (0, 0), (0, 0), (0, len(ids) - len(filled.ids))
    values, std = np.pad([filled.values, filled.std], room, constant_values=np.nan)
    # Estimates are smoother than the field, so the kernel is fitted to readings if it can be.
    is_read = filled.std == 0
    history = np.where(is_read, table, np.nan) if is_read.mean() > 0.5 else table
    for group in groups:
        if group and group.ids:
            columns = positions_in(ids, group.ids)
            kriging = Kriging(sensors, group.positions, history, nature)
            # Rows with the same gaps share their weights, so they are taken together.
            for row in np.lexsort(np.isnan(table).T):
                values[row, columns], std[row, columns] = kriging.estimate(
                    table[row], filled.std[row]
                )
    count = filled.count + np.isfinite(values).sum() - np.isfinite(filled.values).sum()
    return replace(filled, ids=ids, values=values, std=std, count=int(count))
