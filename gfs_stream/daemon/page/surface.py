"""The field between the sensors, on a coarse grid behind the map."""

from typing import Any

import numpy as np

from gfs_stream.base.arrays import Floats
from gfs_stream.base.types import Positions
from gfs_stream.daemon.core.view import View
from gfs_stream.daemon.page.packing import packed
from gfs_stream.engine.controller import Field
from gfs_stream.model.kriging import Kriging

_CELLS = 48  # along the network's longer side
_RIM = 6  # cells beyond it


class Surface:
    """`points` are on the map, which is a unit square, or NaN. The first are the `sensors`'."""

    def __init__(self, points: Floats, sensors: int) -> None:
        self._sensors = Positions(points[:sensors])
        low = np.nanmin(points, axis=0)
        counts = np.ceil((np.nanmax(points, axis=0) - low) * _CELLS).astype(int) + 2 * _RIM
        self._corner = low - _RIM / _CELLS
        self._columns = counts[0]
        rows, columns = np.indices(counts[::-1]).reshape(2, -1)
        self._grid = Positions(self._corner + (np.column_stack([columns, rows]) + 0.5) / _CELLS)
        self._fits: dict[int, tuple[int, Kriging]] = {}

    def of(self, view: View, quantity: int, field: Field) -> dict[str, Any] | None:
        """None while too few sensors have a value. It refits whenever the history has doubled."""
        nature = view.setup.nature_of(view.quantities[quantity].name)
        if nature.kind != "field":  # nothing lies between two counters or two directions
            return None
        age = len(view.recent).bit_length()
        if quantity not in self._fits or self._fits[quantity][0] != age:
            fields = [past.fields[quantity] for past in view.recent if past.ids == view.ids]
            history = np.array([each.values for each in (*fields, field) if each])
            self._fits[quantity] = age, Kriging(self._sensors, self._grid, history, nature)
        kriging = self._fits[quantity][1]
        values, std = kriging.estimate(field.values, field.std)
        if np.isnan(values).all():
            return None
        return {
            "corner": self._corner,
            "cell": 1 / _CELLS,
            "columns": self._columns,
            "values": packed(values, "<f4"),
            "std": packed(std, "<f4"),
            "sureness": packed(255 * kriging.sureness**3, "u1"),
        }
