"""A recording's field from earlier and later readings alike: the filter, then a backward pass.

The pass is the Rauch–Tung–Striebel smoother in Bryson and Frazier's form, which inverts no P. With
r and N what the later readings say, a step's field is x + Pr and its covariance P − PNP.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from gfs_stream.base.arrays import Floats
from gfs_stream.engine.estimation.interface import Observations
from gfs_stream.engine.estimation.kalman import InnovationStep, KalmanFilter
from gfs_stream.model.dynamics import Tiling
from gfs_stream.model.field_model import FieldModel


def smoothed(
    model: FieldModel,
    readings: Floats,
    tick: float | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> tuple[Floats, Floats]:
    """Values and variances for `readings`: a row per tick, NaN where missing.

    The `model` has memory, and `tick` is in seconds.
    """
    tiling = model.dynamics
    done = itertools.count(1)
    total = 2 * len(readings) * (len(tiling.tiles) if isinstance(tiling, Tiling) else 1)

    def step_done() -> None:
        if progress is not None:
            progress(next(done), total)

    if not isinstance(tiling, Tiling):
        return smooth(KalmanFilter(model, tick), readings, step_done)
    field = np.empty((2, *readings.shape))
    for tile, core in zip(tiling.tiles, tiling.cores, strict=True):
        part = smooth(KalmanFilter(model.part(tile), tick), readings[:, tile.nodes], step_done)
        field[..., tile.nodes[core]] = np.array(part)[..., core]
    return field[0], field[1]


def smooth(
    forward: KalmanFilter, readings: Floats, step_done: Callable[[], None] = lambda: None
) -> tuple[Floats, Floats]:
    """Only one stretch of √T covariances is held at a time.

    The filter is copied at the start of each stretch, and run over it again on the way back.
    """
    stride = math.isqrt(len(readings)) + 1
    starts = range(0, len(readings), stride)
    copies = []
    for start in starts:
        copies.append(forward.copy())
        for row in readings[start : start + stride]:
            _step(forward, row)
            step_done()

    values, variances = np.empty((2, *readings.shape))
    transition = forward.transition
    adjoint = np.zeros(len(transition))
    information = np.zeros(transition.shape)
    for start, again in zip(reversed(starts), reversed(copies), strict=True):
        updates = [_step(again, row) for row in readings[start : start + stride]]
        for tick, update in reversed(list(enumerate(updates, start))):
            adjoint, information = _through(update, adjoint, information)
            covariance = update.covariance
            left = (
                covariance.diagonal()
                + update.noise
                - np.vecdot(covariance @ information, covariance)
            )
            values[tick], variances[tick] = again.in_users_unit(
                update.levels + covariance @ adjoint, left
            )
            adjoint = adjoint @ transition
            information = transition.T @ information @ transition
            step_done()
    return values, variances


def _step(forward: KalmanFilter, row: Floats) -> InnovationStep:
    nodes = np.flatnonzero(~np.isnan(row))
    forward.predict(1)
    forward.update(Observations(nodes, row[nodes]))
    return forward.step


def _through(update: InnovationStep, adjoint: Floats, information: Floats) -> tuple[Floats, Floats]:
    """r and N from after an update to before it."""
    nodes = update.nodes
    precision = update.root.T @ update.root
    kept = np.eye(len(adjoint))
    kept[:, nodes] -= update.covariance[:, nodes] @ precision
    adjoint = adjoint @ kept
    information = kept.T @ information @ kept
    adjoint[nodes] += update.weighted
    information[np.ix_(nodes, nodes)] += precision
    return adjoint, information
