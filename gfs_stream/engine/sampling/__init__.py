"""Choosing which nodes to sample."""

from collections.abc import Sequence

import numpy as np

from gfs_stream.base.arrays import Indices, Mask
from gfs_stream.base.errors import InputError
from gfs_stream.base.machine import one_blas_thread
from gfs_stream.engine.sampling.sample_set import SampleSet
from gfs_stream.engine.sampling.sampler import Sampler
from gfs_stream.model.field_model import FieldModel


def select(
    model: FieldModel, budget: int, *, online: Mask | None = None, include: Sequence[int] = ()
) -> Indices:
    """Algorithm 1: up to `budget` online nodes in the order chosen, those of `include` first.

    From `rounds.HUGE` online nodes on, the set is about as good as Algorithm 1's, but not the same.
    """
    if budget < max(1, len(set(include))):
        raise InputError(f"budget must be at least {max(1, len(set(include)))}, not {budget}")
    with one_blas_thread():
        sampler = Sampler(model, budget, include=include)
        sampler.update(
            np.ones(len(model.ids), bool) if online is None else np.asarray(online, bool)
        )
    return sampler.sample.nodes


def objective(model: FieldModel, nodes: Indices) -> float:
    """The posterior variance, summed over the network, that sampling `nodes` leaves."""
    sample = SampleSet(model, max(1, len(nodes)))
    sample.load(np.asarray(nodes, np.intp))
    return sample.objective
