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
    auction = _Auction(terms, candidates, has_goals)
    newcomers = candidates.newcomers
    nodes: list[int] = []
    worths: list[float] = []
    while len(nodes) < most:
        if candidates.members is not None and newcomers == 0:
            auction.keep_to(candidates.members)
            newcomers = -1
        is_optional = has_goals and len(nodes) >= least
        unmet = [term.unmet or not has_goals for term in terms]
        if is_optional and not any(unmet):
            break
        node = auction.winner(unmet, is_optional)
        if node is None:
            break
        nodes.append(node)
        worths.append(float(auction.gains[node]))
        auction.take(node)
        if candidates.members is not None and not candidates.members[node]:
            newcomers -= 1
    return np.array(nodes, np.intp), worths


class _Auction:
    """Each node's bid is its weighted gain less its price. A price of infinity bars a node."""

    def __init__(
        self, terms: Sequence[ObjectiveTerm], candidates: Candidates, has_goals: bool
    ) -> None:
        self._terms = terms
        self._term_weights = [_weight(term, has_goals, len(terms)) for term in terms]
        self._node_weights = candidates.weights
        # A row for the ordinary nodes, and one for the last resorts if there are any.
        tiers = [candidates.free & ~candidates.last_resorts]
        if (reserve := candidates.free & candidates.last_resorts).any():
            tiers.append(reserve)
        self._prices = [np.where(tier, candidates.prices, np.inf) for tier in tiers]
        self._bids = [np.full(len(tier), -np.inf) for tier in tiers]
        self.gains = np.empty(len(candidates.free))
        self._stale: list[Some] = [ALL]
        self._rules: tuple[list[bool], bool] | None = None

    def keep_to(self, members: Mask) -> None:
        self._bar(~members)

    def winner(self, unmet: list[bool], is_optional: bool) -> int | None:
        if self._rules != (unmet, is_optional):
            self._rules = (unmet, is_optional)
            self._stale = [ALL]
        for nodes in self._stale:
            scores, needed = _gains(self._terms, self._term_weights, unmet, nodes)
            scores = scores * self._node_weights[nodes]
            self.gains[nodes] = scores
            if is_optional:
                scores = np.where(needed < _WORTH_WAKING, -np.inf, scores)
            for bids, prices in zip(self._bids, self._prices, strict=True):
                bids[nodes] = scores - prices[nodes]
        for bids in self._bids:
            node = int(bids.argmax())
            if bids[node] > -np.inf:
                return node
        return None

    def take(self, node: int) -> None:
        self._bar(node)
        changed = [term.forecast.take(node) for term in self._terms]
        self._stale = [ALL] if any(nodes is ALL for nodes in changed) else changed

    def _bar(self, nodes: int | Mask) -> None:
        for bids, prices in zip(self._bids, self._prices, strict=True):
            bids[nodes] = -np.inf
            prices[nodes] = np.inf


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
