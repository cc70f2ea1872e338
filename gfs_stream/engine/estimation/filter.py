"""The estimator with memory: a Kalman filter whose state is the field itself.

    predict:  x ← m + A(x − m)      P ← APAᵀ + Q
    update:   x ← x + P_S G⁻¹ (y − x_S)      P ← P − P_S G⁻¹ P_Sᵀ,      G = P_SS + R_S

A, Q and the diagonal R come from the model's `Dynamics`. R is noise that a node's value has anew
in every tick: it is part of the field, so a node that was read has the value that it gave.
Q is positive definite and is added at every tick, so rounding cannot pile up in P. Three things
adapt: Q follows the `Volatility`, the mean m drifts after the field, and P is widened to let a
jump in.
"""

import copy
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from gfs_stream.base.arrays import NO_NODES, Floats, Indices, Mask
from gfs_stream.engine.estimation.interface import (
    NO_CHECKS,
    Checks,
    Estimate,
    Estimator,
    estimate_of,
)
from gfs_stream.engine.estimation.jumps import SIGMAS, SPREADS, Jumps
from gfs_stream.engine.estimation.outlooks import DenseOutlook
from gfs_stream.engine.estimation.volatility import Volatility
from gfs_stream.engine.snapshot import Move, Snapshot, packed, unpacked
from gfs_stream.model.dynamics import Dynamics
from gfs_stream.model.field_model import FieldModel
from gfs_stream.model.warp import PiecewiseWarp, widened

_LEAST_NOISE = 1e-3  # against the calmest node's Q
_MEAN_DRIFT = 0.01  # per step of the model
_MOVED_SIGMAS, _MOVED_MEMORY = 10.0, 0.95
_LOCAL_SIGMAS = 6.0  # a reading further from the others than this says little about them
_LARGEST_JUMP = 1e5  # standard deviations of a tick's change; beyond, P would be lost to rounding
_CHECKED, _NEGLECT = 32, 2.0  # ticks behind the others, and the variance added by twice that
_NEIGHBOURS_ASKED = 2
_FORGOTTEN = 1000  # ticks without a reading, after which a node's next says nothing about Q


class Update(NamedTuple):
    """One update, as a smoother needs it: x and P before it, a root of G⁻¹, G⁻¹(y − x_S) and R."""

    values: Floats
    covariance: Floats
    nodes: Indices
    root: Floats
    pulls: Floats
    white: Floats

    @property
    def precisions(self) -> Floats:
        """The diagonal of G⁻¹."""
        squares: Floats = np.vecdot(self.root.T, self.root.T)
        return squares


