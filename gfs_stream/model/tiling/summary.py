"""The leading patterns of a network that is too large for a covariance, from its steps."""

import numpy as np

from gfs_stream.base.arrays import Floats, Singles

_MOST_PATTERNS = 256
_HELD_OUT = 0.2
_BLOCK = 4096  # nodes at a time, in double precision
_FLOOR = 1e-7
_FAINTEST = 0.01  # of its variance in the blend; a pattern seen less is not wholly restored


def recoloured(rows: Floats, covariance: Floats) -> Floats:
    """`rows` changed so that they have this `covariance`: a tile's blend, not its raw sample.

    The change is small, so the rows of different tiles still move together.
    """
    root = np.linalg.cholesky(covariance)
    white = np.linalg.solve(root, rows.T).T
    shares, patterns = np.linalg.eigh(white.T @ white / len(rows))
    evened: Floats = white @ (patterns / np.sqrt(np.maximum(shares, _FAINTEST)) @ patterns.T)
    return evened @ root.T


def summary_of(anomalies: Singles, unit: float) -> tuple[Floats, float]:
    """F and μ, from `anomalies` in that `unit`: a row per node, and a column per step in order.

    Patterns fit the steps that they come from too well, so μ is what the earlier steps' patterns
    leave of the latest steps.
    """
    count, steps = anomalies.shape
    blocks = [anomalies[first : first + _BLOCK] for first in range(0, count, _BLOCK)]
    gram = np.zeros((steps, steps))
    for block in blocks:
        gram += (rows := block.astype(float)).T @ rows
    rank, earlier = (
        max(min(_MOST_PATTERNS, min(count, steps) // 2), 1),
        int(steps * (1 - _HELD_OUT)),
    )
    strengths, mixes = _leading(gram[:earlier, :earlier], rank)
    explained = float(np.sum((gram[earlier:, :earlier] @ mixes) ** 2 / strengths))
    left = (gram.diagonal()[earlier:].sum() - explained) / ((steps - earlier) * count)
    strengths, mixes = _leading(gram, rank)
    factor = np.concatenate([block @ mixes for block in blocks]) * (unit / np.sqrt(steps))
    return factor, unit**2 * float(max(left, _FLOOR * strengths[0] / steps))


def _leading(gram: Floats, rank: int) -> tuple[Floats, Floats]:
    strengths, mixes = np.linalg.eigh(gram)
    floor = max(_FLOOR * strengths[-1], 1e-100)
    return np.maximum(strengths[::-1][:rank], floor), mixes[:, ::-1][:, :rank]
