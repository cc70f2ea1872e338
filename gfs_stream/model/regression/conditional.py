"""What a learned model makes of one node, given some others at the same moment and no memory."""

from typing import NamedTuple

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.model.field_model import FieldModel, unwarped, warped
from gfs_stream.model.regression.day import HARMONICS
from gfs_stream.model.regression.stand_in import StandIn, tempered

_MOST_PEERS = 50
_SEASONS = 1.4  # times the model's variance that a stand-in's rises to, as the model grows old
_NUDGE = 1e-4  # of a peer's size, by which it is moved to find the slope


class Conditional(NamedTuple):
    """A regression on `peers`, in the units that the `model` works in."""

    model: FieldModel
    peers: Indices
    weights: Floats
    level: float
    variance: float

    @staticmethod
    def of(model: FieldModel, node: int, others: Indices) -> "Conditional":
        """On those of the `others` that correlate best with `node`."""
        assert model.mean is not None
        own = model.factor[node]
        rows = model.factor[others]
        likeness = np.abs(rows @ own) / np.sqrt(np.vecdot(rows, rows) + model.mu)
        peers = others[np.argsort(-likeness, kind="stable")[:_MOST_PEERS]]
        rows = model.factor[peers]
        links = rows @ own
        weights = np.linalg.solve(rows @ rows.T + model.mu * np.eye(len(peers)), links)
        level = float(model.mean[node] - model.mean[peers] @ weights)
        variance = float(own @ own + model.mu - links @ weights)
        return Conditional(model, peers, weights, level, variance)

    def at(self, peers: Floats) -> tuple[Floats, Floats]:
        """Values and variances, from the `peers`' values: a row a time, and a column a peer."""
        warp = self.model.warp
        levels = self.level + warped(warp, peers) @ self.weights
        variances = np.full(len(levels), self.variance)
        return unwarped(warp, levels, variances)

    def stand_in(self, now: float, peers: Floats, known: tuple[float, float] | None) -> StandIn:
        """Made linear at the `peers`' values. It may start from a `known` value and variance."""
        usual = self._usual()
        peers = tempered(peers[None], usual)[0]
        nudges = _NUDGE * (np.abs(peers) + 1)
        values, variances = self.at(np.vstack([peers, peers + np.diag(nudges)]))
        slopes = (values[1:] - values[0]) / nudges
        value, noise = known or (values[0], variances[0])
        noise = min(noise, variances[0])
        return StandIn(
            weights=np.append(slopes, np.zeros(2 * HARMONICS))[:, None],
            levels=values[:1] - slopes @ peers,
            departures=value - values[:1],
            shares=np.ones(1),
            noise=np.array(noise),
            variance=_SEASONS * variances[0] - noise,
            last=np.array(now),
            usual=usual,
        )

    def _usual(self) -> Floats:
        model = self.model
        assert model.mean is not None
        means = model.mean[self.peers]
        variances = np.sum(model.factor[self.peers] ** 2, axis=1) + model.mu
        means, variances = unwarped(model.warp, means, variances)
        return np.array([means, np.sqrt(variances)])
