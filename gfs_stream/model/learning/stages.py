"""The two stages of a dense fit, of a whole network or of a tile: its levels, then its moves."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.model.dynamics import Dynamics
from gfs_stream.model.field_model import warped
from gfs_stream.model.learning.gaps import Gaussian
from gfs_stream.model.learning.kernels import krige, kriging_covariance
from gfs_stream.model.learning.motion import Changes, changes_in, dynamics_of, noise_in
from gfs_stream.model.learning.past import MIN_READINGS, Past, among, part_of
from gfs_stream.model.learning.validation import Blender
from gfs_stream.model.warp import PiecewiseWarp

MIN_CHANGES = 32
VALIDATION_SIZE = (2000, 400)  # steps and nodes; a random part of that size stands in for more


def weights_for(
    table: Floats,
    kernels: Sequence[Floats],
    warp: PiecewiseWarp | None,
    step_done: Callable[[], None] = lambda: None,
) -> Floats:
    return Blender(*part_of(table, kernels, VALIDATION_SIZE), warp).best_weights(step_done)


def levels_of(
    past: Past, kernels: Sequence[Floats], warp: PiecewiseWarp | None, weights: Floats
) -> Gaussian:
    """Of every node. A constant one has no variance."""
    learned, unknown = np.flatnonzero(past.learnable), np.flatnonzero(past.unknown)
    field = Blender(past.values[:, learned], among(kernels, learned), warp).fit(weights)
    field = _extended(field, learned, unknown, kernels, len(past.constant))
    levels = np.nanmax(past.values[:, past.constant], axis=0)
    field.mean[past.constant] = warped(warp, levels)
    return field


class Moves(NamedTuple):
    """The `changes` of the `nodes` that are seen to move. `step` is in seconds."""

    changes: Changes
    nodes: Indices
    step: float | None

    @staticmethod
    def of(past: Past, warp: PiecewiseWarp | None) -> "Moves | None":
        """None if too few readings follow one another."""
        learned = np.flatnonzero(past.learnable)
        values = past.recent[:, learned]
        changes = changes_in(warped(warp, values), past.clock.ticks)
        moving = (np.abs(changes.values) > 0).sum(axis=0) >= MIN_READINGS
        if len(changes.values) < MIN_CHANGES or moving.sum() < len(learned) / 2:
            return None
        changes = Changes(changes.values[:, moving], changes.lags)
        return Moves(changes, learned[moving], past.clock.step)

    def weights(
        self, kernels: Sequence[Floats], step_done: Callable[[], None] = lambda: None
    ) -> Floats:
        return weights_for(self.changes.values, among(kernels, self.nodes), None, step_done)

    def dynamics(self, levels: Floats, kernels: Sequence[Floats], weights: Floats) -> Dynamics:
        """`levels` is the covariance from `levels_of`."""
        changes, known = self.changes, self.nodes
        field = Blender(changes.values, among(kernels, known), None).fit(weights)
        # A constant node keeps a little room, so that it can be followed if it does move.
        still = levels.diagonal() == 0
        others = np.setdiff1d(np.flatnonzero(~still), known)
        moves = _extended(field, known, others, kernels, len(levels)).covariance
        room = np.diag(still * field.covariance.diagonal().min())
        noise = np.zeros(len(levels))
        noise[known] = noise_in(changes, field.covariance)
        return dynamics_of(levels + room, moves + 0.01 * room, changes.lags, self.step, noise)


def _extended(
    field: Gaussian, known: Indices, unknown: Indices, kernels: Sequence[Floats], size: int
) -> Gaussian:
    """`field` spread over `size` nodes: each unknown one is a mix of known ones plus an error."""
    mean, covariance = np.zeros(size), np.zeros((size, size))
    mean[known], covariance[np.ix_(known, known)] = field.mean, field.covariance
    if unknown.size:
        # Its mean is unknown too, so the differences between means count as error.
        offsets = field.mean - field.mean.mean()
        moments = field.covariance + np.outer(offsets, offsets)
        kernel = kriging_covariance(kernels or [np.eye(size)], known, moments)
        weights, errors = krige(kernel, known, unknown)
        across = weights @ field.covariance
        mean[unknown] = weights @ field.mean
        covariance[np.ix_(unknown, known)], covariance[np.ix_(known, unknown)] = across, across.T
        covariance[np.ix_(unknown, unknown)] = across @ weights.T + errors
    return Gaussian(mean, covariance)
