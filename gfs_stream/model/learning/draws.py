"""Completing a sparse table with one joint draw from its posterior: a simulation smoother.

Filling gaps with the posterior mean would shrink the variances that are learned from the table, and
drawing each cell by itself would inflate the changes. So a whole recording is simulated from the
model, and then bent as little as possible until it passes through the readings (Durbin and
Koopman). The bend is the minimum of a quadratic form, found by conjugate gradients. That holds a
few tables in memory, where a backward pass would hold a covariance for every step.
"""

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, cg

from gfs_stream.base.arrays import Floats
from gfs_stream.model.dynamics import Dynamics

_TOLERANCE = 0.003
_LEAST_NOISE = 1e-4  # against the variance that a cell has when all others are known
_MOST_ITERATIONS = 60


def drawn(anomalies: Floats, dynamics: Dynamics, rng: np.random.Generator) -> Floats:
    """`anomalies` are readings less the mean: a row per step, NaN where missing."""
    kept = dynamics.persistence
    strengths = rng.standard_normal(anomalies.shape)
    strengths[1:] *= np.sqrt(1 - kept**2)
    simulated = _autoregressed(strengths, kept) @ dynamics.modes.T
    del strengths
    simulated += np.sqrt(dynamics.noise) * rng.standard_normal(anomalies.shape)
    simulated += likeliest(anomalies - simulated, dynamics)
    return np.where(np.isnan(anomalies), simulated, anomalies)


def _autoregressed(shocks: Floats, kept: Floats) -> Floats:
    """z[t] = kept·z[t − 1] + shocks[t] in each column, solved as one bidiagonal system."""
    steps = len(shocks)
    bands = np.ones((2, shocks.size), order="F")
    bands[1] = -np.repeat(kept, steps)
    bands[1, steps - 1 :: steps] = 0
    solved: Floats = lapack.dtbtrs(bands, shocks.T.ravel(), uplo="L", diag="U")[0]
    return solved.reshape(-1, steps).T


def likeliest(anomalies: Floats, dynamics: Dynamics) -> Floats:
    """The posterior mean, less noise. Inside, a row is a node or a mode, and a column a step."""
    filled = interpolated(anomalies).T.copy()
    unmixing, kept = np.linalg.inv(dynamics.modes), dynamics.persistence[:, None]
    precision = 1 / (1 - kept**2)
    own, links = (unmixing.T**2 @ (precision * part) for part in (1 + kept**2, -kept))
    noise = np.maximum(np.reshape(dynamics.noise, (-1, 1)), _LEAST_NOISE / own)
    trust = np.where(np.isnan(anomalies), 0, 1 / noise.T).T.copy()

    def pulls(table: Floats) -> Floats:
        """The prior's precision, applied to a whole table."""
        strengths = unmixing @ table
        fresh = strengths[:, 1:] - kept * strengths[:, :-1]
        fresh *= precision
        strengths[:, 1:] = fresh
        fresh *= kept
        strengths[:, :-1] -= fresh
        pulled: Floats = unmixing.T @ strengths
        return pulled

    def resistance(cells: Floats) -> Floats:
        bend = cells.reshape(filled.shape)
        return (pulls(bend) + trust * bend).ravel()

    # Each node by itself is a chain in time, and solving those chains preconditions the whole.
    links = np.repeat(links, filled.shape[1], axis=1)
    links[:, -1] = 0
    chains = lapack.dpttrf((own + trust).ravel(), links.ravel()[:-1], overwrite_e=True)[:2]
    shape = (filled.size, filled.size)
    bend, _ = cg(
        LinearOperator(shape, resistance, dtype=float),
        -pulls(filled).ravel(),
        rtol=_TOLERANCE,
        maxiter=_MOST_ITERATIONS,
        M=LinearOperator(shape, lambda cells: lapack.dpttrs(*chains, cells)[0], dtype=float),
    )
    filled += bend.reshape(filled.shape)
    return filled.T


def interpolated(table: Floats) -> Floats:
    """Each column's gaps bridged by straight lines; a column with no reading is zero."""
    steps, filled = np.arange(len(table)), np.zeros(table.shape)
    for node, column in enumerate(table.T):
        if len(read := np.flatnonzero(~np.isnan(column))):
            filled[:, node] = np.interp(steps, read, column[read])
    return filled
