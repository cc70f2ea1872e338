"""What a model with memory is made from, in a form that can be cut, extended and averaged."""

from dataclasses import dataclass

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.model.dynamics import Dynamics
from gfs_stream.model.field_model import FieldModel
from gfs_stream.model.learning.motion import LAGS, dynamics_of


@dataclass(frozen=True, eq=False)
class Moments:
    """A mean, and the covariances of the levels and of their changes over `LAGS` steps.

    Both include the white `noise`. `nodes` say which columns of some table they are of, in
    ascending order.
    """

    nodes: Indices
    mean: Floats
    levels: Floats
    changes: Floats
    noise: Floats

    @staticmethod
    def of(model: FieldModel, rows: Indices, nodes: Indices, tick: float | None) -> "Moments":
        """A learned model at these `rows`. With no memory, each step is drawn afresh."""
        assert model.mean is not None
        if (dynamics := model.dynamics) is None:
            levels = model.factor[rows] @ model.factor[rows].T + model.mu * np.eye(len(rows))
            return Moments(nodes, model.mean[rows], levels, 2 * levels, np.zeros(len(rows)))
        assert isinstance(dynamics, Dynamics)
        spans = dynamics.steps_in(tick) * np.array(LAGS)
        lost = 1 - np.mean(dynamics.persistence[:, None] ** spans, axis=1)
        modes, noise = dynamics.modes[rows], (dynamics.noise + np.zeros(len(model.ids)))[rows]
        levels, changes = (root @ root.T + np.diag(noise) for root in (modes, modes * lost**0.5))
        return Moments(nodes, model.mean[rows], levels, 2 * changes, noise)

    def dynamics(self, step: float | None = None) -> Dynamics:
        return dynamics_of(self.levels, self.changes, np.array(LAGS), step, self.noise)

    def among(self, nodes: Indices) -> "Moments":
        return self._at(np.searchsorted(self.nodes, nodes))

    def towards(self, other: "Moments", share: float) -> "Moments":
        """As if that `share` of the history had been `other`'s, which has the same nodes."""
        shift = other.mean - self.mean
        levels = (1 - share) * self.levels + share * other.levels
        levels += share * (1 - share) * np.outer(shift, shift)
        changes = (1 - share) * self.changes + share * other.changes
        noise = (1 - share) * self.noise + share * other.noise
        return Moments(self.nodes, self.mean + share * shift, levels, changes, noise)

    def extended(self, other: "Moments") -> "Moments":
        """With the nodes that only `other` has, which follow those in common as they do there."""
        added = np.flatnonzero(~np.isin(other.nodes, self.nodes))
        if not len(added):
            return self
        _, ours, theirs = np.intersect1d(self.nodes, other.nodes, return_indices=True)

        def joined(own: Floats, guide: Floats) -> tuple[Floats, Floats]:
            known = guide[np.ix_(theirs, added)]
            weights = np.linalg.solve(guide[np.ix_(theirs, theirs)], known).astype(float).T
            across = weights @ own[ours]
            among = guide[np.ix_(added, added)] + (across[:, ours] - known.T) @ weights.T
            return np.block([[own, across.T], [across, among]]), weights

        levels, weights = joined(self.levels, other.levels)
        changes, _ = joined(self.changes, other.changes)
        mean = other.mean[added] + weights @ (self.mean[ours] - other.mean[theirs])
        nodes = np.append(self.nodes, other.nodes[added])
        mean, noise = np.append(self.mean, mean), np.append(self.noise, other.noise[added])
        return Moments(nodes, mean, levels, changes, noise)._at(np.argsort(nodes))

    def _at(self, places: Indices) -> "Moments":
        block = np.ix_(places, places)
        covariances = self.levels[block], self.changes[block]
        return Moments(self.nodes[places], self.mean[places], *covariances, self.noise[places])
