"""Closed-form scores for a list of nodes, kept in step with a sample set.

Each node k has q = A_kk and r = B_kk. Adding it lowers J by g = r/e, where e = μ + q. If member j
would raise J by l on leaving, and a and b are the products of its `Effect` with k's row, then
exchanging j for k lowers J by

    (r + 2ab − l·e) / (e + a²)
"""

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.sampling.sample_set import Effect, SampleSet
from gfs_stream.model.scan import for_row_chunks, products


class Pool:
    """Scores for the sorted `nodes`, or for all. They follow the changes made through the pool.

    Arrays and positions are in the order of `self.nodes`; `free` marks those that may be added.
    """

    def __init__(self, sample: SampleSet, eligible: Mask, nodes: Indices | None = None) -> None:
        self.sample = sample
        self.nodes = np.arange(len(sample.factor)) if nodes is None else nodes
        self.rows = sample.factor if nodes is None else sample.factor.take(nodes, axis=0)
        self.free: Mask = eligible[self.nodes] & ~sample.contains[self.nodes]
        self.e, self.r = np.empty((2, len(self.nodes)))
        self.rescore()

    def rescore(self) -> None:
        """Compute every candidate's e and r afresh."""
        sample = self.sample

        def score(part: slice) -> None:
            u = self.rows[part].dot(sample.covariance)
            self.e[part] = sample.mu + np.vecdot(u, self.rows[part])
            self.r[part] = np.vecdot(sample.weigh(u), u)

        for_row_chunks(score, self.rows)

    def gains(self) -> Floats:
        """How far adding each node would lower J; −∞ where it is not free."""
        return np.where(self.free, self.r / self.e, -np.inf)

    def exchange_gains(self, slot: int) -> Floats:
        """How far putting each node in the place of `slot`'s would lower J."""
        leaving = self.sample.leaving(slot)
        a, b = products(self.rows, leaving.u, self.sample.covariance.dot(leaving.weighted))
        gains = (self.r + 2 * a * b - leaving.value * self.e) / (self.e + a * a)
        return np.where(self.free, gains, -np.inf)

    def add(self, slot: int, position: int) -> None:
        """Put the candidate at `position` into `slot`, and update the scores."""
        self.free[position] = False
        self._follow(self.sample.add(slot, int(self.nodes[position])))

    def remove(self, slot: int) -> None:
        """Empty `slot`, and update the scores."""
        self._follow(self.sample.remove(slot))

    def exchange(self, slot: int, position: int) -> None:
        """The member that leaves must be in the pool, and is free again."""
        self.free[np.searchsorted(self.nodes, self.sample.slots[slot])] = True
        self.remove(slot)
        self.add(slot, position)

    def _follow(self, effect: Effect) -> None:
        """q −= sign·a² and r −= 2·sign·ab + a²·value, with b from the new Σ: one pass."""
        u, weighted, value, sign = effect
        echo = self.sample.covariance.dot(weighted)
        a, b = products(self.rows, u, -2 * sign * echo - value * u)
        b *= a
        self.r += b
        a *= a
        if effect.sign > 0:
            self.e -= a
        else:
            self.e += a
