"""The learned model: a mean and a covariance from past readings."""

from collections.abc import Callable

import numpy as np

from gfs_stream.errors import InputError
from gfs_stream.model.field_model import FieldModel
from gfs_stream.network.types import Network, Readings


def fit_model(
    history: Readings,
    network: Network | None = None,
    *,
    progress: Callable[[int, int], None] | None = None,
) -> FieldModel:
    """Learn a model of `network`'s nodes, or of `history`'s when there is no network."""
    ids = history.ids if network is None else network.ids
    column = {node: index for index, node in enumerate(history.ids)}
    values = np.full((len(history.values), len(ids)), np.nan)
    for index, node in enumerate(ids):
        if node in column:
            values[:, index] = history.values[:, column[node]]
    seen = np.isfinite(values)
    if not seen.any():
        raise InputError("the history has no readings of these nodes")
    counts = seen.sum(axis=0)
    mean = np.where(seen, values, 0).sum(axis=0) / np.maximum(counts, 1)
    mean[counts == 0] = mean[counts > 0].mean()
    centred = np.where(seen, values - mean, 0)
    variances, vectors = np.linalg.eigh(centred.T @ centred / len(values))
    factor = np.ascontiguousarray(vectors * np.sqrt(np.maximum(variances, 0)))
    if progress is not None:
        progress(1, 1)
    mu = 0.01 * float(variances.mean()) or 1.0
    return FieldModel("learned", ids, factor, mu, mean, None, network and network.positions)
