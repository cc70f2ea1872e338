"""A recording's field from earlier and later readings alike: the filter, then a backward pass.

The pass is the Rauch–Tung–Striebel smoother in Bryson and Frazier's form, which inverts no P. With
r and N what the later readings say, a step's field is x + Pr and its covariance P − PNP.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from gfs_stream.base.arrays import Floats
from gfs_stream.engine.estimation.filter import Filter, Update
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
    tiling, done = model.dynamics, itertools.count(1)
    total = 2 * len(readings) * (len(tiling.tiles) if isinstance(tiling, Tiling) else 1)

    def step_done() -> None:
        if progress is not None:
            progress(next(done), total)

    if not isinstance(tiling, Tiling):
        return smooth(Filter(model, tick), readings, step_done)
    field = np.empty((2, *readings.shape))
    for tile, core in zip(tiling.tiles, tiling.cores, strict=True):
        part = smooth(Filter(model.part(tile), tick), readings[:, tile.nodes], step_done)
        field[..., tile.nodes[core]] = np.array(part)[..., core]
    return field[0], field[1]


def smooth(
    forward: Filter, readings: Floats, step_done: Callable[[], None] = lambda: None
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
    pull, information = np.zeros(len(transition)), np.zeros(transition.shape)
    for start, again in zip(reversed(starts), reversed(copies), strict=True):
        updates = [_step(again, row) for row in readings[start : start + stride]]
        for tick, update in reversed(list(enumerate(updates, start))):
            pull, information = _through(update, pull, information)
            covariance = update.covariance
            left = (
                covariance.diagonal()
                + update.white
                - np.vecdot(covariance @ information, covariance)
            )
            values[tick], variances[tick] = again.in_users_unit(
                update.values + covariance @ pull, left
            )
            pull, information = pull @ transition, transition.T @ information @ transition
            step_done()
    return values, variances


def _step(forward: Filter, row: Floats) -> Update:
    nodes = np.flatnonzero(~np.isnan(row))
    forward.advance(1)
    forward.estimate(nodes, row[nodes])
    return forward.update


def _through(update: Update, pull: Floats, information: Floats) -> tuple[Floats, Floats]:
    """r and N from after an update to before it."""
    nodes, precision = update.nodes, update.root.T @ update.root
    kept = np.eye(len(pull))
    kept[:, nodes] -= update.covariance[:, nodes] @ precision
    pull, information = pull @ kept, kept.T @ information @ kept
    pull[nodes] += update.pulls
    information[np.ix_(nodes, nodes)] += precision
    return pull, information
