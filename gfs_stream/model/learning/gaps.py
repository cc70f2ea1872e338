"""The mean and covariance of a table with gaps, by expectation–maximisation."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from gfs_stream.base.arrays import Floats, Indices, Mask

_BATCHED_GAPS = 32  # up to this size, a call to LAPACK costs more than the inverse that it makes
_BATCH_CELLS = 2**17  # bounds the memory of a batch


@dataclass(frozen=True, eq=False)
class Gaussian:
    mean: Floats
    covariance: Floats


@dataclass(frozen=True, eq=False)
class Completed:
    """A table with its gaps filled.

    `doubt` is the covariance of the filled values, averaged over rows: without it they would
    pass for perfect measurements. `sample` is the expected sample covariance, `doubt` included.
    `pilot` is that shrunk towards the prior, so always invertible.
    """

    anomalies: Floats
    doubt: Floats
    sample: Floats
    pilot: Gaussian


def invert(matrix: Floats) -> tuple[Floats, float]:
    """The inverse and log-determinant of a positive definite matrix."""
    root, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the covariance is not positive definite")
    log_determinant = 2 * float(np.log(root.diagonal()).sum())
    lower = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
    inverse = lower.T + lower
    np.fill_diagonal(inverse, lower.diagonal())
    return inverse, log_determinant


def fill(anomalies: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """The E step: zero-mean rows with each NaN at its conditional mean, and the doubt.

    With P the precision, the gaps u of a row have covariance (P_uu)⁻¹ and mean −(P_uu)⁻¹ P_uo y_o,
    which costs the cube of the number of gaps, not of readings.
    """
    missing = np.isnan(anomalies)
    filled = np.where(missing, 0.0, anomalies)
    doubt = np.zeros(covariance.size)
    if missing.any():
        precision = invert(covariance)[0]
        pull = filled @ precision
        for rows, gaps in _batches(missing):
            blocks = gaps[:, :, None] * len(covariance) + gaps[:, None, :]
            if len(gaps) == 1:
                conditionals = invert(precision.take(blocks[0]))[0][None]
            else:
                conditionals = np.linalg.inv(precision.take(blocks)).astype(float, copy=False)
            cells = rows[:, :, None], gaps[:, None, :]
            filled[cells] = -pull[cells] @ conditionals
            conditionals *= rows.shape[1]
            np.add.at(doubt, blocks.ravel(), conditionals.ravel())
    return filled, doubt.reshape(covariance.shape) / len(anomalies)


def _batches(missing: Mask) -> Iterator[tuple[Indices, Indices]]:
    """The rows that have gaps, and those gaps. Rows on one line of a batch share its gaps."""
    counts = missing.sum(axis=1)
    for count in np.unique(counts[(counts > 0) & (counts <= _BATCHED_GAPS)]).tolist():
        rows = np.flatnonzero(counts == count)
        gaps = (np.flatnonzero(missing[rows]) % missing.shape[1]).reshape(-1, count)
        size = _BATCH_CELLS // count**2
        for first in range(0, len(rows), size):
            yield rows[first : first + size, None], gaps[first : first + size]
    rows_by_pattern: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(counts > _BATCHED_GAPS).tolist():
        rows_by_pattern.setdefault(missing[row].tobytes(), []).append(row)
    for alike in rows_by_pattern.values():
        yield np.array([alike]), np.flatnonzero(missing[alike[0]])[None]


def complete(
    values: Floats,
    prior: Gaussian,
    prior_steps: float,
    iterations: int,
    start: Gaussian | None = None,
) -> Completed:
    """Run EM from `start`, or from `prior`, whose covariance counts as `prior_steps` more rows."""
    steps = len(values)
    pilot = start or prior
    for _ in range(iterations if np.isnan(values).any() else 1):
        anomalies, doubt = fill(values - pilot.mean, pilot.covariance)
        shift = anomalies.mean(axis=0)
        anomalies -= shift
        sample = anomalies.T @ anomalies / steps + doubt
        shrunk = (steps * sample + prior_steps * prior.covariance) / (steps + prior_steps)
        pilot = Gaussian(pilot.mean + shift, shrunk)
    return Completed(anomalies, doubt, sample, pilot)
