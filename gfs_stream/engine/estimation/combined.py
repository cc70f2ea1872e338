"""A model's estimator among nodes that it may not know, on a network that may change.

The model's nodes are found by id. One that has left the network stays in the model, unseen. A node
that the model lacks is `Held`. The outlook is in the readings' unit, by the `Audit`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gfs_stream.base.arrays import NO_NODES, Floats, Indices, Mask
from gfs_stream.engine.estimation.audit import Audit
from gfs_stream.engine.estimation.filter import Filter
from gfs_stream.engine.estimation.held import Held
from gfs_stream.engine.estimation.interface import (
    ALL,
    NO_CHECKS,
    Checks,
    Estimate,
    Estimator,
    Outlook,
    Some,
    estimate_of,
)
from gfs_stream.engine.estimation.reconstruction import Reconstructor
from gfs_stream.engine.estimation.tiled import TiledFilter
from gfs_stream.engine.policy import Policy
from gfs_stream.engine.snapshot import Move, Snapshot, positions_in, unpacked
from gfs_stream.model.dynamics import Tiling
from gfs_stream.model.field_model import FieldModel


def estimator_for(model: FieldModel, policy: Policy) -> Estimator:
    if policy.memory and model.dynamics is not None:
        kind = TiledFilter if isinstance(model.dynamics, Tiling) else Filter
        return kind(model, policy.tick, reject_wild=policy.reject_wild)
    return Reconstructor(model, policy.beta, reject_wild=policy.reject_wild, budget=policy.budget)


class Combined(Estimator):
    """With `everywhere`, every node has this quantity; else those modelled or heard do.

    `thresholds` is NaN but for nodes whose silence means that they have not moved further.
    `ignored` nodes' readings are not used, so they gain nothing.
    """

    parts = ("held", "_inner", "_audit")

    def __init__(
        self, model: FieldModel | None, ids: tuple[str, ...], policy: Policy, everywhere: bool
    ) -> None:
        self._everywhere, self._ids = everywhere, ids
        self._inner = None if model is None else estimator_for(model, policy)
        self._columns = positions_in(model.ids if model else (), ids)
        self._nodes = positions_in(ids, model.ids if model else ())
        self.modelled: Mask = self._columns >= 0
        self.held = Held(len(ids), reject_wild=policy.reject_wild)
        self.thresholds, self.ignored = np.full(len(ids), np.nan), np.zeros(len(ids), bool)
        has_memory = self._inner is None or self._inner.remembers
        self._audit = Audit(calibrated=has_memory)
        # Where readings come when they like, a field from one tick's alone would be of no use.
        self._holds_too = not has_memory and policy.memory and policy.remembers_without_dynamics
        self.remembers = has_memory or self._holds_too
        self._checks = NO_CHECKS

    @property
    def measured(self) -> Mask:
        return self.modelled | (self.held.counts > 0) | self._everywhere

    @property
    def scale(self) -> float:
        """The factor from the variances of the `checks` to the errors that are claimed."""
        return self._audit.scale

    def advance(self, ticks: float) -> None:
        self.held.advance(ticks)
        if self._inner is not None:
            self._inner.advance(ticks)

    def estimate(self, nodes: Indices, readings: Floats) -> Estimate | None:
        held, inner = self.held.estimate(nodes, readings), self._modelled_part(nodes, readings)
        if inner is None and (held is None or not (self.remembers or len(nodes))):
            return None
        values, variances = np.full((2, len(self._ids)), np.nan)
        wild = self.rechecks = NO_NODES
        if held is not None:
            values, variances = held.values, held.std**2
            wild = held.wild[~self.modelled[held.wild]]
            self.rechecks = self.held.rechecks[~self.modelled[self.held.rechecks]]
        if inner is not None and self._inner is not None:
            known, columns = self.modelled, self._columns[self.modelled]
            part = inner.values[columns], inner.std[columns] ** 2
            if self._holds_too:
                heard = self.held.counts[known] > 0
                part = fused(*part, values[known], np.where(heard, variances[known], np.inf))
            values[known], variances[known] = part
            wild = np.append(wild, self._nodes[inner.wild])
            rechecks = self._nodes[self._inner.rechecks]
            self.rechecks = np.append(self.rechecks, rechecks[rechecks >= 0])
        self._bound_the_quiet(values, variances)
        values[~self.measured] = variances[~self.measured] = np.nan
        return estimate_of(values, variances, wild)

    def checks(self) -> Checks:
        return self._checks

    def outlook(self, counted: Mask) -> Outlook:
        counted = counted & self.measured
        inner = None
        if self._inner is not None:
            inner = self._inner.outlook(np.append(counted, False)[self._nodes])
        alone = counted & ~self.modelled
        held = self.held.outlook(alone) if inner is None or alone.any() else None
        columns = np.where(self.ignored, -1, self._columns)
        return _Outlook(inner, self._audit.scale, columns, self._nodes, held, ~self.ignored)

    def error(self, estimate: Estimate) -> float | None:
        """The mean squared error of the last `estimate`, as far as the audit can tell."""
        counted = self.measured & ~self.ignored
        if estimate.estimated_mse is None or not counted.any():
            return None
        if self._inner is None or not self._inner.remembers:
            return float(np.mean(estimate.std[counted] ** 2))
        unread = counted & ((self.held.ages > 0) | (self.held.counts == 0))
        modelled = self._inner.outlook(np.append(unread, False)[self._nodes])
        alone = float(np.sum(estimate.std[counted & ~self.modelled] ** 2))
        return (self._audit.scale * modelled.error + alone) / int(counted.sum())

    def forget(self, nodes: Indices) -> None:
        if self._inner is not None and len(known := nodes[self.modelled[nodes]]):
            self._inner.forget(self._columns[known])

    def restore(self, stored: Snapshot, move: Move) -> None:
        # An audit is in its estimator's unit, which only those with memory share.
        belief = stored.get("inner") or {}
        with_memory = self._inner is not None and self._inner.remembers
        super().restore(stored if with_memory and belief else stored | {"audit": None}, move)
        if self._inner is not None and with_memory:
            # Nodes that the model has just taken in start from their latest readings.
            new = positions_in(unpacked(belief["ids"]) if belief else (), self._ids) < 0
            just_read = (self.held.counts > 0) & (self.held.ages == 0)
            fresh = np.flatnonzero(new & self.modelled & just_read)
            self._inner.estimate(self._columns[fresh], self.held.values[fresh])

    def _modelled_part(self, nodes: Indices, readings: Floats) -> Estimate | None:
        self._checks, known = NO_CHECKS, self.modelled[nodes]
        if self._inner is None or not (self._inner.remembers or known.any()):
            return None
        estimate = self._inner.estimate(self._columns[nodes[known]], readings[known])
        self._audit.observe(checks := self._inner.checks())
        self._checks = checks._replace(nodes=self._nodes[checks.nodes])
        return estimate

    def _bound_the_quiet(self, values: Floats, variances: Floats) -> None:
        quiet = ~np.isnan(self.thresholds + self.held.values) & (self.held.ages > 0) & ~self.ignored
        if quiet.any():
            last, reach = self.held.values[quiet], self.thresholds[quiet]
            # A walk that has not left an interval is likeliest near its middle.
            value = fused(values[quiet], variances[quiet], last, reach**2 / 6)[0]
            # Both estimates start from the same reading, so together they are no surer than one.
            variance = np.fmin(variances[quiet], reach**2 / 6)
            values[quiet], variances[quiet] = np.clip(value, last - reach, last + reach), variance


def fused(
    first: Floats, first_variance: Floats, second: Floats, second_variance: Floats
) -> tuple[Floats, Floats]:
    """Two estimates of one thing, each weighed by its precision. NaN is an unknown variance."""
    with np.errstate(invalid="ignore", divide="ignore"):
        share = first_variance / (first_variance + second_variance)
        share = np.where(np.isnan(share), ~np.isinf(second_variance), share)
        both = np.where(share == 1, second_variance, (1 - share) * first_variance)
    return np.where(share == 0, first, first + share * (second - first)), both


@dataclass(frozen=True, eq=False)
class _Outlook:
    """`columns` are the nodes' positions in `inner`, and −1 where a reading does nothing for it.

    `nodes` leads back, and is −1 for those that have left the network.
    """

    inner: Outlook | None
    scale: float
    columns: Indices
    nodes: Indices
    held: Outlook | None
    usable: Mask

    @property
    def error(self) -> float:
        error = 0.0 if self.inner is None else self.scale * self.inner.error
        return error if self.held is None else error + self.held.error

    def gains(self, nodes: Some = ALL) -> Floats:
        if self.inner is None:
            assert self.held is not None
            return self.held.gains(nodes) * self.usable[nodes]
        gains = self.inner.gains(self.columns[nodes]) * self._scales[nodes]
        return gains if self.held is None else gains + self.held.gains(nodes) * self.usable[nodes]

    def take(self, node: int) -> Some:
        if self.inner is not None and (column := int(self.columns[node])) >= 0:
            if (changed := self.inner.take(column)) is ALL:
                return ALL
            nodes = self.nodes[changed]
            return nodes[nodes >= 0]
        return self.held.take(node) if self.held is not None and self.usable[node] else NO_NODES

    def later(self) -> "_Outlook":
        inner, held = (part and part.later() for part in (self.inner, self.held))
        return replace(self, inner=inner, held=held)

    @cached_property
    def _scales(self) -> Floats:
        return np.where(self.columns >= 0, self.scale, 0.0)
