"""Fair turns, by a virtual queue (drift-plus-penalty).

A node runs up a debt when it is read more often than its cap allows:

    debt ← max(debt − cap, 0) + read

Debt makes it dearer to select, and past a limit it is selected only for want of others.
"""

import copy
import math
import statistics
from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import NO_NODES, Floats, Indices, Mask
from gfs_stream.engine.policy import Policy
from gfs_stream.engine.snapshot import Keys, Stateful

# A looser cap or a lower price saves readings in all, but the busiest battery ends sooner.
_SLACK = 1.2  # the cap, over the fair share
_TARGET_SLACK = 2.0  # the same with a target, where a tight cap makes all the others report more
_LEAST_SLACK = 1.05  # the same, when outages leave fewer nodes to share the budget
_PRICE = 0.3  # of a unit of debt, in the gain of a typical reading
_REMEMBERED = 0.7  # a correlation from tick to tick at which the whole price applies
_LIMIT = 8.0  # the debt from which a node is a last resort; more lets it follow a longer event
_MOST = 32.0
_SHARE_MEMORY = 0.95  # per tick, of the share that a target needs
_STRENGTHS = (0.1, 4.0)  # against the typical node's; mains power is the upper end
_WORTHS = 9  # ticks that the typical gain is the median of


class Duty(Stateful):
    """`idle` counts the ticks since a node was last asked or heard."""

    per_node: ClassVar[Keys] = {"debts": "debts", "idle": "idle", "caps": "caps"}
    shared: ClassVar[Keys] = {"share": "_share", "worths": "_worths"}

    def __init__(self, policy: Policy, costs: Floats, allowed: Mask, remembers: bool) -> None:
        self.budget = policy.budget
        self.costs = costs
        self._allowed = allowed
        self.limit = 1.0 if policy.max_duty == "auto" and not remembers else policy.max_duty
        self.max_sleep = policy.longest_sleep(len(costs))
        self.debts = np.zeros(len(costs))
        self.idle = np.zeros(len(costs), np.int64)
        self.caps = np.ones(len(costs))
        self._max_exchanges = policy.max_exchanges
        self._follows_demand = bool(policy.target_error) or policy.budget is None
        self._has_equal_costs = len(set(costs.tolist())) < 2
        self._share = 1.0
        self._worths = np.empty(0)

    @property
    def overdrawn(self) -> Mask:
        """The nodes that are selected only for want of others."""
        return self.debts > _LIMIT

    def prices(self, persistence: float) -> Floats:
        """Where readings are soon forgotten, turns gain nothing: debt need only hold the cap."""
        price = _PRICE * min(max((persistence / _REMEMBERED) ** 2, 0.25), 1)
        return self.debts * (
            price * statistics.median(self._worths.tolist()) if len(self._worths) else 0
        )

    def share_out(self, eligible: Mask, batteries: Floats) -> None:
        """Set the caps in proportion to what each battery has left, so that they end together."""
        if self.limit == 1 or not (online := int(np.count_nonzero(eligible))):
            return
        allowed = int(np.count_nonzero(self._allowed))
        wanted = self._share * online if self._follows_demand else self.budget or 0
        even = (
            (_TARGET_SLACK if self._follows_demand else _SLACK) * wanted / allowed
            if isinstance(self.limit, str)
            else self.limit
        )
        total = even * online
        if isinstance(self.limit, str) or not self._follows_demand:
            total = max(total, _LEAST_SLACK * wanted)
        highest = 1.0 if isinstance(self.limit, str) else total / online
        if self._has_equal_costs and np.isnan(batteries).all():
            self.caps = np.where(eligible, min(total / online, highest, 1), min(even, 1.0))
            return
        strengths = self._strengths(batteries)
        if not isinstance(self.limit, str) and not self._follows_demand:
            # Below a ceiling, the weak can be spared only as far as the strong have room.
            total = total if np.ptp(strengths) == 0 else min(total, _SLACK * wanted)
        self.caps = np.full(len(eligible), min(even, 1.0))
        self.caps[eligible] = filled(total, strengths[eligible], min(highest, 1))

    def charge(self, read: Indices, elapsed: int = 1) -> None:
        """These nodes were read, and `elapsed` ticks have passed."""
        self.debts = np.maximum(self.debts - elapsed * self.caps, 0)
        self.debts[read] = np.minimum(self.debts[read] + 1, _MOST)
        self.idle = self.idle + elapsed
        self.idle[read] = 0

    def note_share(self, share: float) -> None:
        """Take in the share of the online nodes that a tick selected."""
        self._share += (1 - _SHARE_MEMORY) * (share - self._share)

    def note_gains(self, gains: list[float]) -> None:
        """Take in what a tick's picks gained, which sets the scale of prices."""
        if gains:
            self._worths = np.array([*self._worths.tolist(), statistics.median(gains)][-_WORTHS:])

    def overslept(self, free: Mask) -> Indices:
        """The nodes to ask now, so that none need pass `max_sleep`.

        Nodes that fell asleep together are woken a few at a time, from early enough.
        """
        room = math.ceil(2 * len(free) / self.max_sleep)
        room = min(room, self.budget or room)
        if room * (self.max_sleep - 1 - self.idle.max(initial=0)) >= len(free):
            return NO_NODES
        nodes = np.flatnonzero(free)
        slack = (self.max_sleep - 1 - self.idle)[nodes]
        order = np.argsort(slack, kind="stable")
        behind = np.arange(1, len(nodes) + 1) - room * np.maximum(slack[order], 0)
        return nodes[order[: int(behind.max(initial=0))]]

    def problems(self, eligible: Mask, members: Mask, included: Indices) -> dict[str, str]:
        """A sentence, by subject, for a cap or a longest sleep that cannot be kept."""
        found = {}
        online = int(eligible.sum())
        chosen = int(members.sum())
        if self.budget is not None and self.budget * self.max_sleep < online:
            found["sleep"] = (
                f"--max-sleep cannot be kept: a budget of {self.budget} cannot ask {online} nodes "
                f"in {self.max_sleep} ticks"
            )
        if self.limit == 1 or not chosen:
            return found
        cap = self.limit
        if isinstance(cap, str):
            cap = 1 if self._follows_demand else _SLACK * chosen / int(self._allowed.sum())
        if cap >= 1:
            return found
        if not self._follows_demand and chosen > cap * online:
            cause = f"{online} nodes are available to share a budget of {self.budget}"
        elif members[included].any():
            cause = "the nodes in --include are sampled in every tick"
        elif self.budget and (not self._max_exchanges or self.debts.max() >= _MOST):
            cause = f"--max-exchanges {self._max_exchanges} allows too few turns a tick"
        else:
            return found
        return found | {"duty": f"The cap on duty, {cap:.0%}, cannot be kept: {cause}"}

    def copy(self) -> "Duty":
        """For trying out ticks: `charge` replaces its arrays."""
        return copy.copy(self)

    def _strengths(self, batteries: Floats) -> Floats:
        known = ~np.isnan(batteries)
        usual = float(np.median(batteries[known])) if known.any() else 100.0
        levels = np.maximum(np.where(known, batteries, usual), 1)
        powered = self.costs > 0
        strengths = levels / np.where(powered, self.costs, 1)
        typical = np.median(strengths[powered]) if powered.any() else 1.0
        return np.where(powered, np.clip(strengths / typical, *_STRENGTHS), _STRENGTHS[1])


def filled(total: float, weights: Floats, highest: Floats | float) -> Floats:
    """`total` shared in proportion to `weights`, with what is over `highest` passed to the rest."""
    full = np.zeros(len(weights), bool)
    ceilings = np.broadcast_to(highest, len(weights))
    while not full.all():
        shares = weights * (total - ceilings[full].sum()) / weights[~full].sum()
        if not (over := (shares > ceilings) & ~full).any():
            return np.where(full, ceilings, shares)
        full |= over
    return ceilings.copy()