class Filter(Estimator):
    """`tick` is in seconds. Arrays of the state are replaced, never changed in place."""

    remembers = True

    def __init__(
        self, model: FieldModel, tick: float | None = None, *, reject_wild: bool = True
    ) -> None:
        assert isinstance(model.dynamics, Dynamics) and model.mean is not None
        self._model, self._dynamics, self._reject_wild = model, model.dynamics, reject_wild
        self._steps = model.dynamics.steps_in(tick)
        self.transition, self._usual_noise = model.dynamics.motion(self._steps)
        self._least = _LEAST_NOISE * float(self._usual_noise.diagonal().min())
        self._usual_white = model.dynamics.noise + np.full(len(model.ids), self._least)
        self.white = self._usual_white
        self._own_noise = 1 / np.linalg.inv(self._usual_noise + np.diag(self.white)).diagonal()
        changes = self._usual_noise.diagonal() + self.white
        self._largest_jump = _LARGEST_JUMP * np.sqrt(np.maximum(changes, np.median(changes)))
        # The model's own widening is for fields without memory.
        warp = model.warp if isinstance(model.warp, PiecewiseWarp) else None
        self._warp = widened(warp, 1.0)
        self._usual = self._mean = self._values = model.mean
        self._covariance = model.dynamics.covariance
        self._unread = np.full(len(model.ids), math.inf)
        self._volatility, self._jumps = Volatility(len(model.ids)), Jumps(len(model.ids))
        self._moved, self._checks = np.zeros(len(model.ids)), NO_CHECKS
        self.update = self._weighed(NO_NODES, np.empty(0))

    def advance(self, ticks: float) -> None:
        drift = 1 - (1 - _MEAN_DRIFT) ** min(self._steps, 1)
        self._mean = self._mean + drift * (self._values - self._mean)
        self._volatility.relax(ticks)
        self.white = np.maximum(self._usual_white * self._volatility.calm, self._least)
        self._unread, self._moved = self._unread + ticks, self._moved * _MOVED_MEMORY**ticks
        if ticks == 1:
            transition, covariance = self.transition, self._stepped(self._covariance)
        else:  # a calm spell says nothing of a long gap, so this is at the usual volatility
            transition, noise = self._dynamics.motion(self._steps * ticks)
            covariance = _carried(self._covariance, transition, noise)
        self._values = self._mean + transition @ (self._values - self._mean)
        self._covariance = covariance

    def outlook(self, counted: Mask) -> DenseOutlook:
        weights = counted * self._warp.slopes(self._values) ** 2
        return DenseOutlook(self._covariance, weights, self.white, self._stepped)

    def estimate(self, nodes: Indices, readings: Floats) -> Estimate:
        levels = self._warp.forward(readings)
        update = self._weighed(nodes, levels)
        far = self._far(update, levels)
        real = self._jumps.judge(nodes, readings, self._warp.inverse(self._values[nodes]), far)
        real = far if not self._reject_wild else real & self._within_reach(nodes, levels)
        wild, jumped, before = nodes[far & ~real], nodes[real], self._values
        doubt = self._covariance.diagonal() + self.white
        general = False
        if far.any():
            self._volatility.observe(jumped, np.full(len(jumped), SIGMAS**2))
            jumps = (levels - before[nodes])[real]
            if general := self._jumps.upheaval and len(jumped) > 0:
                self._volatility.startle(float(np.mean(jumps**2 / doubt[jumped])))
            self._let_in(jumped, jumps, general)
            kept = real | ~far
            nodes, levels = nodes[kept], levels[kept]
            update = self._weighed(nodes, levels)
        self._take(self._learn_from(update, levels, doubt[nodes]))
        self._follow(before, jumped, general)
        leapt = np.setdiff1d(nodes[self._moved[nodes] == 1], jumped)
        self.rechecks = self._with_neighbours(np.append(self._jumps.unsettled(wild), leapt))
        values, variances = self._values.copy(), self._covariance.diagonal() + self.white
        variances *= self._neglect()
        values[nodes], variances[nodes] = levels, 0
        return estimate_of(*self.in_users_unit(values, variances), wild)

    def forget(self, nodes: Indices) -> None:
        """They become what the other nodes' levels imply, and as unsure as that is."""
        precision = np.linalg.inv(self._dynamics.covariance)[nodes]
        own, implied = np.linalg.inv(precision[:, nodes]), np.eye(len(self._values))
        implied[nodes] -= own @ precision
        self._values = self._usual + implied @ (self._values - self._usual)
        self._mean = self._usual + implied @ (self._mean - self._usual)
        self._covariance = implied @ self._covariance @ implied.T
        self._covariance[np.ix_(nodes, nodes)] += own
        self._unread = self._unread.copy()
        self._unread[nodes] = math.inf

    def checks(self) -> Checks:
        return self._checks

    def in_users_unit(self, values: Floats, variances: Floats) -> tuple[Floats, Floats]:
        values, variances = self._warp.backward(values, np.maximum(variances, self._least))
        return values, variances * self._volatility.widening**2

    def copy(self) -> "Filter":
        twin = copy.copy(self)
        twin._volatility, twin._jumps = copy.deepcopy((self._volatility, self._jumps))
        return twin

    def snapshot(self) -> Snapshot:
        """The belief is stored in the readings' unit, so that another model can carry it on."""
        slopes = self._warp.slopes(self._values)
        return {
            "ids": packed(self._model.ids),
            "values": self._warp.inverse(self._values),
            "covariance": self._covariance * np.outer(slopes, slopes),
            "unread": self._unread,
            "model": self._dynamics.persistence,
            "mean": self._mean,
            "moved": self._moved,
            "volatility": self._volatility.snapshot(),
            "jumps": self._jumps.snapshot(),
        }

    def restore(self, stored: Snapshot, move: Move) -> None:
        """The `stored` nodes lose their links to all others, so tiles can be laid over another."""
        for tile in stored.get("tiles", {}).values():
            self.restore(tile, move)
        if "covariance" not in stored:
            return
        new, old = move = Move.between(unpacked(stored["ids"]), self._model.ids)
        values, covariance = self._values.copy(), self._covariance.copy()
        values[new] = self._warp.forward(stored["values"][old])
        slopes = self._warp.slopes(values[new])
        covariance[new] = covariance[:, new] = 0
        covariance[np.ix_(new, new)] = stored["covariance"][np.ix_(old, old)]
        covariance[np.ix_(new, new)] /= np.outer(slopes, slopes)
        self._values, self._covariance = values, covariance
        self._unread[new] = stored["unread"][old]
        self._jumps.restore(stored["jumps"], move)
        if np.array_equal(stored["model"], self._dynamics.persistence):
            self._mean = self._mean.copy()
            self._mean[new], self._moved[new] = stored["mean"][old], stored["moved"][old]
            self._volatility.restore(stored["volatility"], move)

    def _neglect(self) -> Floats:
        """A factor on the variance of nodes long unread: nothing has checked the model that far."""
        unread = np.minimum(self._unread, _FORGOTTEN)
        behind = np.where(np.isinf(self._unread), 0, unread - np.median(unread))
        return 1 + np.clip(behind / _CHECKED - 1, 0, 1) * _NEGLECT

    def _stepped(self, covariance: Floats) -> Floats:
        noise = self._volatility.noise(self._usual_noise, self._own_noise)
        return _carried(covariance, self.transition, noise)

    def _weighed(self, nodes: Indices, levels: Floats) -> Update:
        root = np.empty((0, 0))
        if len(nodes):
            gram = self._covariance[nodes].take(nodes, axis=1)
            gram.flat[:: len(nodes) + 1] += self.white[nodes]
            root, failed = lapack.dpotrf(gram, lower=True)
            if failed:  # rounding, after an absurd reading that the user would not have rejected
                self._covariance = self._dynamics.covariance
                return self._weighed(nodes, levels)
            root = lapack.dtrtri(root, lower=True)[0]
        pulls = root @ (levels - self._values[nodes]) @ root
        return Update(self._values, self._covariance, nodes, root, pulls, self.white)

    def _far(self, update: Update, levels: Floats) -> Mask:
        """The readings that their node's own past contradicts, or that the other readings do."""
        nodes, misses = update.nodes, levels - update.values[update.nodes]
        usual = np.sqrt(self._dynamics.covariance.diagonal())
        spread = max(float(np.median(usual)), float(np.std(update.values - self._mean)))
        sigmas = np.sqrt(np.abs(update.covariance.diagonal() + self.white))[nodes]
        far: Mask = np.abs(misses) > np.maximum(
            SIGMAS * sigmas, SPREADS * np.maximum(usual[nodes], spread)
        )
        # Wild readings hide each other and frame their neighbours, so the worst goes first.
        while (rest := np.flatnonzero(~far)).size > 2:
            judged = self._weighed(nodes[rest], levels[rest]) if far.any() else update
            precisions = judged.precisions
            surprises = np.abs(judged.pulls) / np.sqrt(precisions)
            worst = int(surprises.argmax())
            miss = abs(judged.pulls[worst] / precisions[worst])
            if surprises[worst] < SIGMAS or miss < SPREADS * np.std(update.values):
                break
            far[rest[worst]] = True
        return far

    def _within_reach(self, nodes: Indices, levels: Floats) -> Mask:
        within: Mask = np.abs(levels - self._values[nodes]) < self._largest_jump[nodes]
        return within

    def _let_in(self, nodes: Indices, jumps: Floats, general: bool) -> None:
        """A few nodes jump alone. If most do, those that were not asked have probably gone too."""
        jumps = np.clip(jumps, -self._largest_jump[nodes], self._largest_jump[nodes])
        if general:
            own = np.var(jumps) + 0.01 * np.mean(jumps**2)
            self._covariance = self._covariance + np.mean(jumps) ** 2
            self._widen(np.arange(len(self._values)), np.full(len(self._values), own))
        else:
            self._widen(nodes, jumps**2)

    def _widen(self, nodes: Indices, variances: Floats) -> None:
        self._covariance = self._covariance.copy()
        self._covariance[nodes, nodes] += np.minimum(variances, self._largest_jump[nodes] ** 2)

    def _learn_from(self, update: Update, levels: Floats, doubt: Floats) -> Update:
        """Leaving reading i out, it is missed by pull_i / G⁻¹_ii, with a variance of 1 / G⁻¹_ii."""
        nodes, variances = update.nodes, 1 / update.precisions
        misses = update.pulls * variances
        surprises = misses**2 / variances
        known = self._unread[nodes] < _FORGOTTEN
        self._volatility.observe(nodes[known], surprises[known])
        expected = levels - misses
        # A jump is checked against the `doubt` that there was before it was let in.
        self._checks = Checks(
            nodes[known],
            (self._warp.inverse(levels) - self._warp.inverse(expected))[known],
            (np.minimum(variances, doubt) * self._warp.slopes(expected) ** 2)[known],
        )
        self._unread = self._unread.copy()
        self._unread[nodes] = 0
        if not (local := surprises > _LOCAL_SIGMAS**2).any():
            return update
        self._moved = self._moved.copy()
        self._moved[nodes[known & (surprises > _MOVED_SIGMAS**2)]] = 1
        self._widen(nodes[local], (misses**2 / _LOCAL_SIGMAS**2 - variances)[local])
        return self._weighed(nodes, levels)

    def _follow(self, before: Floats, jumped: Indices, general: bool) -> None:
        """What has jumped may have moved for good, so for a while its mean goes where it goes."""
        self._moved = self._moved.copy()
        self._moved[jumped] = 1
        shares = 1.0 if general else self._moved * (self._unread == 0)
        self._mean = self._mean + shares * (self._values - before)

    def _take(self, update: Update) -> None:
        self.update, rows = update, update.covariance[update.nodes]
        self._values = update.values + update.pulls @ rows
        explained = update.root @ rows
        lost = explained.T @ explained
        self._covariance = np.subtract(update.covariance, lost, out=lost)

    def _with_neighbours(self, nodes: Indices) -> Indices:
        if not len(nodes):
            return nodes
        likeness = self._usual_noise[nodes] / np.sqrt(self._usual_noise.diagonal())
        nearest = np.argsort(-likeness)[:, : 1 + _NEIGHBOURS_ASKED]
        return np.concatenate([nodes, np.setdiff1d(nearest, nodes)])


def _carried(covariance: Floats, transition: Floats, noise: Floats) -> Floats:
    """APAᵀ + Q. Through a root of P it takes three fifths of the work, and is exactly symmetric."""
    root, failed = lapack.dpotrf(covariance.T, lower=True, clean=False)
    if failed:  # rounding, after a very large jump
        variances, patterns = np.linalg.eigh(covariance)
        half = (transition @ patterns * np.sqrt(np.maximum(variances, 0))).T
    else:
        half = blas.dtrmm(1.0, root, transition.T, lower=True, trans_a=True)
    carried: Floats = half.T @ half
    carried += noise
    return carried
