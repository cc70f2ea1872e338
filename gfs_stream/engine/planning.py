"""A selection made once, with the error to expect before any reading has been taken."""

import math
from dataclasses import dataclass

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.base.machine import one_blas_thread
from gfs_stream.engine.controller import Controller
from gfs_stream.engine.policy import Policy
from gfs_stream.engine.sampling import select
from gfs_stream.engine.sampling.sample_set import SampleSet
from gfs_stream.model.field_model import FieldModel
from gfs_stream.model.scan import products


@dataclass(frozen=True, eq=False)
class Plan:
    """`errors[i]` is the RMS error with the first i of `nodes`; `std` is each node's with all.

    A graph model has no unit, so there both are `relative` to the error with no samples.
    """

    nodes: Indices
    errors: Floats
    std: Floats
    objective: float
    relative: bool


def make_plan(model: FieldModel, policy: Policy) -> Plan:
    """The daemon's first selection when every node is online, the most useful first."""
    standing = Policy(
        policy.budget,
        max_exchanges=policy.max_exchanges,
        include=policy.include,
        exclude=policy.exclude,
        memory=False,
    )
    nodes = Controller(model, standing).open_tick(0).nodes
    if model.behaviour.polished and len(nodes):  # exchanges have disturbed the greedy order
        chosen = np.isin(np.arange(len(model.ids)), nodes)
        included = policy.named_nodes(model.ids)[0].tolist()
        nodes = select(model, len(nodes), online=chosen, include=included)

    sample = SampleSet(model, max(1, len(nodes)))
    variances = np.vecdot(model.factor, model.factor) + model.local_variance(model.mu)
    errors = [math.sqrt(_in_users_unit(model, variances).mean())]
    with one_blas_thread():
        for slot, node in enumerate(nodes.tolist()):
            variances -= products(model.factor, sample.add(slot, node).u)[0] ** 2
            variances[node] -= model.local_variance(model.mu)
            errors.append(math.sqrt(_in_users_unit(model, variances).mean()))
    unit = errors[0] if model.mean is None else 1.0
    std = np.sqrt(_in_users_unit(model, variances))
    return Plan(nodes, np.array(errors) / unit, std / unit, sample.objective, model.mean is None)


def _in_users_unit(model: FieldModel, variances: Floats) -> Floats:
    variances = np.maximum(variances, 0)
    if model.warp is None or model.mean is None:
        return variances
    return model.warp.backward(model.mean, variances)[1]
