"""Learning a model with memory from a table that is mostly gaps, by stochastic EM.

Each round completes the table with a draw under the last round's moments, and learns the next from
it as `fit_model` would from a whole history. Older rows count for less.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.model.learning.draws import drawn, interpolated
from gfs_stream.model.learning.moments import Moments
from gfs_stream.model.learning.motion import LAGS, changes_in, noise_in
from gfs_stream.model.learning.past import part_of
from gfs_stream.model.learning.validation import Blender
from gfs_stream.model.warp import WARP_POWERS, PiecewiseWarp, power_warp

HALF_LIFE = 400  # steps
_ROUNDS = 6  # if all is missing; a round moves by about the share that was read
_VALIDATED_NODES = 80  # validation holds some 150 covariances of this size
_WARP_GAIN = 0.02  # in log-likelihood per reading, for a warp to be worth trying


class SparseLearner:
    """`kernels` cover every column of the tables. Blends are validated once, and then kept."""

    def __init__(self, kernels: Sequence[Floats]) -> None:
        self._kernels, self._rng = kernels, np.random.default_rng(0)
        self._weights: dict[str, Floats] = {}

    def first_guess(self, table: Floats, nodes: Indices) -> Moments:
        """Straight lines through the readings show what the `nodes` do together, but are too calm.

        The rest of each node's movement is taken to be its own.
        """
        table = table[:, nodes]
        guess = SparseLearner(self._kernels).of_whole(interpolated(table), nodes)
        own = np.maximum(_rates(table) * np.mean(LAGS) - guess.changes.diagonal(), 0)
        return replace(
            guess, levels=guess.levels + np.diag(own / 2), changes=guess.changes + np.diag(own)
        )

    def improved(self, table: Floats, moments: Moments) -> tuple[Moments, Floats]:
        """Better `moments`, and the last completed table."""
        table = table[:, moments.nodes]
        missing = float(np.isnan(table).mean())
        for _ in range(1 + round(_ROUNDS * missing)):
            whole = drawn(table - moments.mean, moments.dynamics(), self._rng) + moments.mean
            noise, moments = moments.noise, self.of_whole(whole, moments.nodes)
            if missing > 0.5:  # drawn noise would be found again, with a little more each round
                moments = replace(moments, noise=np.minimum(moments.noise, noise))
        return moments, whole

    def of_whole(self, whole: Floats, nodes: Indices) -> Moments:
        kernels = [kernel[np.ix_(nodes, nodes)] for kernel in self._kernels]
        recency = 0.5 ** (np.arange(len(whole))[::-1] / HALF_LIFE)
        mean = np.average(whole, axis=0, weights=recency)
        levels = self._covariance("levels", whole - mean, kernels)
        changes = changes_in(whole, np.arange(len(whole)))
        moves = self._covariance("changes", changes.values, kernels, len(LAGS))
        return Moments(nodes, mean, levels, moves, noise_in(changes, moves))

    def _covariance(
        self, name: str, rows: Floats, kernels: Sequence[Floats], per_step: int = 1
    ) -> Floats:
        """`rows` have a mean of about zero. They are weighted in place."""
        if name not in self._weights:
            # Fewer rows too: how far a sample covariance can be trusted depends on rows per node.
            length = max(len(rows) * _VALIDATED_NODES // rows.shape[1], 20)
            part = part_of(rows, kernels, (length, _VALIDATED_NODES))
            self._weights[name] = Blender(*part, None).best_weights()
        recency = 0.5 ** (np.arange(len(rows))[::-1] / (HALF_LIFE * per_step))
        rows *= np.sqrt(recency / recency.mean())[:, None]
        return Blender(rows, kernels, None).fit(self._weights[name]).covariance


def likeliest_warp(readings: Floats) -> PiecewiseWarp | None:
    """The warp under which the nodes' own readings look most like random walks."""
    counts = np.isfinite(readings).sum(axis=0)
    seen = readings[np.isfinite(readings)]

    def surprise(levels: Floats) -> float:
        return float(np.average(np.log(_rates(levels)), weights=counts)) / 2

    best, least = None, surprise(readings)
    for warp in filter(None, (power_warp(readings, power) for power in WARP_POWERS)):
        found = surprise(warp.forward(readings)) + np.log(warp.slopes(warp.forward(seen))).mean()
        if found < least - _WARP_GAIN:
            best, least = warp, found
    return best


def _rates(table: Floats) -> Floats:
    """The variance that a step adds at each node, from one reading to the next."""
    rates = np.zeros(table.shape[1])
    for node, column in enumerate(table.T):
        if len(read := np.flatnonzero(~np.isnan(column))) > 1:
            rates[node] = np.mean(np.diff(column[read]) ** 2 / np.diff(read))
    return rates
