"""The estimator of a whole network: a model's where it can, and a zero-order hold elsewhere.

The model's nodes are found by id. One that has left the network stays in the model, unseen. A node
that the model lacks is held, and so is one that is isolated, whose readings the model never sees.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import NO_NODES, Floats, Indices, Mask
from gfs_stream.engine.estimation.hold import ZeroOrderHold
from gfs_stream.engine.estimation.interface import (
    ALL,
    Estimator,
    Forecast,
    Innovations,
    Marginals,
    Observations,
    Some,
)
from gfs_stream.engine.estimation.kalman import KalmanFilter
from gfs_stream.engine.estimation.memoryless import Memoryless
from gfs_stream.engine.estimation.tiled import TiledFilter
from gfs_stream.engine.estimation.trend import Trend
from gfs_stream.engine.estimation.truncation import truncated
from gfs_stream.engine.policy import Policy
from gfs_stream.engine.snapshot import Keys, Move, Snapshot, positions_in, unpacked
from gfs_stream.model.dynamics import Tiling
from gfs_stream.model.field_model import FieldModel

_RECENT = 48  # ticks; an older reading would make the filter too sure of a node that has gone


def estimator_for(model: FieldModel, policy: Policy) -> Estimator:
    """The estimator of a model's own nodes."""
    if not policy.memory or model.dynamics is None:
        return Memoryless(model, policy)
    kind = TiledFilter if isinstance(model.dynamics, Tiling) else KalmanFilter
    return kind(model, policy.tick)


class CombinedEstimator(Estimator):
    """`modelled` are the nodes that the model knows. Values wrap round at `period`."""

    parts: ClassVar[Keys] = {
        "hold": "hold",
        "filter": "_filter",
        "memoryless": "_memoryless",
        "trend": "trend",
    }

    def __init__(
        self,
        model: FieldModel | None,
        ids: tuple[str, ...],
        policy: Policy,
        period: float | None = None,
    ) -> None:
        self._ids = ids
        self._inner = None if model is None else estimator_for(model, policy)
        self._memoryless = self._inner if isinstance(self._inner, Memoryless) else None
        self._filter = None if self._memoryless else self._inner
        self._columns = positions_in(model.ids if model else (), ids)
        self._nodes = positions_in(ids, model.ids if model else ())
        self.modelled: Mask = self._columns >= 0
        self.hold = ZeroOrderHold(len(ids), period)
        self.trend = Trend(len(ids))
        self._bounds: Floats | None = None
        self.isolate(np.zeros(len(ids), bool))
        # Where readings come when they like, a field from one tick's alone would be of no use.
        wants_memory = policy.memory and policy.remembers_without_dynamics
        self.remembers = self._inner is None or self._inner.remembers or wants_memory

    @property
    def wild(self) -> Indices:
        """The nodes whose readings a model with no memory has just left out."""
        if self.remembers or self._memoryless is None:
            return NO_NODES
        return self._nodes[self._memoryless.wild]

    def isolate(self, isolated: Mask) -> None:
        """From now on exactly these nodes follow their own readings alone, and inform no other."""
        self._held = isolated | ~self.modelled
        self._holds_any = bool(self._held.any())
        self._informing = np.where(isolated, -1, self._columns)

    def predict(self, ticks: float) -> None:
        """Time passes for both parts."""
        self._bounds = None
        self.hold.predict(ticks)
        if self._inner is not None:
            self._inner.predict(ticks)

    def update(self, observations: Observations) -> Innovations:
        """Each reading's innovation comes from the part that answers for its node."""
        self._bounds = observations.bounds if observations.bounds is not None else self._bounds
        ages = self.hold.ages.copy()
        innovations = self.hold.update(observations)
        if self._inner is not None:
            modelled = self._inner.update(observations.among(self._informing, self._nodes))
            modelled = Innovations(self._nodes[modelled.nodes], *modelled[1:])
            if self._holds_any:
                held = innovations.only(self._held[innovations.nodes])
                modelled = Innovations.joined(modelled, held)
            innovations = modelled
        return self.trend.update(innovations, ages)

    def posterior(self) -> Marginals:
        """With memory, a node that has just been read has exactly its reading."""
        hold = self.hold
        if self._inner is None:
            values, variances = hold.posterior()
        else:
            values, variances = self.implied()
            if self._holds_any or not self._inner.remembers:
                held = hold.posterior()
                if self.remembers and not self._inner.remembers:
                    own = np.where(hold.counts > 0, held.variances, np.inf)
                    both = fused(values, variances, held.values, own)
                    values, variances = held if np.isnan(values).all() else both
                values = np.where(self._held, held.values, values)
                variances = np.where(self._held, held.variances, variances)
        if self.remembers:
            values += self.trend.offsets(hold.ages)
            fresh = (hold.ages == 0) & (hold.counts > 0)
            values[fresh] = hold.values[fresh]
            variances[fresh] = 0
        if self._bounds is not None:
            nodes = np.flatnonzero(~np.isnan(self._bounds[0]) & (hold.ages > 0))
            inside = truncated(values[nodes], variances[nodes], *self._bounds[:, nodes])
            values[nodes] = inside.values
            # A model learned from silences flatters itself, so it is given only half the say.
            reach = (self._bounds[1, nodes] - self._bounds[0, nodes]) / 2
            walked = np.fmin(hold.rates[nodes] * hold.ages[nodes], reach**2 / 3)
            variances[nodes] = (inside.variances + walked) / 2
        return Marginals(values, variances)

    def implied(self) -> Marginals:
        """What the model alone says of each node, and NaN where it knows nothing."""
        if self._inner is None:
            return Marginals.unknown(len(self._ids))
        values, variances = self._inner.posterior()
        values = values[self._columns]
        variances = variances[self._columns]
        if self._holds_any:
            values[~self.modelled] = variances[~self.modelled] = np.nan
        return Marginals(values, variances)

    def forecast(self, weights: Floats) -> Forecast:
        """A model with no memory gives every node the same weight."""
        inner = held = None
        if self._inner is not None:
            inner = self._inner.forecast(np.concatenate([weights * ~self._held, [0]])[self._nodes])
        if inner is None or (self._holds_any and weights[self._held].any()):
            held = self.hold.forecast(weights * self._held)
        scale = self._memoryless.scale if self._memoryless else 1.0
        return _CombinedForecast(inner, scale, self._informing, self._nodes, held)

    def forget(self, nodes: Indices) -> None:
        """Only the model forgets; the hold keeps each node's last reading."""
        if self._inner is not None and len(known := nodes[self.modelled[nodes]]):
            self._inner.forget(self._columns[known])

    def start_from_held(self, nodes: Indices) -> None:
        """Give the model the last readings of `nodes`, which it has not been following."""
        nodes = nodes[(self.hold.counts[nodes] > 0) & (self._informing[nodes] >= 0)]
        if self._inner is not None and self._inner.remembers and len(nodes):
            self._inner.update(Observations(self._columns[nodes], self.hold.values[nodes]))

    def restore(self, stored: Snapshot, move: Move) -> None:
        """Nodes that the model has just taken in start from their latest readings."""
        super().restore(stored, move)
        belief = stored.get("filter")
        new = positions_in(unpacked(belief["ids"]) if belief else (), self._ids) < 0
        self.start_from_held(np.flatnonzero(new & (self.hold.ages <= _RECENT)))


