"""A filled recording at positions that have no readings."""

from dataclasses import replace

import numpy as np

from gfs_stream.base.errors import InputError
from gfs_stream.base.natures import Nature
from gfs_stream.base.types import Places, Positions
from gfs_stream.engine.offline.filling import Filled
from gfs_stream.model.kriging import Kriging
from gfs_stream.model.learning.screening import implausible


def with_places(filled: Filled, sensors: Positions, places: Places, nature: Nature) -> Filled:
    """`filled` with a column for each place. `sensors` has a row for each of its columns."""
    if nature.kind != "field":
        raise InputError(f"--places: a {nature.kind} cannot be estimated from positions")
    table = np.where(implausible(filled.values), np.nan, filled.values)
    kriging = Kriging(sensors, places.positions, table, nature)
    values, std = np.empty((2, len(table), len(places.ids)))
    # Rows with the same gaps share their weights, so they are taken together.
    for row in np.lexsort(np.isnan(table).T):
        values[row], std[row] = kriging.estimate(table[row], filled.std[row])
    return replace(
        filled,
        ids=filled.ids + places.ids,
        values=np.hstack([filled.values, values]),
        std=np.hstack([filled.std, std]),
        count=filled.count + int(np.isfinite(values).sum()),
    )
