"""The Kalman filter. Its state x is the field's anomaly: the field less its mean m.

    predict:  x ← Ax                          P ← APAᵀ + Q
    update:   x ← x + P_S G⁻¹ (y − m_S − x_S)    P ← P − P_S G⁻¹ P_Sᵀ,    G = P_SS + R_S

A, Q and the diagonal R come from the model's `Dynamics`. R is noise that a node's value has anew
in every tick. It is part of the field, so a node that was read has the value that it gave.
Q is positive definite and is added at every tick, so rounding cannot pile up in P.

The filter is adaptive and robust. Q follows the `Volatility`, m drifts after the field, and a
reading that is far from all else moves its own node but hardly any other. A node that is known to
lie in an interval enters as the Gaussian reading that would truncate it alike (assumed density
filtering): with (m, v) its marginal and (m′, v′) the truncated one,

    τ = 1/v′ − 1/v        z = m + (m′ − m)/(v′τ)        R = 1/τ
"""

import copy
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from gfs_stream.base.arrays import NO_NODES, Floats, Indices
from gfs_stream.engine.estimation.forecasts import DenseForecast
from gfs_stream.engine.estimation.interface import (
    NO_INNOVATIONS,
    NO_VALUES,
    Estimator,
    Innovations,
    Marginals,
    Observations,
)
from gfs_stream.engine.estimation.truncation import truncated
from gfs_stream.engine.estimation.volatility import Volatility
from gfs_stream.engine.snapshot import Move, Snapshot, packed, unpacked
from gfs_stream.model.dynamics import Dynamics
from gfs_stream.model.field_model import FieldModel
from gfs_stream.model.warp import PiecewiseWarp, widened

_LEAST_NOISE = 1e-3  # against the calmest node's Q; it keeps G invertible
_MEAN_DRIFT = 0.01  # per step of the model; faster follows the seasons, but forgets what is usual
_PASSING = 4.0  # standard deviations of what a node does alone; more of a jump is taken to last
_LOCAL_SIGMAS = 6.0  # a larger residual is the node's own; lower would hide fronts from neighbours
_SILENCE_WEIGHT = 0.3  # silence says the same thing tick after tick, so each tick's counts for less
_LARGEST_JUMP = 1e4  # standard deviations; to inflate P by more would lose it to rounding
_FORGOTTEN = 1000  # ticks without a reading, after which a node's next says nothing about Q


class InnovationStep(NamedTuple):
    """One update, as a smoother needs it too.

    It has m + x and P from before the update, a root of G⁻¹, and the weighted innovations
    G⁻¹(y − m_S − x_S). `noise` is R at every node.
    """

    levels: Floats
    covariance: Floats
    nodes: Indices
    root: Floats
    weighted: Floats
    noise: Floats