def fused(
    first: Floats, first_variance: Floats, second: Floats, second_variance: Floats
) -> Marginals:
    """Two estimates of one thing, each weighed by its precision. NaN is an unknown variance."""
    with np.errstate(invalid="ignore", divide="ignore"):
        share = first_variance / (first_variance + second_variance)
        share = np.where(np.isnan(share), ~np.isinf(second_variance), share)
        both = np.where(share == 1, second_variance, (1 - share) * first_variance)
    return Marginals(np.where(share == 0, first, first + share * (second - first)), both)


@dataclass(eq=False)
class _CombinedForecast:
    """`columns` are the nodes' positions in `inner`, and −1 where a reading does nothing for it.

    `nodes` leads back, and is −1 for those that have left the network.
    """

    inner: Forecast | None
    inner_scale: float
    columns: Indices
    nodes: Indices
    held: Forecast | None

    @property
    def error(self) -> float:
        error = 0.0 if self.inner is None else self.inner_scale * self.inner.error
        return error if self.held is None else error + self.held.error

    def gains(self, nodes: Some = ALL) -> Floats:
        columns = self.columns[nodes]
        gains = np.zeros(len(columns))
        if self.inner is not None:
            gains += self.inner_scale * self.inner.gains(columns) * (columns >= 0)
        return gains if self.held is None else gains + self.held.gains(nodes)

    def take(self, node: int) -> Some:
        if self.inner is not None and (column := int(self.columns[node])) >= 0:
            if (changed := self.inner.take(column)) is ALL:
                return ALL
            nodes = self.nodes[changed]
            return nodes[nodes >= 0]
        return NO_NODES if self.held is None else self.held.take(node)

    def later(self) -> "_CombinedForecast":
        return replace(
            self, inner=self.inner and self.inner.later(), held=self.held and self.held.later()
        )
