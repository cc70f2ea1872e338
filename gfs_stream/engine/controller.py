"""Events in, decisions out. No I/O, no clock, no asyncio.

    set_availability … → open_tick → report … → close_tick → set_availability … → open_tick …

Nodes are positions in `model.ids`. The daemon, the backtest and the experiments all drive this.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.base.limits import LARGEST_READING
from gfs_stream.base.machine import one_blas_thread
from gfs_stream.engine.estimation.reconstruction import Estimate, Reconstructor
from gfs_stream.engine.health import Flapping, Silence
from gfs_stream.engine.policy import Policy
from gfs_stream.engine.sampling.sample_set import EMPTY
from gfs_stream.engine.sampling.sampler import Sampler
from gfs_stream.model.field_model import FieldModel

__all__ = ["Controller", "Field", "Policy", "Receipt", "Selection"]

_NONE: Indices = np.empty(0, np.intp)
_UNSEEN = 1e-4  # a mode that the samples see this weakly, against the average one, is lost in noise


@dataclass(frozen=True, eq=False)
class Selection:
    """The nodes to sample in a tick, and how they differ from the last tick's.

    `replaced` and `improved` count the exchanges of each kind. `rested` are the nodes just given
    up on for their silence. `objective` is the posterior variance, summed over the network.
    """

    tick: int
    nodes: Indices
    added: Indices
    removed: Indices
    audit: Indices
    rested: Indices
    replaced: int
    improved: int
    objective: float


@dataclass(frozen=True, eq=False)
class Field(Estimate):
    """A tick's estimate, from `samples` readings. `audit_mse` is against the readings left out."""

    tick: int
    samples: int
    audit_mse: float | None


class Receipt(NamedTuple):
    """How many of the readings in a report were not taken as new, by cause."""

    invalid: int = 0
    duplicate: int = 0
    late: int = 0