class KalmanFilter(Estimator):
    """`tick` is in seconds. Levels are values in the model's unit, which a warp may have changed.

    Arrays of the state are replaced, never changed in place, so forecasts can share them.
    """

    def __init__(self, model: FieldModel, tick: float | None = None) -> None:
        assert isinstance(model.dynamics, Dynamics) and model.mean is not None
        count = len(model.ids)
        self._ids = model.ids
        self._dynamics = model.dynamics
        self._steps = model.dynamics.steps_in(tick)
        self._drift = 1 - (1 - _MEAN_DRIFT) ** min(self._steps, 1)
        self.transition, process_noise = model.dynamics.motion(self._steps)
        self._least_noise = _LEAST_NOISE * float(process_noise.diagonal().min())
        self._usual_noise = model.dynamics.noise + np.full(count, self._least_noise)
        self._noise = self._usual_noise
        self._volatility = Volatility(process_noise, self._usual_noise)
        self._passing = _PASSING / np.sqrt(np.linalg.inv(model.dynamics.covariance).diagonal())
        # The model's own widening is for fields without memory.
        is_warped = isinstance(model.warp, PiecewiseWarp) and len(model.warp.levels) > 2
        self._warp = widened(model.warp, 1.0) if is_warped else None  # type: ignore[arg-type]
        self._usual_mean = model.mean
        self._mean = model.mean
        self._anomalies = np.zeros(count)
        self._covariance = model.dynamics.covariance
        self._ages = np.full(count, math.inf)  # ticks since a node was last observed
        self.step = self._innovation_step(NO_NODES, NO_VALUES, self._noise)

    def predict(self, ticks: float) -> None:
        """A calm spell says nothing of a long gap, so a gap passes at the usual volatility."""
        self._mean = self._mean + self._drift * self._anomalies
        self._volatility.relax(ticks)
        self._noise = np.maximum(self._usual_noise * self._volatility.calm, self._least_noise)
        self._ages = self._ages + ticks
        if ticks == 1:
            transition = self.transition
            noise = self._volatility.process_noise()
        else:
            transition, noise = self._dynamics.motion(self._steps * ticks)
        self._anomalies = transition @ ((1 - self._drift) * self._anomalies)
        self._covariance = predicted_covariance(self._covariance, transition, noise)

    def update(self, observations: Observations) -> Innovations:
        """The exact readings go in first, and then the intervals."""
        nodes = observations.nodes
        innovations = self._take_readings(nodes, observations.readings)
        if observations.bounds is not None:
            self._take_bounds(observations.bounds)
        return innovations

    def posterior(self) -> Marginals:
        """A node's variance includes its noise, even if it was just read."""
        variances = self._covariance.diagonal() + self._noise
        return self.in_users_unit(self._mean + self._anomalies, variances)

    def forecast(self, weights: Floats) -> DenseForecast:
        """A warp's slope weighs each node's variance, so that errors are in the readings' unit."""
        weights = weights * self._slopes(self._mean + self._anomalies) ** 2
        return DenseForecast(self._covariance, weights, self._noise, self._next_covariance)

    def forget(self, nodes: Indices) -> None:
        """They become what the other nodes' levels imply, and as unsure as that is."""
        precision = np.linalg.inv(self._dynamics.covariance)[nodes]
        own = np.linalg.inv(precision[:, nodes])
        implied = np.eye(len(self._ids))
        implied[nodes] -= own @ precision
        implied[np.ix_(nodes, nodes)] = 0
        self._anomalies = implied @ self._anomalies
        self._mean = self._usual_mean + implied @ (self._mean - self._usual_mean)
        self._covariance = implied @ self._covariance @ implied.T
        self._covariance[np.ix_(nodes, nodes)] += own
        self._ages[nodes] = math.inf

    def in_users_unit(self, levels: Floats, variances: Floats) -> Marginals:
        """Undo the warp."""
        variances = np.maximum(variances, self._least_noise)
        if self._warp is None:
            return Marginals(levels, variances)
        return Marginals(*self._warp.backward(levels, variances))

    def copy(self) -> "KalmanFilter":
        """One that goes on by itself from the same state."""
        twin = copy.copy(self)
        twin._volatility = self._volatility.copy()
        twin._ages = self._ages.copy()
        return twin

    def snapshot(self) -> Snapshot:
        """The belief is stored in the readings' unit, so that another model can carry it on."""
        levels = self._mean + self._anomalies
        slopes = self._slopes(levels)
        return {
            "ids": packed(self._ids),
            "values": self._values(levels),
            "covariance": self._covariance * np.outer(slopes, slopes),
            "unread": self._ages.copy(),
            "model": self._dynamics.persistence,
            "mean": self._mean,
            "volatility": self._volatility.snapshot(),
        }

    def restore(self, stored: Snapshot, move: Move) -> None:
        """The `stored` nodes lose their links to all others, so tiles can be laid over another."""
        if "tiles" in stored:
            for tile in stored["tiles"].values():
                self.restore(tile, move)
            return
        move = Move.between(unpacked(stored["ids"]), self._ids)
        new, old = move
        levels = self._mean + self._anomalies
        levels[new] = self._levels(stored["values"][old])
        slopes = self._slopes(levels[new])
        covariance = self._covariance.copy()
        covariance[new] = covariance[:, new] = 0
        covariance[np.ix_(new, new)] = stored["covariance"][np.ix_(old, old)]
        covariance[np.ix_(new, new)] /= np.outer(slopes, slopes)
        self._covariance = covariance
        self._ages[new] = stored["unread"][old]
        if np.array_equal(stored["model"], self._dynamics.persistence):
            self._mean = self._mean.copy()
            self._mean[new] = stored["mean"][old]
            self._volatility.restore(stored["volatility"], move)
        self._anomalies = levels - self._mean
        # An absurd reading that was believed must stay in the mean, or A would spread it.
        absurd = np.flatnonzero(np.abs(self._anomalies) > _LARGEST_JUMP * self._passing)
        self._anomalies[absurd] = 0
        self._move_to(absurd, levels[absurd])

    def _take_readings(self, nodes: Indices, readings: Floats) -> Innovations:
        """Left out, reading i is missed by weighted_i / G⁻¹_ii, with a variance of 1 / G⁻¹_ii."""
        levels = self._levels(readings)
        errors = levels - self._mean[nodes] - self._anomalies[nodes]
        step = self.step = self._innovation_step(nodes, errors, self._noise)
        if not len(nodes):
            return NO_INNOVATIONS
        variances = 1 / np.vecdot(step.root.T, step.root.T)
        residuals = step.weighted * variances
        squares = step.weighted * residuals
        if self._take_change_point(nodes, errors):
            self.step = self._innovation_step(nodes, errors, self._noise)
        elif squares.max() > _LOCAL_SIGMAS**2:
            residuals, squares = self._take_jumps(nodes, levels, errors, residuals, variances)
        known = self._ages[nodes] < _FORGOTTEN
        self._ages[nodes] = 0
        self._volatility.observe(nodes[known], squares[known])
        self._apply(self.step)
        if self._warp is not None:
            expected = levels - residuals
            residuals = readings - self._warp.inverse(expected)
            variances = variances * self._warp.slopes(expected) ** 2
        return Innovations(nodes, residuals, variances).only(known)

    def _take_change_point(self, nodes: Indices, errors: Floats) -> bool:
        """If most readings have jumped, so have the nodes that were not read: inflate all of P."""
        variances = self._covariance.diagonal()[nodes] + self._noise[nodes]
        jumped = (errors**2 > _LOCAL_SIGMAS**2 * variances) & (
            errors**2 < _LARGEST_JUMP**2 * variances
        )
        if np.count_nonzero(jumped) <= max(len(nodes) / 2, 1):
            return False
        common = np.mean(errors[jumped]) ** 2
        own = np.var(errors[jumped]) + common / 100
        self._covariance = self._covariance + common + own * np.eye(len(self._ids))
        return True

    def _take_jumps(
        self, nodes: Indices, levels: Floats, errors: Floats, residuals: Floats, variances: Floats
    ) -> tuple[Floats, Floats]:
        """Move each node that has jumped most of the way to its reading, before the update.

        A jump also makes its neighbours' residuals large, so both the node's own past and the
        other readings must contradict it. Returns the residuals and their normalised squares.
        """
        residuals = np.where(np.abs(errors) < np.abs(residuals), errors, residuals)
        squares = residuals**2 / variances
        left = residuals * np.minimum(_LOCAL_SIGMAS**2 / np.maximum(squares, 1), 1)
        errors = errors - residuals + left
        self._move_to(nodes, levels - errors)
        self.step = self._innovation_step(nodes, errors, self._noise)
        return residuals, squares

    def _take_bounds(self, bounds: Floats) -> None:
        nodes = np.flatnonzero(~np.isnan(bounds[0]))
        if not len(nodes):
            return
        low, high = self._levels(bounds[:, nodes])
        means = self._mean[nodes] + self._anomalies[nodes]
        variances = np.maximum(self._covariance.diagonal()[nodes], 0) + self._noise[nodes]
        inside = truncated(means, variances, low, high)
        shifts = inside.values - means
        squares = (shifts**2 + inside.variances) / variances
        self._ages[nodes] = 0
        self._volatility.observe(nodes, squares)
        if (far := squares > _LOCAL_SIGMAS**2).any():
            self._move_to(nodes[far], inside.values[far])
            shifts[far] = 0
        # v′τ, the share of its variance that a node loses. Silence far from an edge says nothing.
        lost = np.maximum(1 - inside.variances / variances, 1e-6)
        noise = self._noise.copy()
        noise[nodes] += inside.variances / (_SILENCE_WEIGHT * lost)
        self._apply(self._innovation_step(nodes, shifts / lost, noise))

    def _innovation_step(self, nodes: Indices, errors: Floats, noise: Floats) -> InnovationStep:
        root = np.empty((0, 0))
        if len(nodes):
            gram = self._covariance.take(nodes, axis=0).take(nodes, axis=1)
            gram.flat[:: len(nodes) + 1] += noise[nodes]
            root, failed = lapack.dpotrf(gram, lower=True)
            if failed:  # rounding, after absurd readings
                self._covariance = self._dynamics.covariance
                return self._innovation_step(nodes, errors, noise)
            root = lapack.dtrtri(root, lower=True)[0]
        levels = self._mean + self._anomalies
        return InnovationStep(levels, self._covariance, nodes, root, root @ errors @ root, noise)

    def _apply(self, step: InnovationStep) -> None:
        rows = step.covariance.take(step.nodes, axis=0)
        self._anomalies = self._anomalies + step.weighted @ rows
        explained = step.root @ rows
        lost = explained.T @ explained
        self._covariance = np.subtract(step.covariance, lost, out=lost)

    def _move_to(self, nodes: Indices, levels: Floats) -> None:
        """The mean takes the lasting part of a jump, so that it does not fade or reach others."""
        jumps = levels - self._mean[nodes] - self._anomalies[nodes]
        self._anomalies = self._anomalies.copy()
        self._anomalies[nodes] += np.clip(jumps, -self._passing[nodes], self._passing[nodes])
        self._mean = self._mean.copy()
        self._mean[nodes] = levels - self._anomalies[nodes]

    def _next_covariance(self, covariance: Floats) -> Floats:
        return predicted_covariance(covariance, self.transition, self._volatility.process_noise())

    def _levels(self, values: Floats) -> Floats:
        return values if self._warp is None else self._warp.forward(values)

    def _values(self, levels: Floats) -> Floats:
        return levels if self._warp is None else self._warp.inverse(levels)

    def _slopes(self, levels: Floats) -> Floats:
        return np.ones(len(levels)) if self._warp is None else self._warp.slopes(levels)


def predicted_covariance(covariance: Floats, transition: Floats, noise: Floats) -> Floats:
    """APAᵀ + Q. Through a root of P it takes three fifths of the work, and is exactly symmetric."""
    root, failed = lapack.dpotrf(covariance.T, lower=True, clean=False)
    if failed:  # rounding, after a very large jump
        variances, patterns = np.linalg.eigh(covariance)
        half = (transition @ patterns * np.sqrt(np.maximum(variances, 0))).T
    else:
        half = blas.dtrmm(1.0, root, transition.T, lower=True, trans_a=True)
    predicted: Floats = half.T @ half
    predicted += noise
    return predicted
