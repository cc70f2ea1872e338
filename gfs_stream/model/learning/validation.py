"""Choosing a blend of covariances on stretches of the history that it has not seen.

The stretches are consecutive in time. Neighbouring steps are near copies of each other, so
holding out scattered ones would flatter the sample covariance and hide drift.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.model.field_model import Warp
from gfs_stream.model.learning.covariance import candidates
from gfs_stream.model.learning.gaps import Completed, Gaussian, complete, fill, invert
from gfs_stream.model.learning.kernels import kriging_covariance
from gfs_stream.model.learning.rehearsal import Rehearsal

FOLDS = 5
_FOLD_ITERATIONS = 2
_FINAL_ITERATIONS = 4
# Holds a weight near its usual value where the held-out steps have no opinion.
_PULL_TO_USUAL = 0.002
_JITTER = 1e-8


@dataclass(frozen=True, eq=False)
class BlendScore:
    """How a blend did on held-out steps, in the readings' own units whatever the warp.

    `surprise` is the negative log-likelihood per reading. `error` and `widening` are a
    `Rehearsal`'s.
    """

    weights: Floats
    surprise: float
    error: float
    widening: float

    def beats(self, other: "BlendScore") -> bool:
        """The error is what counts, but alone it is a noisy judge: the likelihood must agree.

        A far better likelihood means truer intervals, and outweighs a percent or so of error.
        """
        gain = other.surprise - self.surprise
        return gain > 0 and self.error < other.error * (1 + 0.03 * min(gain, 0.5))


@dataclass(frozen=True, eq=False)
class _Fold:
    """`candidates` has a row for each: its upper triangle, which halves the time and the memory."""

    rows: Indices
    mean: Floats
    candidates: Floats
    held_out_moments: Floats


class Blender:
    """A table of readings in one choice of units, standardised, with its prior for EM."""

    def __init__(self, readings: Floats, kernels: Sequence[Floats], warp: Warp | None) -> None:
        self._readings, self._kernels, self._warp = readings, kernels, warp
        warped = readings if warp is None else warp.forward(readings)
        self._level = float(np.nanmean(warped))
        self._scales = _node_scales(warped)
        self._values = (warped - self._level) / self._scales
        self._prior = _prior(self._values, kernels)

    def validate(self, step_done: Callable[[], None]) -> BlendScore:
        """The best weights, and how well they do. Calls `step_done` `FOLDS + 1` times."""
        folds, weights = self._weigh(step_done)
        rehearsal = self._rehearse(folds, weights)
        step_done()
        surprise = self._surprise(folds, weights)
        return BlendScore(weights, surprise, rehearsal.error, rehearsal.widening)

    def best_weights(self, step_done: Callable[[], None] = lambda: None) -> Floats:
        """Calls `step_done` `FOLDS` times."""
        return self._weigh(step_done)[1]

    def _weigh(self, step_done: Callable[[], None]) -> tuple[list[_Fold], Floats]:
        folds = []
        for rows in np.array_split(np.arange(len(self._values)), FOLDS):
            table = self._complete(np.delete(self._values, rows, axis=0), _FOLD_ITERATIONS)
            upper = _triangle(len(table.sample))
            packed = (
                (c.usual_weight, c.covariance[upper]) for c in candidates(table, self._kernels)
            )
            usual, covariances = zip(*packed, strict=True)
            held_out, doubt = fill(self._values[rows] - table.pilot.mean, table.pilot.covariance)
            moments = held_out.T @ held_out / len(rows) + doubt
            folds.append(_Fold(rows, table.pilot.mean, np.array(covariances), moments))
            step_done()
        return folds, _likeliest_weights(folds, np.array(usual))

    def fit(self, weights: Floats) -> Gaussian:
        """The blend with these weights, from the whole table, in the warp's units."""
        table = self._complete(self._values, _FINAL_ITERATIONS)
        model = self._blended(table, weights)
        if table.doubt.any():  # The blend fills the gaps better than the pilot did.
            model = self._blended(self._complete(self._values, 1, start=model), weights)
        return self._unscaled(model.mean, model.covariance)

    def _blended(self, table: Completed, weights: Floats) -> Gaussian:
        blend = _JITTER * np.eye(len(self._scales))
        for weight, candidate in zip(weights, candidates(table, self._kernels), strict=True):
            blend += weight * candidate.covariance
        return Gaussian(table.pilot.mean, blend)

    def _complete(
        self, values: Floats, iterations: int, start: Gaussian | None = None
    ) -> Completed:
        # The more nodes, the more steps it takes before the sample covariance can be trusted.
        return complete(values, self._prior, 5 + values.shape[1] / 4, iterations, start)

    def _unscaled(self, mean: Floats, covariance: Floats) -> Gaussian:
        scales = self._scales
        return Gaussian(self._level + scales * mean, covariance * np.outer(scales, scales))

    def _surprise(self, folds: Sequence[_Fold], weights: Floats) -> float:
        # A change of units stretches the density by its slope.
        slopes = np.ones_like(self._readings)
        if self._warp is not None:
            nudge = 1e-4 * np.nanstd(self._readings)
            rise = self._warp.forward(self._readings + nudge) - self._warp.forward(self._readings)
            slopes = rise / nudge
        stretch = np.nanmean(np.log(slopes)) - np.log(self._scales).mean()
        return float(_deviance(folds, weights)[0] / 2 - stretch)

    def _rehearse(self, folds: Sequence[_Fold], weights: Floats) -> Rehearsal:
        rehearsal = Rehearsal(self._warp)
        for fold in folds:
            rehearsal.add(
                self._unscaled(fold.mean, _blend(fold, weights)), self._readings[fold.rows]
            )
        return rehearsal


