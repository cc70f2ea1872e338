"""Long gaps in a recording. The smoother is right about the next step, but not about the next day.

Far from a reading there are three better estimates: a stand-in from the readings before the gap,
one from those after it, and what the model's covariance makes of the other nodes at that step.
Each counts by its precision, and they take over from the smoother as the distance grows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.engine.estimation.interface import Marginals
from gfs_stream.model.field_model import FieldModel
from gfs_stream.model.regression.conditional import Conditional
from gfs_stream.model.regression.day import Day
from gfs_stream.model.regression.stand_in import are_enough, fit_stand_in, most_alike

_LONG = 24  # steps; in a shorter gap the smoother is best, and its band holds
_ROWS = 2000  # that a stand-in learns from
_REACH = 3  # times its own length that the rows on each side of a gap span, if there are so many
_TAKING_OVER = 1.0  # days from a reading at which the smoother has 1/e of the say


def refill_long_gaps(model: FieldModel, table: Floats, smoothed: Marginals, day: Day) -> None:
    """Change `smoothed` in place. `table` has a row a step, and a column a node of `model`."""
    values, variances = smoothed
    is_read = ~np.isnan(table)
    np.copyto(values, table, where=is_read)
    variances[is_read] = 0
    for node in range(table.shape[1]):
        edges = np.flatnonzero(np.diff(~is_read[:, node], prepend=False, append=False))
        for start, end in edges.reshape(-1, 2).tolist():
            if end - start < _LONG:
                continue
            gap = _Gap(table, smoothed, node, np.arange(start, end))
            far = _mixed([*gap.stand_ins(day), gap.conditional(model)])
            kept = np.exp(-gap.distances / (_TAKING_OVER * day.ticks))
            cells = gap.steps, node
            values[cells] = far.values + kept * (values[cells] - far.values)
            variances[cells] = far.variances + kept / 2 * (variances[cells] - far.variances)


def _mixed(estimates: list[tuple[Floats, Floats]]) -> Marginals:
    """They share much of their error, so a second does not halve the variance."""
    values, variances = np.swapaxes(estimates, 0, 1)
    shares = 1 / (variances + 1e-100)
    shares /= shares.sum(axis=0)
    mean = np.sum(shares * values, axis=0)
    return Marginals(mean, np.sum(shares * (variances + (values - mean) ** 2), axis=0))


@dataclass(frozen=True, eq=False)
class _Gap:
    """The `steps` at which `table` lacks a `node`. `field` has estimates for all of `table`."""

    table: Floats
    field: Marginals
    node: int
    steps: Indices

    @property
    def distances(self) -> Floats:
        """From each step to the node's nearest reading."""
        first = self.steps[0] - 1 if self.steps[0] > 0 else -np.inf
        last = self.steps[-1] + 1 if self.steps[-1] + 1 < len(self.table) else np.inf
        distances: Floats = np.minimum(self.steps - first, last - self.steps)
        return distances

    def stand_ins(self, day: Day) -> Iterator[tuple[Floats, Floats]]:
        """One from each side that has enough readings."""
        before = np.arange(self.steps[0])
        after = np.arange(len(self.table) - 1, self.steps[-1], -1)
        others = self._others
        for side in before, after:
            stride = 1 + min(_REACH * len(self.steps), len(side)) // _ROWS
            rows = side[::-stride][:_ROWS][::-1]
            own = self.table[rows, self.node]
            if not are_enough(own):
                continue
            peers = others[most_alike(own, self.table[np.ix_(rows, others)])]
            stand_in = fit_stand_in(rows.astype(float), own, self.table[np.ix_(rows, peers)], day)
            values, variances = (part[np.ix_(self.steps, peers)] for part in self.field)
            yield stand_in.at(self.steps.astype(float), values, variances, day)

    def conditional(self, model: FieldModel) -> tuple[Floats, Floats]:
        """The node given its best-correlated peers, with no memory."""
        conditional = Conditional.of(model, self.node, self._others)
        return conditional.at(self.field.values[np.ix_(self.steps, conditional.peers)])

    @cached_property
    def _others(self) -> Indices:
        """The nodes that were read in most of the gap."""
        return np.flatnonzero(np.isnan(self.table[self.steps]).mean(axis=0) < 0.5)
