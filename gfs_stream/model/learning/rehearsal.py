"""The daemon's task in small: select a quarter of the nodes, and predict the rest from them."""

import numpy as np
from scipy.linalg.blas import dger

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.model.field_model import Warp, unwarped
from gfs_stream.model.learning.gaps import Gaussian, fill, invert

_SELECTIONS = 4
_STEPS_PER_SELECTION = 200
_ONLINE_SHARE = 0.8
_PAST_READINGS = 10  # what the scale of other steps is worth, against a step's own readings
_Z_95 = 1.959964
# Never narrower, as the future is seldom more like the history than the history is like itself.
_WIDENINGS = (1.0, 1.5)


class Rehearsal:
    """Gathers errors at unsampled nodes, in the readings' units."""

    def __init__(self, warp: Warp | None) -> None:
        self._warp = warp
        self._rng = np.random.default_rng(0)  # The same outages for every warp.
        self._errors, self._stds = np.empty(0), np.empty(0)

    @property
    def error(self) -> float:
        """The RMSE; NaN if there was nothing to predict."""
        return float(np.sqrt(np.mean(self._errors**2))) if self._errors.size else np.nan

    @property
    def widening(self) -> float:
        """The factor on std with which 95% intervals would have held 95% of the readings."""
        if not self._errors.size:
            return 1.0
        needed = np.quantile(np.abs(self._errors) / self._stds, 0.95) / _Z_95
        return float(np.clip(needed, *_WIDENINGS))

    def add(self, model: Gaussian, held_out: Floats) -> None:
        """Try `model`, which is in the warp's units, on readings that it has not seen."""
        nodes = len(model.mean)
        for _ in range(_SELECTIONS):
            online = self._rng.permutation(nodes) < _ONLINE_SHARE * nodes
            sampled = _greedy(model.covariance, max(nodes // 4, 1), online)
            rows = held_out[self._rng.permutation(len(held_out))[:_STEPS_PER_SELECTION]]
            rows = rows[np.isfinite(rows[:, sampled]).any(axis=1)]
            if not len(rows):
                continue
            scored = np.isfinite(rows)
            scored[:, sampled] = False
            values, variances = (a[scored] for a in self._predict(model, sampled, rows[:, sampled]))
            values, variances = unwarped(self._warp, values, variances)
            self._errors = np.append(self._errors, (values - rows[scored])[variances > 0])
            self._stds = np.append(self._stds, np.sqrt(variances[variances > 0]))

    def _predict(
        self, model: Gaussian, sampled: Indices, readings: Floats
    ) -> tuple[Floats, Floats]:
        """Each node's value and variance in each row, in the warp's units."""
        if self._warp is not None:
            readings = self._warp.forward(readings)
        across = model.covariance[sampled]
        anomalies, doubt = fill(readings - model.mean[sampled], across[:, sampled])
        precision = invert(across[:, sampled])[0]
        gain = precision @ across
        values = model.mean + anomalies @ gain

        # As in a live run, the variance scales with how unusual the step's readings are.
        misfits = np.vecdot(anomalies @ precision, anomalies) + 1e-12
        counts = np.isfinite(readings).sum(axis=1)
        usual = np.exp(np.log(misfits / counts).mean())
        scales = (misfits + _PAST_READINGS * usual) / (counts + _PAST_READINGS)
        explained = (gain * (across - doubt @ gain)).sum(axis=0)
        variances = np.outer(scales, model.covariance.diagonal() - explained)
        return values, variances


def _greedy(covariance: Floats, budget: int, online: Mask) -> Indices:
    """The sampler's greedy rule, on a dense covariance."""
    left = np.array(covariance, order="F")
    free = online.copy()
    for _ in range(budget):
        options = np.flatnonzero(free)
        gains = np.einsum("ij,ij->j", left, left)[options] / left[options, options]
        node = options[gains.argmax()]
        column = left[:, node] / np.sqrt(left[node, node])
        left = dger(-1.0, column, column, a=left, overwrite_a=True)
        free[node] = False
    return np.flatnonzero(online & ~free)
