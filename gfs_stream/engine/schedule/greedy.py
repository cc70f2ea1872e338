"""One tick's turns: Algorithm 1's greedy rule on what is not known now, less each node's price."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.estimation.interface import ALL, Outlook, Some

# While a goal is within reach, some node's own variance is above the mean that the goal allows.
# So readings that gain much less than that only drain batteries for a goal that is lost.
_WORTH_WAKING = 0.25
_MET = 0.25  # what a goal that is met still counts for


class Stake(NamedTuple):
    """A quantity's outlook, and the mean squared error to keep to over its `size` nodes."""

    outlook: Outlook
    size: int
    goal: float | None

    @property
    def unmet(self) -> bool:
        return self.goal is not None and self.outlook.error > self.goal * self.size

    def later(self) -> "Stake":
        return self._replace(outlook=self.outlook.later())


@dataclass(frozen=True, eq=False)
class Market:
    """Who may be picked, and on what terms.

    A node's gain counts less its `prices`. `last_resorts` are picked only when nobody else is
    left. Only so many `newcomers` may come from outside `members`.
    """

    free: Mask
    prices: Floats
    last_resorts: Mask
    members: Mask | None = None
    newcomers: int = 0


def take(stakes: Sequence[Stake], nodes: Indices) -> None:
    for node in nodes.tolist():
        for stake in stakes:
            stake.outlook.take(node)


def pick(
    stakes: Sequence[Stake], market: Market, least: int, most: int
) -> tuple[Indices, list[float]]:
    """Nodes, and what each gained: until the goals are met, or else `most` of them.

    A pick is followed by new bids only from the nodes whose gains it changed.
    """
    has_goals = any(stake.goal is not None for stake in stakes)
    weights = [_weight(stake, has_goals, len(stakes)) for stake in stakes]
    prices = np.where(market.free & ~market.last_resorts, market.prices, np.inf)
    reserve = np.where(market.free & market.last_resorts, market.prices, np.inf)
    gains, bids, reserve_bids = np.empty((3, len(prices)))
    newcomers, terms, unmet = market.newcomers, None, [True] * len(stakes)
    has_reserve = bool((reserve < np.inf).any())
    changed: list[Some] = []
    nodes: list[int] = []
    worths: list[float] = []
    while len(nodes) < most:
        if market.members is not None and newcomers == 0:
            prices[~market.members] = reserve[~market.members] = np.inf
            newcomers, terms = -1, None
        is_optional = has_goals and len(nodes) >= least
        if has_goals:
            unmet = [stake.unmet for stake in stakes]
        if is_optional and not any(unmet):
            break
        if terms != (is_optional, unmet):
            terms, changed = (is_optional, unmet), [ALL]
        for some in changed:
            scores, needed = _gains(stakes, weights, unmet, some)
            gains[some] = scores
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
        newcomers -= market.members is not None and not market.members[node]
        changed = [stake.outlook.take(node) for stake in stakes]
        if len(changed) > 1 and any(some is ALL for some in changed):
            changed = [ALL]
    return np.array(nodes, np.intp), worths


def _weight(stake: Stake, has_goals: bool, rivals: int) -> float:
    """Errors in different units are added up, each over its goal or else over its own size."""
    if has_goals:
        return 0.0 if stake.goal is None else 1 / stake.goal
    return 1.0 if rivals == 1 else stake.size / max(stake.outlook.error, 1e-100)


def _gains(
    stakes: Sequence[Stake], weights: Sequence[float], unmet: Sequence[bool], nodes: Some
) -> tuple[Floats, Floats]:
    """What each of `nodes` gains in all, and for the goals that are still to be met."""
    if len(stakes) == 1:
        gains = weights[0] * stakes[0].outlook.gains(nodes)
        return gains, gains
    parts = np.array([w * s.outlook.gains(nodes) for s, w in zip(stakes, weights, strict=True)])
    needed = np.array(unmet) @ parts
    return (1 - _MET) * needed + _MET * parts.sum(axis=0), needed