def _node_scales(values: Floats) -> Floats:
    """One scale for all, except that no node is left more than 3 times off the typical spread."""
    spread = np.nanstd(values, axis=0)
    typical = np.median(spread[spread > 0]) if spread.any() else 1.0
    # A few readings say little about a node's spread.
    trusted = (np.isfinite(values).sum(axis=0) >= min(len(values), 20)) & (spread > 0)
    ratio = np.where(trusted, np.maximum(spread / typical, 1e-3), np.maximum(spread / typical, 1))
    scales: Floats = typical * ratio / np.clip(ratio, 1 / 3, 3)
    return scales


def _prior(values: Floats, kernels: Sequence[Floats]) -> Gaussian:
    """A level per node, a level per step, and the kernel that best explains what is left."""
    seen = np.isfinite(values)
    known = np.where(seen, values, 0)
    counts = seen.astype(float)
    row_sums, column_sums = known.sum(axis=1), known.sum(axis=0)
    row_counts, column_counts = np.maximum(counts.sum(axis=1), 1), counts.sum(axis=0)
    mean = column_sums / column_counts
    for _ in range(5):
        level = (row_sums - counts @ mean) / row_counts
        mean = (column_sums - level @ counts) / column_counts
    rest = np.where(seen, values - mean - level[:, None], 0)
    nodes = len(mean)
    kernel = kriging_covariance(kernels, np.arange(nodes), rest.T @ rest / seen.sum() * nodes)
    return Gaussian(mean, level.var() + kernel + 1e-4 * np.eye(nodes))


@functools.lru_cache(4)
def _triangle(size: int) -> Mask:
    return ~np.tri(size, k=-1, dtype=bool)


def _blend(fold: _Fold, weights: Floats) -> Floats:
    size = len(fold.mean)
    blend = np.empty((size, size))
    blend[_triangle(size)] = blend.T[_triangle(size)] = weights @ fold.candidates
    blend.flat[:: size + 1] += _JITTER
    return blend


def _deviance(folds: Sequence[_Fold], weights: Floats) -> tuple[float, Floats]:
    """(log det C + tr C⁻¹S) / N on the held-out moments S, and its gradient in the weights."""
    value, gradient = 0.0, np.zeros_like(weights)
    for fold in folds:
        precision, log_determinant = invert(_blend(fold, weights))
        whitened = precision @ fold.held_out_moments
        value += log_determinant + whitened.trace()
        slopes = precision - whitened @ precision
        slopes.flat[:: len(slopes) + 1] /= 2  # the other cells stand for their mirror images too
        gradient += 2 * (fold.candidates @ slopes[_triangle(len(slopes))])
    count = len(folds) * len(folds[0].mean)
    return value / count, gradient / count


def _likeliest_weights(folds: Sequence[_Fold], usual: Floats) -> Floats:
    """Maximise the held-out likelihood, which scores every node given every set of the others."""
    from scipy.optimize import minimize

    def loss(log_ratio: Floats) -> tuple[float, Floats]:
        weights = usual * np.exp(log_ratio)
        value, gradient = _deviance(folds, weights)
        pull = _PULL_TO_USUAL * log_ratio / len(usual)
        # In percent: L-BFGS-B takes its first step as if the curvature were 1.
        return 100 * (value + float(pull @ log_ratio)), 100 * (gradient * weights + 2 * pull)

    found = minimize(
        loss,
        np.zeros_like(usual),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-9, 6)] * len(usual),
        options={"maxfun": 25, "ftol": 1e-9, "gtol": 0.02},
    )
    weights: Floats = usual * np.exp(found.x)
    return weights
