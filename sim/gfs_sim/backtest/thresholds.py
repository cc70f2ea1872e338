"""Ideal devices under `--control change`: they measure in every tick, and lose no message."""

from collections.abc import Sequence

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.engine.controller import Selection


class ThresholdDevices:
    """A device reports all of its quantities together, and takes up the wanted settings then."""

    def __init__(
        self,
        quantities: Sequence[str],
        count: int,
        included: Indices,
        excluded: Indices,
        limits: Sequence[Sequence[float]] = (),
    ) -> None:
        """`limits` are those that every device is told, by quantity."""
        self._limits = limits
        self._quantities = quantities
        self._included = included
        self._excluded = excluded
        self._sent = np.full((len(quantities), count), np.nan)
        self._thresholds = np.full((len(quantities), count), np.nan)  # NaN: none yet
        self._due = np.zeros(count)

    def report(self, selection: Selection, values: Floats) -> Indices:
        """The nodes that send. `values` has a row per quantity, with NaN for no measurement."""
        measured = ~np.isnan(values)
        is_calm = np.abs(values - self._sent) <= self._thresholds
        for calm, limits, now, last in zip(is_calm, self._limits, values, self._sent, strict=False):
            calm &= np.digitize(now, limits) == np.digitize(last, limits)
        sends = (measured & ~is_calm).any(axis=0) | (self._due <= selection.tick)
        sends[selection.nodes] = True
        sends[self._included] = True
        sends[self._excluded] = False
        sends &= measured.any(axis=0)

        np.copyto(self._sent, values, where=sends & measured)
        for name, thresholds in zip(self._quantities, self._thresholds, strict=True):
            thresholds[sends] = (selection.thresholds or {}).get(name, np.nan)
        self._due[sends] = selection.tick + (selection.heartbeat or np.inf)
        return np.flatnonzero(sends)
