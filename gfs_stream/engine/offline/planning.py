"""Who would be sampled, and the error to expect, before any reading has been taken."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.base.machine import one_blas_thread
from gfs_stream.base.types import Network
from gfs_stream.engine.controller import Controller, Selection
from gfs_stream.engine.estimation.interface import Forecast
from gfs_stream.engine.policy import Policy
from gfs_stream.engine.sampling import select
from gfs_stream.engine.sampling.sample_set import SampleSet
from gfs_stream.engine.scheduling.turns import Turns
from gfs_stream.model.field_model import FieldModel
from gfs_stream.model.scan import products

_SETTLING = (40, 3)  # ticks, or rounds of the whole network if those are longer
_STEADY = (240, 6)
_STEADY_IF_LARGE = (60, 3)
_LARGE = 300  # a tick with memory costs the cube of the nodes
_LONGEST = 1000
_TICKS_IN_DETAIL = 20

Progress = Callable[[int, int], None]


@dataclass(frozen=True, eq=False)
class Plan:
    """`errors[i]` is the RMS error with the first i of `nodes`; `std` is each node's with all.

    Where nodes take turns, `nodes` are the first tick's, `errors` are those of a tick in the steady
    state, and `std` is None. With memory, `settling` is each tick's error from a cold start.
    A graph model has no unit, so its errors are `relative` to the error with no samples.
    `problems` says what cannot be done as it was asked. `verb` is what to do with `nodes`.
    """

    ids: tuple[str, ...]
    nodes: Indices
    errors: Floats
    std: Floats | None
    objective: float = 0.0
    relative: bool = False
    duties: Floats = field(default_factory=lambda: np.empty(0))
    settling: Floats | None = None
    problems: tuple[str, ...] = ()
    verb: Literal["sample", "remove", "add"] = "sample"

    @property
    def error(self) -> float:
        """The RMS error with all of `nodes`."""
        return float(self.errors[min(len(self.nodes), len(self.errors) - 1)])

    @property
    def takes_turns(self) -> bool:
        """Whether nodes take turns, or the best ones stay selected."""
        return self.std is None

    @property
    def busiest(self) -> int:
        """The node with the highest duty."""
        return int(self.duties.argmax())


def make_plan(
    model: FieldModel,
    policy: Policy,
    network: Network | None = None,
    progress: Progress | None = None,
    others: Sequence[FieldModel] = (),
) -> Plan:
    """What the daemon would do with every node online. The `network` may give costs.

    `progress(done, total)` is called only where the work is long. The nodes are chosen for the
    `others`, which are further quantities, as well. The errors are those of `model`.
    """
    models = {str(place or ""): each for place, each in enumerate([model, *others])}
    controller = _Rehearsal(models, replace(policy, learn=False), network=network)
    first = controller.open_tick(0)
    nodes = first.nodes
    if controller.turns is not None and len(nodes):
        with one_blas_thread():
            plan = _in_turns(model, policy, controller, first, progress)
        return replace(plan, problems=tuple(controller.turns.problems.values()))
    if model.behaviour.polished and len(nodes):  # exchanges have disturbed the greedy order
        chosen = np.isin(np.arange(len(model.ids)), nodes)
        included = policy.named_nodes(model.ids)[0].tolist()
        nodes = select(model, len(nodes), online=chosen, include=included)
    return _standing(model, nodes)


class _Rehearsal(Controller):
    @property
    def turns(self) -> Turns | None:
        """The schedule, if nodes take turns."""
        return self._schedule if isinstance(self._schedule, Turns) else None


def _in_turns(
    model: FieldModel,
    policy: Policy,
    controller: _Rehearsal,
    first: Selection,
    progress: Progress | None,
) -> Plan:
    assert controller.turns is not None
    count = len(model.ids)
    remembers = policy.memory and model.dynamics is not None
    start, length = (
        min(max(ticks, math.ceil(rounds * count / len(first.nodes))), _LONGEST)
        for ticks, rounds in (_SETTLING, _STEADY_IF_LARGE if count > _LARGE else _STEADY)
    )
    detailed = set(np.linspace(start, start + length - 1, _TICKS_IN_DETAIL, dtype=int).tolist())
    taken = np.zeros(len(controller.ids))
    totals = []
    curves = []
    before = None
    for tick, (nodes, term) in enumerate(controller.turns.rehearse(start + length)):
        taken[nodes] += tick >= start
        totals.append(term.forecast.error)
        if tick in detailed and before is not None:
            curves.append(
                _by_count(before.later(), nodes)
                if remembers
                else _standing(model, nodes).errors ** 2
            )
        before = term.forecast
        if progress is not None and count > _LARGE:
            progress(tick + 1, start + length)
    objective = float(np.mean(totals[-length:]))
    squares = np.mean(curves, axis=0)
    settling = None
    if remembers:
        # The ticks in detail give the curve its shape, and all of them its level.
        squares *= objective / count / squares[-1] if squares[-1] > 0 else 1 / count
        settling = np.sqrt(np.array(totals) / count)
    else:
        objective = _standing(model, first.nodes).objective
    relative = model.mean is None
    return Plan(
        controller.ids,
        first.nodes,
        np.sqrt(squares),
        None,
        objective,
        relative,
        taken / length,
        settling,
    )


def _by_count(forecast: Forecast, nodes: Indices) -> Floats:
    errors = [forecast.error]
    for node in nodes.tolist():
        forecast.take(node)
        errors.append(forecast.error)
    return np.array(errors)


def _standing(model: FieldModel, nodes: Indices) -> Plan:
    sample = SampleSet(model, max(1, len(nodes)))
    variances = np.vecdot(model.factor, model.factor) + model.local_variance(model.mu)
    errors = [math.sqrt(_in_users_unit(model, variances).mean())]
    with one_blas_thread():
        for slot, node in enumerate(nodes.tolist()):
            if node < len(model.ids):  # or else it measures only other quantities
                variances -= products(model.factor, sample.add(slot, node).u)[0] ** 2
                variances[node] -= model.local_variance(model.mu)
            errors.append(math.sqrt(_in_users_unit(model, variances).mean()))
    unit = errors[0] if model.mean is None else 1.0
    std = np.sqrt(_in_users_unit(model, variances))
    duties = np.isin(np.arange(len(std)), nodes).astype(float)
    relative = model.mean is None
    return Plan(
        model.ids, nodes, np.array(errors) / unit, std / unit, sample.objective, relative, duties
    )


def _in_users_unit(model: FieldModel, variances: Floats) -> Floats:
    variances = np.maximum(variances, 0)
    if model.warp is None or model.mean is None:
        return variances
    return model.warp.backward(model.mean, variances)[1]
