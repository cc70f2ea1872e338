"""What `--control change` would save, worked out from readings that come all the time."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats
from gfs_stream.engine.snapshot import Keys, Stateful

_MEMORY = 0.995  # per tick; longer is steadier, but slower to show a change
_SHARE_OF_RANGE = 0.1  # the threshold to assume, where the user has named no error


class ShadowDevices(Stateful):
    """Plays devices that send past a threshold, or after a `heartbeat`.

    `given` has each quantity's threshold, or None where one is to be assumed. `thresholds` are
    those being played.
    """

    per_node: ClassVar[Keys] = {"last": "_last", "ages": "_ages"}
    shared: ClassVar[Keys] = {"sent": "_sent", "heard": "_heard"}

    def __init__(self, node_count: int, given: Mapping[str, float | None], heartbeat: int) -> None:
        self._given = given
        self.thresholds: dict[str, float] = {}
        self._heartbeat = heartbeat
        self._last = np.full((len(given), node_count), np.nan)
        self._ages = np.zeros(node_count)
        self._sent = 0.0
        self._heard = 0.0

    @property
    def saved(self) -> float | None:
        """The share of recent reports that would not have been sent."""
        return 1 - self._sent / self._heard if self._heard else None

    def observe(self, readings: Mapping[str, Floats], ranges: Mapping[str, float]) -> None:
        """Take in a tick's readings of each quantity, NaN where there is none, and its range."""
        self.thresholds = {
            name: given or float(f"{_SHARE_OF_RANGE * ranges[name]:.1g}")
            for name, given in self._given.items()
        }
        thresholds = np.array([*self.thresholds.values()])[:, None]
        table = np.array([readings[name] for name in self._given])
        heard = ~np.isnan(table).all(axis=0)
        self._ages += 1
        moved = (np.abs(table - self._last) > thresholds).any(axis=0)
        sends = heard & (moved | (self._ages >= self._heartbeat))
        is_first = np.isnan(self._last) & ~np.isnan(table)
        self._last = np.where((sends & ~np.isnan(table)) | is_first, table, self._last)
        self._ages[sends] = 0
        self._sent = _MEMORY * self._sent + int(sends.sum())
        self._heard = _MEMORY * self._heard + int((heard & ~is_first.any(axis=0) | sends).sum())
