"""Which schedule and which estimators serve a model and a policy."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gfs_stream.base.errors import InputError
from gfs_stream.base.natures import Nature, nature_of
from gfs_stream.base.notes import listed
from gfs_stream.base.types import Network
from gfs_stream.engine.estimation.reconstruction import Reconstructor
from gfs_stream.engine.learning.learner import Background, Learner
from gfs_stream.engine.nodes.roster import Roster, Rules
from gfs_stream.engine.policy import Policy
from gfs_stream.engine.quantity.interface import Quantity, ReconstructedQuantity
from gfs_stream.engine.quantity.pipeline import Pipeline
from gfs_stream.engine.scheduling.interface import Schedule
from gfs_stream.engine.scheduling.standing import Standing
from gfs_stream.engine.scheduling.thresholds import first_threshold
from gfs_stream.engine.scheduling.turns import Turns
from gfs_stream.engine.shadow import ShadowDevices
from gfs_stream.engine.snapshot import positions_in
from gfs_stream.model.field_model import FieldModel

_USUAL_HEARTBEATS = 6  # a day, as the default --max-sleep gives with ticks of five minutes


class Assembly(NamedTuple):
    """The parts of a controller. There is a `shadow` in a run that sends no commands.

    If such a run plays turns, each of its `rehearsals` follows a quantity on the selected nodes'
    readings alone. They make the selection and tell its error, and their fields are not published.
    """

    roster: Roster
    schedule: Schedule
    quantities: list[Quantity]
    rehearsals: list[Pipeline]
    shadow: ShadowDevices | None = None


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
    natures: Mapping[str, Nature],
    mixed: bool,
) -> Assembly:
    """The paper's parts where they are enough, and otherwise a pipeline for each quantity."""
    for option in "target_error", "max_error":
        errors = getattr(policy, option)
        if isinstance(errors, Mapping) and (strays := sorted(errors.keys() - models.keys())):
            raise InputError(f"{option} names {listed(strays)}, which is not a quantity here")
    (name, model), *others = models.items()
    if model and not (others or mixed or ids != model.ids or takes_turns(model, policy)):
        roster = _roster(ids, policy, None)
        standing = Standing(model, policy, roster.included)
        reconstructor = Reconstructor(
            model, policy.beta, reject_wild=policy.reject_wild, kept_inverse=standing.inverse_of
        )
        return Assembly(
            roster, standing, [ReconstructedQuantity(name, model, roster, reconstructor)], []
        )

    roster = _roster(ids, policy, policy.longest_sleep(len(ids)))

    def pipeline(name: str, learner: Learner | None, network: Network | None) -> Pipeline:
        nature = natures.get(name) or nature_of(name)
        return Pipeline(
            name, models[name], ids, policy, roster, learner, nature, not others, network
        )

    pipelines = []
    for name, model in models.items():
        learns = policy.learns(has_model=model is not None)
        learner = Learner(ids, network, policy.tick, background) if learns else None
        pipelines.append(pipeline(name, learner, network))
    plays_turns = not policy.commands and policy.control not in ("none", "change")
    rehearsals = []
    if plays_turns and any(each.remembers for each in pipelines):
        rehearsals = [pipeline(each.name, None, None).following(each) for each in pipelines]
    costs = np.ones(len(ids))
    if network is not None and network.costs is not None:
        costs = np.append(network.costs, 1)[positions_in(network.ids, ids)]
    schedule = Turns(rehearsals or pipelines, roster, policy, costs)
    shadow = None
    if not policy.commands or policy.control == "none":
        shadow = _shadow_devices(models, len(ids), policy)
    return Assembly(roster, schedule, [*pipelines], rehearsals, shadow)


def _roster(ids: tuple[str, ...], policy: Policy, longest_rest: int | None) -> Roster:
    # With a target, passing a node over would only make all the others report in vain.
    damps_flapping = policy.damp_flapping and policy.exchange != "paper" and not policy.target_error
    rules = Rules(
        *policy.named_nodes(ids),
        policy.control,
        policy.commands,
        policy.budget,
        policy.silent_ticks,
        policy.sleep_disconnects,
        damps_flapping,
        longest_rest,
    )
    return Roster(len(ids), rules)


def _shadow_devices(
    models: Mapping[str, FieldModel | None], node_count: int, policy: Policy
) -> ShadowDevices:
    heartbeat = policy.longest_sleep(node_count)
    if policy.target_error or policy.max_error:
        thresholds = {
            name: first_threshold(policy.target_of(name), policy.max_error_of(name))
            for name in models
        }
        return ShadowDevices(node_count, thresholds, heartbeat)
    usual = int(policy.ticks_a_day(None) / _USUAL_HEARTBEATS)
    return ShadowDevices(node_count, dict.fromkeys(models), policy.max_sleep or max(usual, 2))
