"""Keeping estimates to the values that a quantity can take."""

import math
from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats
from gfs_stream.base.natures import Nature
from gfs_stream.engine.snapshot import Keys, Stateful


class NaturalRange(Stateful):
    """A quantity of unknown nature is taken to be an amount until a reading of it is negative."""

    shared: ClassVar[Keys] = {"lowest": "_lowest"}

    def __init__(self, nature: Nature) -> None:
        self._nature = nature
        self._lowest = math.inf

    def observe(self, readings: Floats) -> None:
        """Take in readings that were believed."""
        self._lowest = float(readings.min(initial=self._lowest))

    def clip(self, values: Floats, last: Floats) -> None:
        """Change `values` in place. A node's `last` reading outranks the range, if it is beyond."""
        nature = self._nature
        if nature.kind == "direction":
            values[values != last] %= nature.high
            return
        low = nature.low
        if low is None:
            low = 0.0 if self._lowest >= 0 else -math.inf
        np.maximum(values, np.fmin(last, low), out=values)
        np.minimum(values, np.fmax(last, nature.high), out=values)
