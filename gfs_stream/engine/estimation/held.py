"""The estimator for nodes that no model knows: each one's last value, less sure as it ages."""

import math

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.estimation.interface import (
    NO_CHECKS,
    Checks,
    Estimate,
    Estimator,
    estimate_of,
)
from gfs_stream.engine.estimation.jumps import SIGMAS, SPREADS, Jumps
from gfs_stream.engine.estimation.outlooks import SeparateOutlook

_MEMORY = 0.95  # per reading of a node
_POOLED_READINGS = 4  # what the other nodes' changes count for, against a node's own
_LONGEST = 1e6  # ticks
UNKNOWN = 1e100  # a variance that outweighs any other, and can still be summed


class Held(Estimator):
    """Each node is a random walk. One that has never reported stands at the others' mean."""

    remembers = True
    per_node = ("values", "ages", "counts", "_squares", "_weights")
    parts = ("_jumps",)

    def __init__(self, node_count: int, *, reject_wild: bool = True) -> None:
        self.values = np.full(node_count, np.nan)
        self.ages, self.counts = np.zeros(node_count), np.zeros(node_count, np.int64)
        self._squares, self._weights = np.zeros((2, node_count))
        self._jumps, self._reject_wild = Jumps(node_count), reject_wild

    def advance(self, ticks: float) -> None:
        self.ages = np.minimum(self.ages + ticks, _LONGEST)

    def estimate(self, nodes: Indices, readings: Floats) -> Estimate | None:
        changes = readings - self.values[nodes]
        heard = ~np.isnan(self.values)
        spread = float(np.std(self.values[heard])) if heard.sum() > 2 else math.nan
        bar = np.maximum(SIGMAS * np.sqrt(self._variances()[nodes]), SPREADS * spread)
        far = (np.abs(changes) > bar) & (bar > 0) & self._reject_wild
        wild = far & ~self._jumps.judge(nodes, readings, self.values[nodes], far)
        self.rechecks = self._jumps.unsettled(nodes[wild])

        told = ~far & ~np.isnan(changes)
        again, ages = nodes[told], np.maximum(self.ages[nodes[told]], 1)
        self._squares[again] = _MEMORY * self._squares[again] + changes[told] ** 2 / ages
        self._weights[again] = _MEMORY * self._weights[again] + 1
        kept = nodes[~wild]
        self.values[kept], self.ages[kept] = readings[~wild], 0
        self.counts[kept] += 1
        if not (heard := ~np.isnan(self.values)).any():
            return None
        values = np.where(heard, self.values, self.values[heard].mean())
        return estimate_of(values, self._variances(), nodes[wild])

    def checks(self) -> Checks:
        """None are needed: the variances are the changes that were seen."""
        return NO_CHECKS

    def outlook(self, counted: Mask) -> SeparateOutlook:
        variances = np.nan_to_num(self._variances(), nan=UNKNOWN)
        return SeparateOutlook(
            counted * variances, np.where(counted, np.nan_to_num(self._rates(), nan=UNKNOWN), 0)
        )

    def _rates(self) -> Floats:
        """The variance that a tick adds; NaN until some node has reported twice."""
        weight = self._weights.sum()
        pooled = self._squares.sum() / weight if weight else math.nan
        rates: Floats = self._squares + _POOLED_READINGS * pooled
        return rates / (self._weights + _POOLED_READINGS)

    def _variances(self) -> Floats:
        heard = ~np.isnan(self.values)
        variances = np.where(self.ages > 0, self._rates() * self.ages, 0)
        count = int(heard.sum())
        spread = np.var(self.values[heard], ddof=1) * (1 + 1 / count) if count > 1 else math.nan
        return np.where(heard, variances, spread + variances[heard].sum() / max(count, 1))
