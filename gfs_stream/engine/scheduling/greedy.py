"""One tick's turns: Algorithm 1's greedy rule on what is not known now, less each node's price."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gfs_stream.base.arrays import NO_NODES, Floats, Indices, Mask
from gfs_stream.engine.estimation.interface import ALL, Forecast, Some

# While a goal is within reach, some node's own variance is above the mean that the goal allows.
# So readings that gain much less than that only drain batteries for a goal that is lost.
_WORTH_WAKING = 0.25
_MET = 0.25  # what a goal that is met still counts for; more would serve it before the unmet


class ObjectiveTerm(NamedTuple):
    """A quantity's forecast, and the mean squared error to keep to over its `size` nodes."""

    forecast: Forecast
    size: int
    goal: float | None

    @property
    def unmet(self) -> bool:
        """Whether the forecast error is above the goal."""
        return self.goal is not None and self.forecast.error > self.goal * self.size

    def later(self) -> "ObjectiveTerm":
        """The next tick's term."""
        return self._replace(forecast=self.forecast.later())


@dataclass(frozen=True, eq=False)
class Candidates:
    """Who may be picked, and at what price.

    A node's score is its gain times its `weights`, less its `prices`. `last_resorts` are picked
    only when nobody else is left. Only so many `newcomers` may come from outside `members`.
    """

    free: Mask
    weights: Floats
    prices: Floats
    last_resorts: Mask
    members: Mask | None = None
    newcomers: int = 0


def take(terms: Sequence[ObjectiveTerm], nodes: Indices) -> None:
    """Count on readings of `nodes`."""
    for node in nodes.tolist():
        for term in terms:
            term.forecast.take(node)


def pick(
    terms: Sequence[ObjectiveTerm], candidates: Candidates, least: int, most: int
) -> tuple[Indices, list[float]]:
    """Nodes, and what each gained: until the goals are met, or else `most` of them.

    A pick is followed by new bids only from the nodes whose gains it changed.
    """
    has_goals = any(term.goal is not None for term in terms)
    if has_goals and least <= 0 and not any(term.unmet for term in terms):
        return NO_NODES, []
    weights = [_weight(term, has_goals, len(terms)) for term in terms]
    prices = np.where(candidates.free & ~candidates.last_resorts, candidates.prices, np.inf)
    reserve = np.where(candidates.free & candidates.last_resorts, candidates.prices, np.inf)
    gains, bids, reserve_bids = np.empty((3, len(prices)))
    newcomers = candidates.newcomers
    conditions = None
    unmet = [True] * len(terms)
    has_reserve = bool((reserve < np.inf).any())
    changed: list[Some] = []
    nodes: list[int] = []
    worths: list[float] = []
    while len(nodes) < most:
        if candidates.members is not None and newcomers == 0:
            prices[~candidates.members] = reserve[~candidates.members] = np.inf
            newcomers = -1
            conditions = None
        is_optional = has_goals and len(nodes) >= least
        if has_goals:
            unmet = [term.unmet for term in terms]
        if is_optional and not any(unmet):
            break
        if conditions != (is_optional, unmet):
            conditions = (is_optional, unmet)
            changed = [ALL]
        for some in changed:
            scores, needed = _gains(terms, weights, unmet, some)
            gains[some] = scores = scores * candidates.weights[some]
            if is_optional:
                scores = np.where(needed < _WORTH_WAKING, -np.inf, scores)
            bids[some] = scores - prices[some]
            if has_reserve:
                reserve_bids[some] = scores - reserve[some]
        if not bids[node := int(bids.argmax())] > -np.inf and not (
            has_reserve and reserve_bids[node := int(reserve_bids.argmax())] > -np.inf
        ):
            break
        nodes.append(node)
        worths.append(float(gains[node]))
        prices[node] = reserve[node] = np.inf
        bids[node] = reserve_bids[node] = -np.inf
        newcomers -= candidates.members is not None and not candidates.members[node]
        changed = [term.forecast.take(node) for term in terms]
        if len(changed) > 1 and any(some is ALL for some in changed):
            changed = [ALL]
    return np.array(nodes, np.intp), worths


def _weight(term: ObjectiveTerm, has_goals: bool, rivals: int) -> float:
    """Errors in different units are added up, each over its goal or else over its own size."""
    if has_goals:
        return 0.0 if term.goal is None else 1 / term.goal
    return 1.0 if rivals == 1 else term.size / max(term.forecast.error, 1e-100)


def _gains(
    terms: Sequence[ObjectiveTerm], weights: Sequence[float], unmet: Sequence[bool], nodes: Some
) -> tuple[Floats, Floats]:
    """What each of `nodes` gains in all, and for the goals that are still to be met."""
    if len(terms) == 1:
        gains = weights[0] * terms[0].forecast.gains(nodes)
        return gains, gains
    parts = np.array([w * s.forecast.gains(nodes) for s, w in zip(terms, weights, strict=True)])
    needed = np.array(unmet) @ parts
    return (1 - _MET) * needed + _MET * parts.sum(axis=0), needed
