"""The mean and covariance of a table with gaps, by expectation–maximisation."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from gfs_stream.base.arrays import Floats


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
    rows_by_pattern: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(missing.any(axis=1)).tolist():
        rows_by_pattern.setdefault(missing[row].tobytes(), []).append(row)
    if rows_by_pattern:
        precision = invert(covariance)[0]
        pull = filled @ precision
        for rows in rows_by_pattern.values():
            gaps = np.flatnonzero(missing[rows[0]])
            block = gaps[:, None] * len(covariance) + gaps
            conditional = invert(precision.take(block))[0]
            cells = np.array(rows)[:, None], gaps
            filled[cells] = -pull[cells] @ conditional
            doubt[block] += len(rows) * conditional
    return filled, doubt.reshape(covariance.shape) / len(anomalies)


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
