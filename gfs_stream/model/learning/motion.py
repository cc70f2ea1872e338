"""Learning how a field moves, from the covariance C of its levels and D of its changes.

The solutions of Dv = wCv are the maximum autocorrelation factors: patterns that are uncorrelated
in both. A pattern's correlation over the lag of those changes is 1 − w/2.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.model.dynamics import Dynamics

# A node that takes turns is read every few ticks, and over one step a sensor's noise hides how
# long the rest persists. So changes over three steps count as much as those over one.
_LAGS = (1, 3)
_MOST_PERSISTENT = 0.99999
_FLOOR = 1e-9  # on a pattern's variance, against the largest


class Changes(NamedTuple):
    """Differences between rows, in order of time, and how many steps each spans."""

    values: Floats
    lags: Indices


def changes_in(values: Floats, ticks: Indices) -> Changes:
    """`ticks` numbers the rows, so a gap in time is not taken for a step."""
    wanted = (ticks[:, None] + _LAGS).ravel()
    later = np.minimum(np.searchsorted(ticks, wanted), len(ticks) - 1)
    found = np.flatnonzero(ticks[later] == wanted)
    differences = values[later[found]] - values[found // len(_LAGS)]
    seen = np.isfinite(differences).any(axis=1)
    return Changes(differences[seen], np.array(_LAGS)[found[seen] % len(_LAGS)])


def dynamics_of(levels: Floats, changes: Floats, lags: Indices, step: float | None) -> Dynamics:
    """From the two covariances. `lags` are those of the changes that the second was learned on."""
    levels = levels + _FLOOR * levels.diagonal().max() * np.eye(len(levels))
    ratios, patterns = scipy.linalg.eigh(changes, levels)
    # Tabulating 1 − ρ on a logarithmic grid keeps the slowest patterns accurate.
    grid = 1 - np.geomspace(1, 1 - _MOST_PERSISTENT, 2000)
    spans, counts = np.unique(lags, return_counts=True)
    correlations = grid[:, None] ** spans @ (counts / counts.sum())
    return Dynamics(levels @ patterns, np.interp(1 - ratios / 2, correlations, grid), step)
