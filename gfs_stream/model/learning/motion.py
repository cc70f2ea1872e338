"""Learning how a field moves, from the covariance C of its levels and D of its changes.

The solutions of Dv = wCv are the maximum autocorrelation factors: patterns that are uncorrelated
in both. A pattern's correlation over the lag of those changes is 1 − w/2.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from gfs_stream.base.arrays import Floats, Indices, upright
from gfs_stream.model.dynamics import Dynamics
from gfs_stream.model.learning.gaps import fill, invert

# A node that takes turns is read every few ticks, and over one step a sensor's noise hides how
# long the rest persists. So changes over three steps count as much as those over one.
LAGS = (1, 3)
_MOST_PERSISTENT = 0.99999
_FEWEST_CHANGES = 16
_WHITE_SHARE = 0.95  # a pattern that fades fast looks partly like noise
_LEAST_LEFT = 0.15
_FLOOR = 1e-9  # on a pattern's variance, against the largest


class Changes(NamedTuple):
    """Differences between rows, in order of time, and how many steps each spans."""

    values: Floats
    lags: Indices


def changes_in(values: Floats, ticks: Indices) -> Changes:
    """`ticks` numbers the rows, so a gap in time is not taken for a step."""
    wanted = (ticks[:, None] + LAGS).ravel()
    later = np.minimum(np.searchsorted(ticks, wanted), len(ticks) - 1)
    found = np.flatnonzero(ticks[later] == wanted)
    differences = values[later[found]] - values[found // len(LAGS)]
    seen = np.isfinite(differences).any(axis=1)
    return Changes(differences[seen], np.array(LAGS)[found[seen] % len(LAGS)])


def noise_in(changes: Changes, covariance: Floats) -> Floats:
    """Each node's white noise, given the `covariance` of the `changes`.

    What the other nodes leave unexplained of a change has a variance of 2·noise + slope·lag.
    """
    precision = invert(covariance)[0]
    squares = (fill(changes.values, covariance)[0] @ precision / precision.diagonal()) ** 2
    seen = np.isfinite(changes.values)
    counts = np.array([seen[changes.lags == lag].sum(axis=0) for lag in LAGS])
    sums = np.array([(squares * seen)[changes.lags == lag].sum(axis=0) for lag in LAGS])
    (short, long), (near, far) = LAGS, sums / np.maximum(counts, 1)
    noise = np.clip((long * near - short * far) / (long - short) / 2, 0, far / 2)
    return np.where(counts.min(axis=0) >= _FEWEST_CHANGES, _WHITE_SHARE * noise, 0)


def dynamics_of(
    levels: Floats, changes: Floats, lags: Indices, step: float | None, noise: Floats | None = None
) -> Dynamics:
    """From the two covariances. `lags` are those of the changes that the second was learned on."""
    levels = levels + _FLOOR * levels.diagonal().max() * np.eye(len(levels))
    if noise is not None:
        levels, changes = _without(levels, noise), _without(changes, 2 * noise)
    ratios, patterns = scipy.linalg.eigh(changes, levels)
    # Tabulating 1 − ρ on a logarithmic grid keeps the slowest patterns accurate.
    grid = 1 - np.geomspace(1, 1 - _MOST_PERSISTENT, 2000)
    spans, counts = np.unique(lags, return_counts=True)
    correlations = grid[:, None] ** spans @ (counts / counts.sum())
    persistence = np.interp(1 - ratios / 2, correlations, grid)
    modes = upright(levels @ patterns)  # so that a seeded draw is the same on every machine
    return Dynamics(modes, persistence, step, 0.0 if noise is None else noise)


def _without(covariance: Floats, noise: Floats) -> Floats:
    """`covariance` less `noise` on its diagonal, but with some of every pattern left."""
    shares, patterns = scipy.linalg.eigh(np.diag(noise), covariance)
    left = covariance @ patterns * np.sqrt(np.maximum(1 - shares, _LEAST_LEFT))
    rest: Floats = left @ left.T
    return rest