class Controller:
    """Keeps the best `policy.budget` online nodes selected, and reconstructs the rest."""

    def __init__(self, model: FieldModel, policy: Policy) -> None:
        self.model, self.policy = model, policy
        node_count = len(model.ids)
        included, excluded = policy.named_nodes(model.ids)
        self._included = included
        self._allowed = np.ones(node_count, bool)
        self._allowed[excluded] = False
        self._sampler = Sampler(
            model,
            policy.budget,
            max_exchanges=policy.max_exchanges,
            order=policy.exchange,
            include=included.tolist(),
        )
        self._sample = self._sampler.sample
        self._reconstructor = Reconstructor(model, policy.beta, reject_wild=policy.reject_wild)
        self._rng = np.random.default_rng(policy.seed)
        self._silence = Silence(node_count, policy.silent_ticks)
        self._flapping = Flapping(node_count)
        self._announced = np.ones(node_count, bool)
        self._reachable = np.ones(node_count, bool)
        self._online = np.ones(node_count, bool)  # both of the above
        self._was_online = self._online.copy()
        self._awake = np.zeros(node_count, bool)  # selected, and heard from since
        self._age = 0
        self._best_objective = np.inf

        self._tick: int | None = None
        self._is_open = False
        self._members, self._asked, self._rested = _NONE, _NONE, _NONE
        self._readings = np.full(node_count, np.nan)
        self._outsiders: list[Indices] = []  # unselected nodes that have reported
        self._field: Field | None = None
        self._audit_errors = (0.0, 0)

    @property
    def online(self) -> Mask:
        """Who is online, as of the latest events. Devices that sleep are offline while silent."""
        if self.policy.sleep_disconnects:
            return self._online & ~self.silent
        return self._online.copy()

    @property
    def announced(self) -> Mask:
        """Who is online by their own word, whatever `cut_off` says."""
        return self._announced.copy()

    @property
    def silent(self) -> Mask:
        """Who claims to be online but is being rested for not reporting."""
        return self._online & (self._silence.until > self._age)

    @property
    def holds(self) -> Indices:
        """A row per node passed over: it, and the ticks left for its silence and its flapping."""
        untils = self._silence.until, self._flapping.until
        nodes = np.flatnonzero((untils[0] > self._age) | (untils[1] > self._age))
        return np.column_stack(
            [nodes, *(np.maximum(until[nodes] - self._age, 0) for until in untils)]
        )

    @property
    def awaited(self) -> int:
        """How many of the nodes asked in the open tick have yet to report."""
        return int(np.count_nonzero(np.isnan(self._readings[self._asked]))) if self._is_open else 0

    @property
    def complete(self) -> bool:
        """Whether a tick is open and every node asked in it has reported."""
        return self._is_open and not self.awaited

    @property
    def audit_mse(self) -> float | None:
        """The last field's error at the unselected nodes that have reported, late ones too."""
        total, count = self._audit_errors
        return total / count if count else None

    @property
    def drift(self) -> float:
        """The kept inverse's relative distance from a fresh one, at the last check."""
        return self._sample.drift

    @property
    def determined(self) -> bool:
        """Whether the selected nodes still pin the field down.

        For the paper's model they must see every mode. The other models have no such edge, so
        there the objective must be within twice the best so far.
        """
        if self.model.kind != "bandlimited":
            return len(self._members) > 0 and self._sample.objective <= 2 * self._best_objective
        with one_blas_thread():
            gram = self._sample.rows.T @ self._sample.rows
            gram[np.diag_indices_from(gram)] -= _UNSEEN * np.trace(gram) / len(gram)
            try:
                # A test for a positive least eigenvalue, at a tenth of its cost.
                np.linalg.cholesky(gram)
            except np.linalg.LinAlgError:
                return False
        return True

    def set_availability(self, nodes: ArrayLike, online: ArrayLike, *, gone: bool = False) -> None:
        """Takes effect when the next tick opens. `gone` overrides `Policy.sleep_disconnects`."""
        nodes = np.atleast_1d(np.asarray(nodes, np.intp))
        online = np.asarray(online, bool)
        if self.policy.sleep_disconnects and not gone:
            online = online | (self._announced[nodes] & ~self._awake[nodes])
        self._silence.forgive(nodes[online & ~self._announced[nodes]])
        self._announced[nodes] = online
        self._online[nodes] = online & self._reachable[nodes]

    def cut_off(self, nodes: Mask) -> None:
        """Exactly these nodes are behind a gateway that is down. Their own word is remembered."""
        self._reachable = ~nodes
        self._online = self._announced & self._reachable

    def resume(self, nodes: Sequence[int] | Indices, holds: Indices | None = None) -> None:
        """Before the first tick: carry on from an earlier run's selection and `holds`."""
        if holds is not None:
            self._silence.until[holds[:, 0]], self._flapping.until[holds[:, 0]] = holds[:, 1:].T
        distinct = np.array(list(dict.fromkeys(nodes)), np.intp)
        self._sampler.load(distinct[self._allowed[distinct]][: self.policy.budget])
        self._members = self._sample.nodes

    def open_tick(self, tick: int) -> Selection:
        """Choose this tick's nodes. Readings of a tick that was never closed are dropped."""
        if self._tick is not None:
            self._settle_last_tick()
        self._age += 1
        eligible = self._eligible()
        before, was_selected = self._members, self._sample.contains.copy()
        with one_blas_thread():
            replaced, improved = self._sampler.update(eligible)
        members = self._members = self._sample.nodes
        removed = before[~self._sample.contains[before]]
        self._awake[removed] = False
        audit = self._draw_audit(eligible) if self.policy.audit else _NONE
        self._asked = np.concatenate([members, audit])
        self._tick, self._is_open, self._field = tick, True, None
        objective = self._sample.objective
        self._best_objective = min(self._best_objective, objective)
        added = members[~was_selected[members]]
        return Selection(
            tick, members, added, removed, audit, self._rested, replaced, improved, objective
        )

    def prepare(self) -> None:
        """Optional: while the nodes are answering, do the work that needs no readings."""
        with one_blas_thread():
            self._reconstructor.prepare(self._members)

    def report(self, nodes: ArrayLike, values: ArrayLike) -> Receipt:
        """Take readings of the current tick, from distinct nodes. A repeat replaces the first.

        Those of unselected nodes never enter the field: they are scored against it.
        """
        nodes = np.atleast_1d(np.asarray(nodes, np.intp))
        values = np.atleast_1d(np.asarray(values, float))
        valid = np.abs(values) <= LARGEST_READING
        invalid = len(nodes) - int(np.count_nonzero(valid))
        if invalid:
            nodes, values = nodes[valid], values[valid]
        if self._tick is None:
            return Receipt(invalid, late=len(nodes))
        new = np.isnan(self._readings[nodes])
        self._readings[nodes] = values
        selected = self._awake[nodes] = self._sample.contains[nodes]
        if len(outsiders := nodes[new & ~selected]):
            self._outsiders.append(outsiders)
        late = 0 if self._is_open else int(np.count_nonzero(new))
        if self._field is not None:
            self._score(outsiders, self._field.values)
            late -= len(outsiders)
        return Receipt(invalid, len(nodes) - int(np.count_nonzero(new)), late)

    def close_tick(self) -> Field | None:
        """The open tick's field; None if no selected node reported, or if no tick is open."""
        if not self._is_open or self._tick is None:
            return None
        self._is_open, self._audit_errors = False, (0.0, 0)
        nodes = self._members[~np.isnan(self._readings[self._members])]
        if not len(nodes):
            return None
        inverse = None
        if self.policy.beta == "mu" and len(nodes) == len(self._members):
            used = self._sample.slots != EMPTY
            inverse = self._sample.inverse[np.ix_(used, used)]
        with one_blas_thread():
            estimate = self._reconstructor.estimate(nodes, self._readings[nodes], inverse)
        if self._outsiders:
            self._score(np.concatenate(self._outsiders), estimate.values)
        self._field = Field(
            **vars(estimate),
            tick=self._tick,
            samples=len(nodes) - len(estimate.wild),
            audit_mse=self.audit_mse,
        )
        return self._field

    def _score(self, nodes: Indices, values: Floats) -> None:
        errors = self._readings[nodes] - values[nodes]
        total, count = self._audit_errors
        self._audit_errors = total + float(errors @ errors), count + len(nodes)

    def _settle_last_tick(self) -> None:
        """Note who answered, and clear the readings."""
        members = self._members[self._online[self._members]]
        heard, wild = ~np.isnan(self._readings[members]), np.zeros(len(members), bool)
        if self._field is not None and len(self._field.wild):
            wild = np.isin(members, self._field.wild)
        self._rested = self._silence.observe(members, heard, wild, self._age)
        self._readings[self._members] = np.nan
        if self._outsiders:
            outsiders = np.concatenate(self._outsiders)
            self._silence.overhear(outsiders)
            self._readings[outsiders], self._outsiders = np.nan, []

    def _eligible(self) -> Mask:
        """The online nodes, less the doubtful ones unless the budget cannot be met without them."""
        doubtful = self._silence.until > self._age
        if self.policy.damp_flapping and self.policy.exchange != "paper":
            self._flapping.observe(np.flatnonzero(self._was_online > self._online), self._age)
            self._was_online = self._online.copy()
            doubtful |= self._flapping.until > self._age
        doubtful[self._included] = False
        available = self._online & self._allowed
        eligible = available > doubtful
        if (short := self.policy.budget - np.count_nonzero(eligible)) > 0:
            spare = np.flatnonzero(available & doubtful)
            due = np.maximum(self._silence.until[spare], self._flapping.until[spare])
            eligible[spare[np.argsort(due, kind="stable")[:short]]] = True
        return eligible

    def _draw_audit(self, eligible: Mask) -> Indices:
        others = np.flatnonzero(eligible & ~self._sample.contains)
        return self._rng.choice(others, min(self.policy.audit, len(others)), replace=False)
