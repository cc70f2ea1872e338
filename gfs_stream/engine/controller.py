"""Events in, decisions out. No I/O, no clock, no asyncio.

    set_availability … → open_tick → report … → close_tick → set_availability … → open_tick …

Nodes are positions in `ids`. The daemon, the backtest and the experiments all drive this.
"""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from gfs_stream.base.arrays import NO_NODES, Indices, Mask
from gfs_stream.base.errors import InputError
from gfs_stream.base.limits import LARGEST_READING
from gfs_stream.base.machine import one_blas_thread
from gfs_stream.base.natures import Nature
from gfs_stream.base.types import Network
from gfs_stream.engine.assembly import assemble
from gfs_stream.engine.auditors import Auditors
from gfs_stream.engine.learning.learner import Background
from gfs_stream.engine.policy import Policy
from gfs_stream.engine.quantity import Series
from gfs_stream.engine.status import Field, Receipt, Selection, Status
from gfs_stream.engine.tally import Tally
from gfs_stream.model.field_model import FieldModel

__all__ = ["Controller", "Field", "Policy", "Receipt", "Selection"]

_IN_THE_FOREGROUND = Background()


class Controller:
    """Decides which nodes report, and estimates the rest.

    `model` is None to start from nothing, or a model (or None) for each of several quantities by
    name. `ids` are the nodes, by default the models' or else the `network`'s. The network's
    positions help learning, and its costs shift duty. With `mixed`, devices may differ in control.
    """

    def __init__(
        self,
        model: FieldModel | Mapping[str, FieldModel | None] | None,
        policy: Policy,
        *,
        ids: Sequence[str] | None = None,
        network: Network | None = None,
        mixed: bool = False,
        background: Background = _IN_THE_FOREGROUND,
        natures: Mapping[str, Nature] | None = None,
    ) -> None:
        models = model if isinstance(model, Mapping) else {"": model}
        self.policy, self.ids = policy, _ids_of(models, network) if ids is None else tuple(ids)
        with one_blas_thread():
            parts = assemble(models, self.ids, policy, network, background, mixed)
        self._roster, self._schedule, self._series = parts
        self._auditors, self._tally = Auditors(policy), Tally(len(self.ids))
        self._tick: int | None = None
        self._present = 0
        self._is_open = self._is_unsettled = False
        self._members = self._awaited = NO_NODES
        self._selected, self._heard = np.zeros((2, len(self.ids)), bool)
        self.fields: dict[str, Field] = {}

    @property
    def model(self) -> FieldModel:
        """The first quantity's, which learning replaces now and then."""
        if (model := self._series[0].model) is None:
            raise AttributeError("no model has been learned yet")
        return model

    @property
    def models(self) -> dict[str, FieldModel | None]:
        return {series.name: series.model for series in self._series}

    @property
    def online(self) -> Mask:
        """Who is online, as of the latest events. Devices that sleep are offline while silent."""
        return self._roster.online

    @property
    def announced(self) -> Mask:
        """Who is online by their own word, whatever `cut_off` says."""
        return self._roster.announced.copy()

    @property
    def silent(self) -> Mask:
        """Who claims to be online but is not reporting."""
        return self._roster.silent

    @property
    def holds(self) -> Indices:
        """A row per node passed over: it, and the ticks left for its silence and its flapping."""
        return self._roster.holds

    @property
    def awaited(self) -> int:
        """How many readings the open tick's field is still waiting for."""
        if not self._is_open:
            return 0
        missing = sum(np.count_nonzero(series.awaits(self._awaited)) for series in self._series)
        return int(missing or np.count_nonzero(~self._heard[self._awaited]))

    @property
    def is_open(self) -> bool:
        return self._is_open

    @property
    def complete(self) -> bool:
        """Whether a tick is open and every node asked in it has reported."""
        return self._is_open and not self.awaited

    @property
    def audit_mse(self) -> float | None:
        """The last field's error at the unselected nodes that have reported, late ones too."""
        return self._series[0].intake.audit_mse

    @property
    def drift(self) -> float:
        """The kept inverse's relative distance from a fresh one, at the last check."""
        return self._schedule.drift

    @property
    def determined(self) -> bool:
        """Whether the selected nodes still pin the field down."""
        with one_blas_thread():
            return self._schedule.determined

    @property
    def status(self) -> Status:
        problems = self._schedule.problems
        for series in self._series:
            problems |= series.problems
        progress = {series.name: series.progress for series in self._series}
        return Status(self._tally.duties, self._tally.saved, progress, problems)

    def set_availability(self, nodes: ArrayLike, online: ArrayLike, *, gone: bool = False) -> None:
        """Takes effect when the next tick opens. With `gone`, a node is not just asleep."""
        self._roster.set_availability(_indices(nodes), online, gone)

    def cut_off(self, nodes: Mask) -> None:
        """Exactly these nodes are behind a gateway that is down. Their own word is remembered."""
        self._roster.cut_off(nodes)

    def set_battery(self, nodes: ArrayLike, percent: ArrayLike) -> None:
        """Where nodes take turns, a weaker battery gets fewer."""
        self._roster.batteries[_indices(nodes)] = np.clip(np.asarray(percent, float), 0, 100)

    def resume(self, nodes: Sequence[int] | Indices, holds: Indices | None = None) -> None:
        """Before the first tick: carry on from an earlier run's selection and `holds`."""
        if holds is not None:
            self._roster.hold(holds)
        distinct = np.array(list(dict.fromkeys(nodes)), np.intp)
        self._select(distinct[self._roster.allowed[distinct]][: self.policy.budget])
        self._schedule.resume(self._members)

    def open_tick(self, tick: int) -> Selection:
        """Choose this tick's nodes. Skipped numbers are ticks missed; a lower one is a new clock.

        With no memory, the readings of a tick that was never closed are dropped.
        """
        with one_blas_thread():
            rested = self._settle()
            elapsed = self._advance(tick)
            eligible, was_silent = self._roster.next_tick(), self._roster.overdue
            choice = self._schedule.choose(eligible, elapsed)
        self._present = int(np.count_nonzero(eligible > self._roster.overdue))
        before, members = self._members, choice.nodes
        added = members[~self._selected[members]]
        self._select(members)
        removed = before[~self._selected[before]]
        self._roster.release(removed)
        audit = self._auditors.draw(eligible, self._selected, self._roster)
        self._awaited = np.concatenate([choice.awaited, audit])
        self._is_open = True
        if was_silent is not self._roster.overdue:
            rested = np.append(rested, np.flatnonzero(self._roster.overdue > was_silent))
        return Selection(
            *(tick, members, added, removed, audit, rested),
            *(choice.replaced, choice.improved, choice.objective),
            next_reports=None if choice.waits is None else tick + choice.waits,
            periods=choice.periods,
        )

    def prepare(self) -> None:
        """Optional: while the nodes are answering, do the work that needs no readings."""
        with one_blas_thread():
            for series in self._series:
                series.prepare(self._members)

    def report(self, nodes: ArrayLike, values: ArrayLike, quantity: str | None = None) -> Receipt:
        """Take readings of the current tick, from distinct nodes. A repeat replaces the first.

        Those of unselected nodes are scored against the field. They are also used, unless the
        nodes could have been asked within a budget, or no commands are sent.
        """
        series, nodes = self._named(quantity), _indices(nodes)
        values = np.atleast_1d(np.asarray(values, float))
        valid = np.abs(values) <= LARGEST_READING
        invalid = len(nodes) - int(np.count_nonzero(valid))
        if invalid:
            nodes, values = nodes[valid], values[valid]
        if not self._is_unsettled:
            return Receipt(invalid, late=len(nodes))
        new, selected = series.intake.add(nodes, values), self._selected[nodes]
        self._heard[nodes] = True
        self._roster.hear(nodes, selected)
        late = 0 if self._is_open else int(np.count_nonzero(new))
        if (field := self.fields.get(series.name)) is not None:
            series.intake.score(outsiders := nodes[new & ~selected], field.values)
            late -= len(outsiders)
        return Receipt(invalid, len(nodes) - int(np.count_nonzero(new)), late)

    def close_tick(self) -> Field | None:
        """The open tick's field, or None if no tick is open, or with no memory and no reading.

        With several quantities it is the first one's, and `fields` has them all.
        """
        if not self._is_open or self._tick is None:
            return None
        self._is_open = False
        for series in self._series:
            series.intake.forget_score()
            with one_blas_thread():
                result = series.estimate(self._usable(series))
            if result is not None:
                estimate, samples, foretold = result
                heard = series.intake.heard
                series.intake.score(heard[~self._selected[heard]], foretold)
                self.fields[series.name] = Field(
                    **vars(estimate),
                    tick=self._tick,
                    samples=samples,
                    audit_mse=series.intake.audit_mse,
                    suspect=series.suspect,
                )
        return self.fields.get(self._series[0].name)

    def _named(self, quantity: str | None) -> Series:
        for series in self._series:
            if quantity in (None, series.name):
                return series
        raise InputError(f"{quantity!r} is not a quantity here")

    def _select(self, nodes: Indices) -> None:
        self._selected[self._members] = False
        self._selected[nodes], self._members = True, nodes

    def _usable(self, series: Series) -> Indices:
        """The members that have reported, in their order, and then the others that count."""
        members, heard = self._members, series.intake.heard
        members = members.compress(~np.isnan(series.intake.values[members]))
        if len(members) == len(heard):
            return members
        others = heard[~self._selected[heard] & self._roster.allowed[heard]]
        if not self.policy.commands or self.policy.budget is not None:
            others = others[~self._roster.controlled_by("now", others)]
        return np.concatenate([members, others])

    def _settle(self) -> Indices:
        """Note who answered in the last tick. Returns the nodes given up on."""
        if not self._is_unsettled:
            return NO_NODES
        self._is_open = self._is_unsettled = False
        usable = [self._usable(series) for series in self._series]
        for series, nodes in zip(self._series, usable, strict=True):
            series.settle(nodes)
        used, members = _union(usable), self._members
        heard = _union([series.intake.heard for series in self._series])
        self._tally.observe(heard if self.policy.commands else used, self._present)
        self._schedule.settle(used, heard)
        self._auditors.settle(self._heard)
        wild = functools.reduce(
            np.logical_and, [series.unsound(members) for series in self._series]
        )
        answered, outsiders = self._heard[members], heard[~self._selected[heard]]
        self._heard[heard] = False
        return self._roster.settle(members, answered, wild & answered, outsiders)

    def _advance(self, tick: int) -> int:
        elapsed = 1 if self._tick is None else tick - self._tick
        self._tick, self._is_unsettled, self.fields = tick, True, {}
        for series in self._series:
            series.advance(max(elapsed, 1) if elapsed >= 0 else math.inf)
        return min(max(elapsed, 1), 2**31)


def _indices(nodes: ArrayLike) -> Indices:
    return np.atleast_1d(np.asarray(nodes, np.intp))


def _union(groups: list[Indices]) -> Indices:
    return functools.reduce(np.union1d, groups)


def _ids_of(models: Mapping[str, FieldModel | None], network: Network | None) -> tuple[str, ...]:
    lists = [model.ids for model in models.values() if model is not None]
    if network is not None and len(lists) < len(models):
        lists.append(network.ids)
    if not lists:
        raise InputError("with no model, give the nodes as `ids` or a `network`")
    return lists[0] if len(lists) == 1 else tuple(dict.fromkeys(sum(lists, ())))
