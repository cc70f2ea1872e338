"""What its peers imply for a sensor over a whole recording: their median, moved to its level.

Peers are chosen by the concordance of their changes over many lags, not of their levels. An offset
or a drift touches few changes, so a failing sensor keeps its peers.
"""

from typing import NamedTuple

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.engine.quality.detector import quantile
from gfs_stream.engine.quality.peers import PEERS, medians

_MOST = 2000  # changes, and candidates for a peer, so that the work grows only with the cells
_LARGEST_CHANGE = 3.0  # root mean squares, so that one storm does not choose the peers


class Implied(NamedTuple):
    """`discord` is how far the peers disagree at each step. `peers` has a row for each."""

    values: Floats
    discord: Floats
    peers: Floats


def most_alike(table: Floats) -> list[tuple[Indices, float]]:
    """For each row of `table`, which is a sensor: its peers, and their median concordance."""
    rng = np.random.default_rng(0)
    count, steps = table.shape
    lags = np.geomspace(1, steps / 10 + 1, _MOST).astype(int)
    starts = rng.integers(steps - lags + 1) - 1
    changes = table[:, starts + lags] - table[:, starts.clip(0)]
    is_known = 1.0 - np.isnan(changes)
    changes = np.nan_to_num(changes)
    largest = _LARGEST_CHANGE * changes.std(axis=1, keepdims=True)
    changes = changes.clip(-largest, largest)
    others = rng.permutation(count)[:_MOST]
    # A peer's missing readings count against it, and the sensor's own do not.
    squares = np.sum(changes**2, axis=1, keepdims=True) + is_known @ changes[others].T ** 2
    likeness = 2 * changes @ changes[others].T / (squares + 1e-300)
    likeness[others, np.arange(len(others))] = -np.inf
    best = np.argsort(-likeness)[:, : min(PEERS, count - 1)]
    return [(others[own], quantile(row[own])) for own, row in zip(best, likeness, strict=True)]


def implied_by(peers: Floats, readings: Floats) -> Implied:
    """NaN wherever no peer has a reading."""
    if not len(peers):
        peers = np.full((1, len(readings)), np.nan)
    opinions = peers - medians((peers - medians(peers)).T)[:, None]
    values = medians(opinions)
    discord = medians(np.abs(opinions - values))
    values[np.isnan(peers).all(axis=0)] = np.nan
    return Implied(values + quantile(readings - values), discord, peers)
