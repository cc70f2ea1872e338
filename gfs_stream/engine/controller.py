"""Events in, decisions out. No I/O, no clock, no asyncio.

    set_availability … → open_tick → report … → close_tick → set_availability … → open_tick …

Nodes are positions in `ids`. The daemon, the backtest and the experiments all drive this.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from gfs_stream.base.arguments import (
    NetworkLike,
    as_floats,
    as_ids,
    as_indices,
    as_network,
    expect,
    is_last,
    one_each,
    whole,
)
from gfs_stream.base.arrays import NO_NODES, Floats, Indices, Mask
from gfs_stream.base.errors import InputError
from gfs_stream.base.limits import LARGEST_READING
from gfs_stream.base.machine import one_blas_thread
from gfs_stream.base.natures import Nature
from gfs_stream.base.types import Network
from gfs_stream.engine.assembly import assemble
from gfs_stream.engine.learning.learner import Background
from gfs_stream.engine.nodes.auditors import Auditors
from gfs_stream.engine.nodes.modes import Mode
from gfs_stream.engine.nodes.states import Cause, Conditions
from gfs_stream.engine.nodes.tally import Tally
from gfs_stream.engine.policy import Policy
from gfs_stream.engine.quantity.interface import Quantity, TickResult
from gfs_stream.engine.quantity.pipeline import Pipeline
from gfs_stream.engine.status import Field, Outlook, Receipt, Selection, Status
from gfs_stream.model.field_model import FieldModel

__all__ = ["Controller", "Field", "Policy", "Receipt", "Selection"]

_IN_THE_FOREGROUND = Background()


class Controller:
    """Decides which nodes report, and estimates the rest.

    `model` is None to start from nothing, or a model (or None) for each of several quantities by
    name. `ids` are the nodes, by default the models' or else the `network`'s. The network's
    positions help learning, and its costs shift duty. With `mixed`, devices may differ in control.
    `natures` give quantities their natural ranges, which otherwise go by their names.
    """

    _amends_next_reports = True  # the library promises that they can be read after `report`

    def __init__(
        self,
        model: FieldModel | Mapping[str, FieldModel | None] | None,
        policy: Policy,
        *,
        ids: Sequence[str] | None = None,
        network: "NetworkLike | None" = None,
        mixed: bool = False,
        background: Background = _IN_THE_FOREGROUND,
        natures: Mapping[str, Nature] | None = None,
    ) -> None:
        models = model if isinstance(model, Mapping) else {"": model}
        _check_models(models)
        expect(policy, Policy, "the policy")
        network = None if network is None else as_network(network)
        self.policy = policy
        self.ids = _ids_of(models, network) if ids is None else as_ids(ids)
        with one_blas_thread():
            parts = assemble(models, self.ids, policy, network, background, natures or {}, mixed)
        self._roster, self._schedule, self._quantities, self._rehearsals, self._shadow = parts
        self._all_quantities = [*self._quantities, *self._rehearsals]
        self._auditors = Auditors(policy.audit, policy.silent_ticks, policy.seed)
        self._tally = Tally(len(self.ids))
        self._tick: int | None = None
        self._selection: Selection | None = None
        self._is_open = self._is_unsettled = False
        self._members = self._awaited = NO_NODES
        self._selected, self._heard = np.zeros((2, len(self.ids)), bool)
        self._kept = np.zeros(len(self.ids), bool)  # whose reports outlast the ticks being skipped
        self.fields: dict[str, Field] = {}
        self._played: dict[str, Floats] = {}  # the values of the rehearsals' fields

    @property
    def model(self) -> FieldModel:
        """The first quantity's, which learning replaces now and then."""
        if (model := self._quantities[0].model) is None:
            raise AttributeError("no model has been learned yet")
        return model

    @property
    def models(self) -> dict[str, FieldModel | None]:
        """Each quantity's model, or None until one is learned."""
        return {quantity.name: quantity.model for quantity in self._quantities}

    @property
    def conditions(self) -> dict[str, Conditions]:
        """The nodes' states in each quantity, as of the last tick that was closed."""
        return {quantity.name: quantity.states.conditions for quantity in self._quantities}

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
        missing = sum(
            np.count_nonzero(quantity.awaits(self._awaited)) for quantity in self._quantities
        )
        return int(missing or np.count_nonzero(~self._heard[self._awaited]))

    @property
    def is_open(self) -> bool:
        """Whether a tick has been opened and not yet closed."""
        return self._is_open

    @property
    def complete(self) -> bool:
        """Whether a tick is open and every node asked in it has reported."""
        return self._is_open and not self.awaited

    @property
    def audit_mse(self) -> float | None:
        """The last field's error at the unselected nodes that have reported, late ones too."""
        return self._audited(self._quantities[0]).audit_mse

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
        """The savings, the duties, the problems and how each quantity is doing."""
        problems = self._schedule.problems
        for quantity in self._all_quantities:
            problems |= quantity.problems
        progress = {quantity.name: quantity.progress for quantity in self._quantities}
        for rehearsal in self._rehearsals:
            played = rehearsal.progress
            progress[rehearsal.name] = replace(
                progress[rehearsal.name], error=played.error, holds_target=played.holds_target
            )
        status = Status(self._tally.duties, self._tally.saved, progress, problems)
        if (shadow := self._shadow) is None:
            return status
        return replace(
            status,
            saved=shadow.saved if self.policy.control == "change" else status.saved,
            saved_on_change=shadow.saved,
            assumed_thresholds=shadow.thresholds,
        )

    def set_availability(self, nodes: ArrayLike, online: ArrayLike, *, gone: bool = False) -> None:
        """Takes effect when the next tick opens. With `gone`, a node is not just asleep."""
        nodes = self._indices(nodes)
        online = one_each(online, len(nodes), "the availabilities", may_share=True) != 0
        self._roster.set_availability(nodes, online, gone)
        self.break_chain(nodes[~self._roster.announced[nodes]], Cause.OFFLINE)

    def cut_off(self, nodes: Mask) -> None:
        """Exactly these nodes are behind a gateway that is down. Their own word is remembered."""
        nodes = one_each(nodes, len(self.ids), "the marks of those that are cut off") != 0
        self._roster.cut_off(nodes)
        self.break_chain(np.flatnonzero(nodes), Cause.GATEWAY)

    def break_chain(self, nodes: ArrayLike, cause: Cause, quantity: str | None = None) -> None:
        """A report of these nodes may have been lost, in one quantity or in all.

        Those that report on change are `unsure` until their next report that is believed.
        """
        name = None if quantity is None else self._named(quantity).name
        nodes = self._indices(nodes)
        for each in self._all_quantities:
            if name in (None, each.name):
                each.states.break_chain(nodes, cause)
                if cause == Cause.UNUSED and isinstance(each, Pipeline):
                    each.screening.habits.excuse(nodes, self._roster.heartbeats)

    def set_battery(self, nodes: ArrayLike, percent: ArrayLike) -> None:
        """Where nodes take turns, a weaker battery gets fewer."""
        nodes = self._indices(nodes)
        levels = one_each(percent, len(nodes), "the levels", may_share=True)
        self._roster.batteries[nodes] = levels.clip(0, 100)

    def resume(self, nodes: Sequence[int] | Indices, holds: Indices | None = None) -> None:
        """Before the first tick: carry on from an earlier run's selection and `holds`."""
        distinct = np.array(list(dict.fromkeys(self._indices(nodes).tolist())), np.intp)
        if holds is not None and (rows := as_floats(holds, "holds")).size:
            if rows.shape[1:] != (3,):
                raise InputError(f"holds has three numbers in each row, not the shape {rows.shape}")
            self._indices(rows[:, 0])
            self._roster.hold(rows.astype(np.intp))
        self._select(distinct[self._roster.allowed[distinct]][: self.policy.budget])
        self._schedule.resume(self._members)

    def open_tick(self, tick: int, nodes: ArrayLike | None = None) -> Selection:
        """Choose this tick's nodes. Skipped numbers are ticks missed; a lower one is a new clock.

        `nodes` are the caller's own choice, whatever the budget. With no memory, the readings of a
        tick that was never closed are dropped.
        """
        tick = whole(tick, "a tick")
        chosen = None if nodes is None else self._indices(nodes).copy()
        if chosen is not None and not is_last(chosen, len(self.ids)).all():
            raise InputError("a node is selected twice")
        with one_blas_thread():
            self._settle()
            elapsed = self._advance(tick)
            eligible = self._roster.next_tick()
            commands = self._schedule.plan(eligible, elapsed)
            if chosen is not None:
                self._schedule.resume(chosen[: self.policy.budget])
                commands = commands._replace(
                    nodes=chosen, awaited=chosen, replaced=0, improved=0, objective=math.nan
                )
        before = self._members
        added = commands.nodes[~self._selected[commands.nodes]]
        self._select(commands.nodes)
        removed = before[~self._selected[before]]
        self._roster.release(removed)
        audit = self._auditors.draw(eligible, self._selected, self._roster)
        self._awaited = np.concatenate([commands.awaited, audit])
        self._is_open = True
        rested = self._roster.rested.nonzero()[0]
        self._roster.rested[rested] = False
        expected = None
        if commands.waits is not None:
            expected = {each.name: each.expected(commands.waits) for each in self._pipelines}
        self._selection = Selection(
            tick,
            commands.nodes,
            added,
            removed,
            audit,
            rested,
            commands.replaced,
            commands.improved,
            commands.objective,
            next_reports=None if commands.waits is None else tick + commands.waits,
            periods=commands.periods,
            thresholds=commands.thresholds,
            heartbeat=commands.heartbeat,
            notices=tuple(notice for each in self._pipelines for notice in each.take_notices()),
            expected=expected,
        )
        return self._selection

    def prepare(self) -> None:
        """Optional: while the nodes are answering, do the work that needs no readings."""
        with one_blas_thread():
            for quantity in self._quantities:
                quantity.prepare(self._members)

    def report(self, nodes: ArrayLike, values: ArrayLike, quantity: str | None = None) -> Receipt:
        """Take readings of the current tick. A repeat replaces the first.

        Those of unselected nodes are scored against the field. They are also used, unless the
        nodes could have been asked within a budget.
        """
        measured = self._named(quantity)
        nodes = self._indices(nodes)
        values = one_each(values, len(nodes), "the values")
        repeats = 0
        if len(nodes) > 1 and not (latest := is_last(nodes, len(self.ids))).all():
            repeats = len(nodes) - int(np.count_nonzero(latest))
            nodes = nodes[latest]
            values = values[latest]
        valid = np.abs(values) <= LARGEST_READING
        invalid = len(nodes) - int(np.count_nonzero(valid))
        if invalid:
            self.break_chain(nodes[~valid], Cause.UNUSED, measured.name)
            nodes = nodes[valid]
            values = values[valid]
        if not self._is_unsettled:
            self.break_chain(nodes, Cause.UNUSED, measured.name)
            return Receipt(invalid, repeats, len(nodes))
        new = measured.add(nodes, values)
        if (audited := self._audited(measured)) is not measured:
            audited.add(nodes, values)
        selected = self._selected[nodes]
        self._heard[nodes] = True
        self._roster.hear(nodes, selected)
        if (selection := self._selection) is not None and selection.next_reports is not None:
            surprised = nodes[selection.surprises(measured.name, nodes, values)]
            self._schedule.call_back(surprised)
            if self._amends_next_reports:
                selection.next_reports[surprised] = selection.tick + 1
        late = 0 if self._is_open else int(np.count_nonzero(new))
        if (field := self.fields.get(measured.name)) is not None:
            outsiders = nodes[new & ~selected]
            audited.score(outsiders, self._played.get(measured.name, field.values))
            late -= len(outsiders)
        receipt = Receipt(invalid, repeats + len(nodes) - int(np.count_nonzero(new)), late)
        if len(others := nodes[~selected]):
            receipt.unused = len(others) - len(self._that_count(others, measured))
        return receipt

    def close_tick(self) -> Field | None:
        """The open tick's field, or None if no tick is open, or with no memory and no reading.

        With several quantities it is the first one's, and `fields` has them all.
        """
        if not self._is_open or self._tick is None:
            return None
        self._is_open = False
        for rehearsal in self._rehearsals:
            if (result := self._estimate(rehearsal)) is not None:
                self._played[rehearsal.name] = result.estimate.values
        for quantity in self._quantities:
            result = self._estimate(quantity)
            if result is None:
                continue
            self.fields[quantity.name] = Field(
                **vars(result.estimate),
                tick=self._tick,
                samples=result.samples,
                audit_mse=self._audited(quantity).audit_mse,
                suspect=result.suspect,
                bounds=result.bounds,
                conditions=quantity.states.conditions,
            )
        return self.fields.get(self._quantities[0].name)

    def forecast(self, ticks: int | Sequence[int], quantity: str | None = None) -> Outlook:
        """The field in each of the next so many `ticks`, or at each of several horizons.

        It starts from the field of the tick that has just been closed, and changes nothing.
        """
        horizons = np.asarray(ticks)
        if horizons.dtype.kind not in "iu" or not horizons.size or horizons.min() < 1:
            raise InputError(f"a forecast is for a whole number of ticks from 1, not {ticks!r}")
        pipeline = self._named(quantity)
        if not isinstance(pipeline, Pipeline) or not pipeline.remembers:
            raise InputError("a forecast needs memory: use a learned model, or learn one")
        if (field := self.fields.get(pipeline.name)) is None:
            raise InputError("a forecast starts from a field: call `close_tick` first")
        horizons = horizons.flatten() if horizons.ndim else np.arange(1, horizons + 1)
        with one_blas_thread():
            values, variances = pipeline.outlook(horizons)
        return Outlook(field.tick, horizons, values, np.sqrt(variances))

    @property
    def _pipelines(self) -> list[Pipeline]:
        return [quantity for quantity in self._quantities if isinstance(quantity, Pipeline)]

    def _named(self, name: str | None) -> Quantity:
        for quantity in self._quantities:
            if name in (None, quantity.name):
                return quantity
        raise InputError(f"{name!r} is not a quantity here")

    def _audited(self, quantity: Quantity) -> Quantity:
        """The one whose field the unselected nodes' readings are scored against."""
        return next((each for each in self._rehearsals if each.name == quantity.name), quantity)

    def _estimate(self, quantity: Quantity) -> TickResult | None:
        with one_blas_thread():
            result = quantity.estimate(self._usable(quantity))
        if result is None:
            quantity.score(NO_NODES, quantity.readings, afresh=True)
        else:
            heard = quantity.heard
            quantity.score(heard[~self._selected[heard]], result.predicted, afresh=True)
        return result

    def _indices(self, nodes: ArrayLike) -> Indices:
        return as_indices(nodes, len(self.ids))

    def _select(self, nodes: Indices) -> None:
        self._selected[self._members] = False
        self._selected[nodes] = True
        self._members = nodes

    def _usable(self, quantity: Quantity) -> Indices:
        """The members that have reported, in their order, and then the others that count."""
        heard = quantity.heard
        members = self._members.compress(~np.isnan(quantity.readings[self._members]))
        if len(members) == len(heard):
            return members
        others = self._that_count(heard[~self._selected[heard]], quantity)
        return np.concatenate([members, others])

    def _that_count(self, unselected: Indices, quantity: Quantity) -> Indices:
        nodes = unselected[self._roster.allowed[unselected]]
        is_rehearsed = self._audited(quantity) is not quantity
        if not is_rehearsed and (not self.policy.commands or self.policy.budget is not None):
            return nodes[~self._roster.in_mode(Mode.ON_DEMAND)[nodes]]
        return nodes

    def _settle(self) -> None:
        """End the last tick, if that has not been done: note who answered in it."""
        if not self._is_unsettled:
            return
        self._is_open = self._is_unsettled = False
        usable = [self._usable(quantity) for quantity in self._all_quantities]
        for quantity, nodes in zip(self._all_quantities, usable, strict=True):
            quantity.settle(nodes)
        used = _union(usable[-len(self._quantities) :])  # the rehearsals', if there are any
        heard = _union([quantity.heard for quantity in self._quantities])
        if len(self._quantities) > 1:
            for pipeline in self._pipelines + self._rehearsals:
                has_reading = ~np.isnan(pipeline.readings[heard])
                pipeline.screening.habits.note_omissions(heard, has_reading)
        live = int(np.count_nonzero(self._roster.live & self._roster.allowed))
        self._tally.observe(heard if self.policy.commands else used, live)
        if self._shadow is not None:
            self._shadow.observe(
                {quantity.name: quantity.readings for quantity in self._quantities},
                {quantity.name: quantity.usual_range for quantity in self._quantities},
            )
        self._schedule.settle(used, heard)
        self._auditors.settle(self._heard)
        members = self._members
        answered = self._heard[members]
        unsound = [quantity.unsound(members) for quantity in self._quantities]
        wild = functools.reduce(np.logical_and, unsound, answered)
        self._heard[heard] = False
        self._roster.settle(members, answered, wild, heard[~self._selected[heard]])

    def _advance(self, tick: int) -> int:
        elapsed = 1 if self._tick is None else tick - self._tick
        self._tick = tick
        self._is_unsettled = True
        self.fields = {}
        self._played = {}
        for quantity in self._all_quantities:
            quantity.advance(max(elapsed, 1) if elapsed >= 0 else math.inf)
        ticks = min(max(elapsed, 1), 2**31)
        if elapsed not in (0, 1):  # reports may have been lost in the ticks that were skipped
            self.break_chain(np.flatnonzero(~self._kept), Cause.DAEMON)
        if self._roster.has_own_timers:
            listened = np.where(self._kept, float(ticks), 1.0) * self._roster.reachable
            for pipeline in self._pipelines + self._rehearsals:
                pipeline.screening.wait(listened, ticks - listened)
        self._kept[:] = False
        return ticks


def _check_models(models: Mapping[str, FieldModel | None]) -> None:
    if not models:
        raise InputError("give a model, or None, for at least one quantity")
    for model in models.values():
        if model is not None:
            expect(model, FieldModel, "a model")


def _union(groups: list[Indices]) -> Indices:
    return functools.reduce(np.union1d, groups)


def _ids_of(models: Mapping[str, FieldModel | None], network: Network | None) -> tuple[str, ...]:
    lists = [model.ids for model in models.values() if model is not None]
    if network is not None and len(lists) < len(models):
        lists.append(network.ids)
    if not lists:
        raise InputError("with no model, give the nodes as `ids` or a `network`")
    return lists[0] if len(lists) == 1 else tuple(dict.fromkeys(sum(lists, ())))
