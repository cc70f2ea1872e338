"""Follows the ticks, on the engine's thread, for the view, the metrics and the log."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import structlog

from gfs_stream.base.arrays import Indices, Mask, picked
from gfs_stream.daemon.core.batch import Batch, Change
from gfs_stream.daemon.core.events import Event
from gfs_stream.daemon.core.metrics import Metrics
from gfs_stream.daemon.core.view import ClosedTick, QuantityView, View, with_latest
from gfs_stream.daemon.monitoring.misfit import Misfit
from gfs_stream.daemon.monitoring.notices import Notices, log_offer
from gfs_stream.daemon.monitoring.scores import Scores
from gfs_stream.daemon.monitoring.senders import SharedIds
from gfs_stream.daemon.monitoring.unheard import unheard
from gfs_stream.daemon.runtime.runtime import Runtime
from gfs_stream.engine.controller import Field, Receipt, Selection
from gfs_stream.engine.nodes.modes import Mode
from gfs_stream.engine.nodes.states import Cause
from gfs_stream.engine.snapshot import positions_in
from gfs_stream.engine.status import Outlook

_EMPTY_TICKS_BEFORE_WARNING = 3
_NODES_PER_TICK = 50_000  # a larger network's duties are brought up to date less often
_NAMED = 10
_TICKS_TO_BE_HEARD = 10  # from the first reading of any node
_FIRST_OFFER = 240  # ticks from then, to say what --control change would save
_TICKS_BETWEEN_OFFERS = 1440

log = structlog.get_logger()


class Monitor:
    """A tick is `opened`, has its `review`, is `closed` with its field, and has `ended` at last.

    `hear` and `reported` may come at any time between.
    """

    def __init__(
        self, runtime: Runtime, metrics: Metrics, unit_of: Callable[[str], str | None]
    ) -> None:
        self.scores = [Scores(metrics, quantity) for quantity in range(len(runtime.quantities))]
        self._runtime = runtime
        self._metrics = metrics
        self._unit_of = unit_of
        self._misfit = Misfit()
        self._selection: Selection | None = None
        self._time: float | None = None
        self._repair: float | None = None
        self._seconds = runtime.setup.settings.tick
        self._recent: tuple[ClosedTick, ...] = ()
        self._next_reports = np.full(len(runtime.nodes.ids), -1)
        self._last_reports = np.full(len(runtime.nodes.ids), np.nan)
        self._problems: dict[str, str] = {}
        self._shared_ids = SharedIds()
        self._determined = True
        self._empty_ticks = self._unreviewed = self._ticks_heard = 0
        self._alarms: tuple[Event, ...] = ()
        self.view = self._new_view()
        self._notices = Notices(self.view)
        self.count_nodes()

    def opened(
        self, selection: Selection, time: float, seconds: float | None, repair: float | None = None
    ) -> None:
        metrics = self._metrics
        self._repair = repair
        if self._selection is not None and selection.tick < self._selection.tick:
            self.scores[0].restart_clock()
        self._selection = selection
        self._time = time
        self._seconds = seconds
        metrics.ticks.inc()
        metrics.exchanges["offline"].inc(selection.replaced)
        metrics.exchanges["improve"].inc(selection.improved)
        metrics.objective.set(selection.objective)
        metrics.drift.set(self._runtime.controller.drift)
        self.view = replace(self.view, selection=selection, time=time, seconds=seconds)
        self.count_nodes()

    def review(self, problems: dict[str, str]) -> None:
        """What can wait until the selection is out. `problems` are others' to add."""
        runtime = self._runtime
        selection = self._selection
        assert selection is not None
        self._problems = problems
        for notice in selection.notices:
            log.info(notice)
        modes = runtime.controller.modes[selection.rested]
        if names := self._names(selection.rested[modes == Mode.ON_DEMAND]):
            event = "Selected nodes stayed silent, and will be tried again later"
            self._metrics.warn("silent", event, nodes=names)
        if quiet := self._names(selection.rested[modes == Mode.ON_CHANGE]):
            event = "Nodes have missed their heartbeat, and count as silent until they report"
            self._metrics.warn("silent", event, nodes=quiet)
        # This is no warning, since a healthy device may hear of its period only hours later.
        others = (modes != Mode.ON_DEMAND) & (modes != Mode.ON_CHANGE)
        if overdue := self._names(selection.rested[others]):
            log.info("Nodes are overdue, and count as silent until they report", nodes=overdue)
        self._check_determined(selection)
        if self._ticks_heard % _TICKS_BETWEEN_OFFERS == _FIRST_OFFER:
            log_offer(runtime.controller.status)
        self._unreviewed += _NODES_PER_TICK
        if self._unreviewed >= len(runtime.nodes.ids) or self.view.setup is not runtime.setup:
            self._unreviewed = 0
            self.view = self._new_view()
            self._notices.follow(self.view)

    def hear(self, batch: Batch) -> None:
        """Of a batch's availability and truths."""
        self._shared_ids.hear(batch, self._runtime.nodes)
        changes = np.fromiter(batch.changes.values(), np.int8)
        self._misfit.note_drops(int(np.count_nonzero(changes & Change.OFFLINE)))
        count = len(self._runtime.nodes.ids)
        for tick, truth in batch.truths.items():
            if len(truth) == count:
                self.scores[0].judge({tick: truth})
                self._show_scores()
            else:
                self._metrics.reject("malformed", f"a truth must be a list of {count} numbers")

    def reported(self, batch: Batch, receipt: Receipt) -> None:
        """`batch` is all that the tick has brought, and `receipt` is for its latest readings."""
        controller = self._runtime.controller
        if receipt.duplicate:
            self._metrics.reject("duplicate", "a node reported twice in a tick", receipt.duplicate)
        if receipt.late and self._stands_alone:  # or else it still counts for the next field
            self._metrics.reject("late", "a reading came after its field", receipt.late)
        if not controller.is_open:
            self.scores[0].audit(controller.audit_mse)
            self._show_tick(batch)

    def closed(self, batch: Batch, fields: dict[int, Field], latency: float) -> None:
        metrics = self._metrics
        is_known = any(f.samples or not np.isnan(f.values).all() for f in fields.values())
        (metrics.fields if is_known else metrics.empty_ticks).inc()
        for quantity, field in fields.items():
            self.scores[quantity].add(field, latency, self._repair)
            if len(field.wild):
                # With memory a real jump is doubted for a tick, and a lasting fault is a suspect.
                metrics.reject(
                    "wild",
                    "the other readings contradict it",
                    len(field.wild),
                    quiet=not self._stands_alone,
                    nodes=self._names(field.wild),
                )
        if not self._stands_alone and len(self.view.ids) <= _NODES_PER_TICK:
            self.view = self._new_view()  # the field has changed the error and the verdict
        self._show_tick(batch)
        self.count_nodes()

    def ended(self, batch: Batch) -> set[int]:
        """Returns the nodes that reported."""
        index = self._runtime.nodes.index
        heard = {index[name] for readings in batch.readings.values() for name in readings}
        self._recent = self.view.recent
        self._ticks_heard += bool(heard or self._ticks_heard)
        if (selection := self._selection) is None:
            return heard
        nodes = np.fromiter(heard, np.intp, len(heard))
        self._note_next_reports(selection, nodes, batch)
        late = self._metrics.rejections["late"]
        self._misfit.observe(selection, nodes, self._runtime.setup, self._stands_alone, late)
        self._metrics.explained = self._misfit.verdict is not None
        # From a device that reports on change, silence is an answer.
        was_asked = bool(np.any(self._runtime.controller.modes[selection.nodes] != Mode.ON_CHANGE))
        self._empty_ticks = 0 if heard else self._empty_ticks + was_asked
        if self._empty_ticks >= _EMPTY_TICKS_BEFORE_WARNING * (1 if self._stands_alone else 3):
            self._metrics.warn(
                "empty",
                "No selected node is reporting. Check the devices, that a tick is as long as their "
                "interval, and that the broker's ACL lets this user read their topics",
                empty_ticks=self._empty_ticks,
            )
        return heard

    def move(self, old_ids: tuple[str, ...]) -> None:
        """The list of nodes has changed, between two ticks."""
        self._shared_ids.keep_only(self._runtime.nodes)
        ids = self._runtime.nodes.ids
        for scores in self.scores:
            scores.move(old_ids, ids)
        places = positions_in(old_ids, ids)
        self._next_reports = picked(self._next_reports, places, -1)
        self._last_reports = picked(self._last_reports, places)
        self._misfit.move(old_ids, ids)
        self._selection = None
        self.view = self._new_view()

    def show_forecast(self, quantity: int, outlook: Outlook | None) -> None:
        self.scores[quantity].forecast = outlook
        self._show_scores()

    def show_alarms(self, active: tuple[Event, ...]) -> None:
        self._alarms = active
        self.view = replace(self.view, alarms=active)

    def count_nodes(self) -> None:
        controller = self._runtime.controller
        metrics = self._metrics
        self.view = view = replace(self.view, online=controller.online, silent=self._silent)
        online = int(np.count_nonzero(view.online))
        metrics.nodes["online"].set(online)
        metrics.nodes["offline"].set(len(view.ids) - online)
        metrics.nodes["silent"].set(int(np.count_nonzero(view.silent)))
        metrics.nodes["selected"].set(len(view.selection.nodes) if view.selection else 0)
        metrics.budget.set(controller.policy.budget)
        metrics.max_exchanges.set(controller.policy.max_exchanges)

    @property
    def _stands_alone(self) -> bool:
        """Whether each tick's field is made from that tick's readings only."""
        return not self._runtime.controller.takes_turns

    @property
    def _silent(self) -> Mask:
        """Online, but passed over or missing. A quantity that a node never had is not missed."""
        controller = self._runtime.controller
        conditions = controller.conditions.values()
        overdue = np.array([each.causes for each in conditions]) == Cause.OVERDUE.value
        if not overdue.any():
            return controller.silent
        was_read = np.array([each.unread < np.inf for each in conditions])
        is_missed = (overdue & was_read).any(axis=0) | overdue.all(axis=0)
        silent: Mask = controller.silent | (controller.online & is_missed)
        return silent

    def _names(self, nodes: Indices) -> list[str]:
        return [self._runtime.nodes.ids[node] for node in nodes[:_NAMED]]

    def _show_tick(self, batch: Batch) -> None:
        """Put the tick whose field is made into the view, with its readings so far."""
        if self._selection is None:
            return
        runtime = self._runtime
        index = runtime.nodes.index
        readings = {
            runtime.quantities.index(quantity): {index[name]: x for name, x in some.items()}
            for quantity, some in batch.readings.items()
        }
        self._last_reports = self._last_reports.copy()
        for some in readings.values():
            self._last_reports[list(some)] = self._time
        fields = tuple(runtime.controller.fields.get(name) for name in runtime.quantities)
        tick = ClosedTick(self._selection.tick, self._time or 0.0, self.view.ids, readings, fields)
        recent = with_latest(self._recent, tick)
        self._show_scores()
        self.view = replace(self.view, recent=recent, last_reports=self._last_reports)

    def _show_scores(self) -> None:
        conditions = self._runtime.controller.conditions
        quantities = tuple(
            replace(
                quantity,
                field=scores.field,
                history=tuple(scores.history),
                conditions=conditions[quantity.name],
                forecast=scores.forecast,
            )
            for quantity, scores in zip(self.view.quantities, self.scores, strict=True)
        )
        self.view = replace(self.view, quantities=quantities)

    def _new_view(self) -> View:
        runtime = self._runtime
        controller = runtime.controller
        status = controller.status
        quantities = []
        for place, (name, model) in enumerate(controller.models.items()):
            scores = self.scores[place]
            progress = status.quantities[name]
            scores.note_error(progress.error)
            unit = self._unit_of(name)
            history = tuple(scores.history)
            conditions = controller.conditions[name]
            quantities.append(
                QuantityView(
                    name, unit, model, progress, scores.field, history, conditions, scores.forecast
                )
            )
        misfit = {"fleet": self._misfit.verdict} if self._misfit.verdict else {}
        is_due = self._ticks_heard >= _TICKS_TO_BE_HEARD
        mistakes = unheard(runtime.setup, runtime.nodes, quantities) if is_due else {}
        mistakes |= self._shared_ids.problems
        name, why = self._metrics.left_out
        if name and name not in runtime.nodes.index:
            mistakes["left out"] = why
        return View(
            setup=runtime.setup,
            ids=runtime.nodes.ids,
            takes_turns=not self._stands_alone,
            online=controller.online,
            silent=self._silent,
            selection=self._selection,
            time=self._time,
            seconds=self._seconds,
            quantities=tuple(quantities),
            duties=status.duties,
            saved=status.saved,
            saved_on_change=status.saved_on_change,
            busiest=status.busiest,
            modes=controller.modes,
            next_reports=self._next_reports,
            last_reports=self._last_reports,
            batteries=controller.batteries,
            days_left=runtime.trends.days_left(self._time or 0.0),
            problems={**self._problems, **misfit, **mistakes, **status.problems},
            recent=self._recent,
            alarms=self._alarms,
        )

    def _note_next_reports(self, selection: Selection, heard: Indices, batch: Batch) -> None:
        """From what the nodes that have just reported were told."""
        modes = self._runtime.controller.modes[heard]
        if selection.next_reports is not None:
            nodes = heard[modes == Mode.SCHEDULED]
            self._next_reports = self._next_reports.copy()
            self._next_reports[nodes] = selection.next_reports[nodes]
            index = self._runtime.nodes.index
            for quantity, readings in batch.readings.items():
                read = np.array([index[name] for name in readings], np.intp)
                surprised = read[selection.surprises(quantity, read, list(readings.values()))]
                self._next_reports[np.intersect1d(surprised, nodes)] = selection.tick + 1
        if selection.periods is not None:
            nodes = heard[modes == Mode.PERIODIC]
            periods = selection.periods[nodes]
            self._next_reports = self._next_reports.copy()
            self._next_reports[nodes] = np.where(periods > 0, selection.tick + periods, -1)

    def _check_determined(self, selection: Selection) -> None:
        controller = self._runtime.controller
        determined = controller.determined
        self._metrics.determined.set(determined)
        if determined != self._determined and controller.ids and not self._metrics.explained:
            counts = {"online": int(self.view.online.sum()), "selected": len(selection.nodes)}
            if determined:
                log.info("The online nodes determine the field again", **counts)
            else:
                log.warning("The online nodes and the budget cannot determine the field", **counts)
            self._determined = determined
