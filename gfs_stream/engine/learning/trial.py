"""Trying a model on logged readings, just as it would have run."""

from typing import NamedTuple

import numpy as np

from gfs_stream.base.arrays import Floats
from gfs_stream.engine.estimation.combined import Combined
from gfs_stream.engine.policy import Policy
from gfs_stream.engine.snapshot import Snapshot
from gfs_stream.model.field_model import FieldModel

_RUN_UP = 40  # ticks that are played before any is scored


class Trial(NamedTuple):
    """`error` sums the squared misses. `belief` is the state in which the model's filter ended."""

    model: FieldModel | None
    error: float
    belief: Snapshot


def tried(
    model: FieldModel | None, ids: tuple[str, ...], tick: float | None, table: Floats, scored: int
) -> Trial:
    """Each reading of the last `scored` rows is foretold from the past and the rest of its row."""
    policy = Policy(control="none", learn=True, tick=tick)
    estimator = Combined(model, ids, policy, everywhere=False)
    field, errors = np.full(len(ids), np.nan), np.zeros(2)
    rows = table[-scored - _RUN_UP :]
    for left, row in zip(range(len(rows), 0, -1), rows, strict=True):
        nodes = np.flatnonzero(~np.isnan(row))
        # A node's first reading says nothing of how well it is followed.
        by_last_field = np.where(estimator.held.counts > 0, row - field, np.nan)
        estimator.advance(1)
        if (estimate := estimator.estimate(nodes, row[nodes])) is not None:
            field = estimate.values
        misses, checks = by_last_field.copy(), estimator.checks()
        misses[checks.nodes] = checks.misses
        if left <= scored:
            errors += np.nansum([misses**2 + 0 * by_last_field, by_last_field**2], axis=1)
    # A model with no memory is checked without the past, though its fields do lean on it.
    return Trial(model, float(errors.min()), estimator.snapshot().get("inner", {}))
