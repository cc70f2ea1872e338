"""Which schedule and which estimators serve a model and a policy."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gfs_stream.base.errors import InputError
from gfs_stream.base.notes import listed
from gfs_stream.base.types import Network
from gfs_stream.engine.estimation.reconstruction import Reconstructor
from gfs_stream.engine.learning.learner import Background, Learner
from gfs_stream.engine.policy import Policy
from gfs_stream.engine.quantity import Quantity, Series
from gfs_stream.engine.roster import Roster
from gfs_stream.engine.schedule.duty import max_sleep_of
from gfs_stream.engine.schedule.interface import Schedule
from gfs_stream.engine.schedule.standing import Standing
from gfs_stream.engine.schedule.turns import Turns
from gfs_stream.engine.snapshot import positions_in
from gfs_stream.model.field_model import FieldModel


class Parts(NamedTuple):
    roster: Roster
    schedule: Schedule
    series: list[Series]


def takes_turns(model: FieldModel, policy: Policy) -> bool:
    """Otherwise the best nodes stay selected and each tick stands alone, as in the paper."""
    has_memory = policy.memory and model.dynamics is not None
    return (
        has_memory
        or policy.budget is None
        or policy.control != "now"
        or policy.max_duty not in ("auto", 1)
        or policy.learns(has_model=True)
        or bool(policy.target_error or policy.max_sleep or policy.discover)
    )


def assemble(
    models: Mapping[str, FieldModel | None],
    ids: tuple[str, ...],
    policy: Policy,
    network: Network | None,
    background: Background,
    mixed: bool,
) -> Parts:
    if isinstance(policy.target_error, Mapping) and (
        strays := sorted(policy.target_error.keys() - models.keys())
    ):
        raise InputError(f"target_error names {listed(strays)}, which is not a quantity here")
    (name, model), *others = models.items()
    if model and not (others or mixed or ids != model.ids or takes_turns(model, policy)):
        roster = Roster(ids, policy, None)
        standing = Standing(model, policy, roster.included)
        estimator = Reconstructor(
            model, policy.beta, reject_wild=policy.reject_wild, kept_inverse=standing.inverse_of
        )
        return Parts(roster, standing, [Series(name, model, estimator, len(ids))])

    roster, quantities = Roster(ids, policy, max_sleep_of(policy, len(ids))), []
    for name, model in models.items():
        learns = policy.learns(has_model=model is not None)
        learner = Learner(ids, network, policy.tick, background) if learns else None
        quantities.append(
            Quantity(name, model, ids, policy, roster, learner, everywhere=not others)
        )
    costs = np.ones(len(ids))
    if network is not None and network.costs is not None:
        costs = np.append(network.costs, 1)[positions_in(network.ids, ids)]
    return Parts(roster, Turns(quantities, roster, policy, costs), [*quantities])
