"""The paper's availability model: a two-state Markov chain at each node."""

import numpy as np

from gfs_stream.base.arrays import Mask


def initial_availability(node_count: int, p0: float, rng: np.random.Generator) -> Mask:
    """Exactly `p0 * node_count` nodes (rounded) online, chosen uniformly."""
    return rng.permutation(node_count) < round(p0 * node_count)


def cross_over(online: Mask, epsilon: float, rng: np.random.Generator) -> Mask:
    """The next tick's availability: each node changes state with probability `epsilon`."""
    return online ^ (rng.random(len(online)) < epsilon)
