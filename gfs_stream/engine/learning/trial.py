"""Prequential validation: a model is tried on logged readings, just as it would have run."""

from typing import NamedTuple

import numpy as np

from gfs_stream.base.arrays import Floats
from gfs_stream.engine.estimation.combined import CombinedEstimator
from gfs_stream.engine.estimation.interface import Observations
from gfs_stream.engine.policy import Policy
from gfs_stream.engine.snapshot import Snapshot
from gfs_stream.model.field_model import FieldModel

_RUN_UP = 20  # ticks that are played before any is scored; more settle the filter, but cost time


class Validation(NamedTuple):
    """`error` sums the squared residuals. `belief` is the state in which the filter ended."""

    model: FieldModel | None
    error: float
    belief: Snapshot


def tried(
    model: FieldModel | None, ids: tuple[str, ...], tick: float | None, table: Floats, scored: int
) -> Validation:
    """Each reading of the last `scored` rows is predicted from the past and the rest of its row."""
    estimator = CombinedEstimator(model, ids, Policy(control="none", learn=True, tick=tick))
    error = 0.0
    rows = table[-scored - _RUN_UP :]
    for left, row in zip(range(len(rows), 0, -1), rows, strict=True):
        nodes = np.flatnonzero(~np.isnan(row))
        estimator.predict(1)
        residuals = estimator.update(Observations(nodes, row[nodes])).residuals
        if left <= scored:
            error += float(residuals @ residuals)
    return Validation(model, error, estimator.snapshot().get("filter", {}))
