"""Reading a node before it can cross a limit unseen.

A node must report once a limit is within 3 predicted standard deviations of its value, unless it is
already known to be beyond that limit. Further ahead its variance grows as a random walk's does.
"""

from collections.abc import Sequence

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.engine.alarms.limits import Limit, levels_at
from gfs_stream.engine.estimation.interface import Marginals

_SIGMAS = 3.0  # fewer save readings, but miss more crossings
_SIGMAS_TO_CALL_BACK = 2.0  # a sleep that was planned on a prediction survives a nearer reading


class Clearance:
    """How far each node is from each of its limits, on the safe side."""

    def __init__(self, limits: Sequence[Limit], ids: Sequence[str]) -> None:
        self._levels = levels_at(limits, ids)
        self._signs = np.array([1.0 if limit.kind == "below" else -1.0 for limit in limits])[
            :, None
        ]

    def safe_ticks(self, prior: Marginals, last: Floats, rates: Floats) -> Floats:
        """For how many more ticks each node may rest. It is negative if it should report now."""
        gaps = self._signs * (prior.values - self._levels)
        is_on = (gaps < 0) & (self._signs * (last - self._levels) < 0)
        nearest = np.fmin.reduce(np.where(is_on, np.inf, gaps), initial=np.inf)
        spare = (np.maximum(nearest, 0) / _SIGMAS) ** 2 - np.nan_to_num(prior.variances)
        ticks: Floats = spare / np.fmax(rates, 1e-100)
        return ticks

    def safe_readings(self, values: Floats, rates: Floats, waits: Indices) -> Floats:
        """A low and a high row. A node that reads outside them should not sleep for its wait."""
        edges = self._levels + self._signs * _SIGMAS_TO_CALL_BACK * np.sqrt(rates * waits)
        # A node that was expected beyond a limit may sleep only if it reads beyond it.
        is_beyond = self._signs * (values - self._levels) < 0
        edges = np.where(is_beyond, self._levels, edges)
        is_low = (self._signs > 0) != is_beyond
        low = np.fmax.reduce(np.where(is_low, edges, np.nan), initial=-np.inf)
        high = np.fmin.reduce(np.where(is_low, np.nan, edges), initial=np.inf)
        return np.array([low, high])
