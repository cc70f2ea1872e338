"""Watching the ticks go by, on the engine's thread: the view, the metrics and the log."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import structlog

from gfs_stream.base.arrays import Indices
from gfs_stream.daemon.ingest import Change, Kind, Span
from gfs_stream.daemon.monitoring.metrics import Metrics
from gfs_stream.daemon.monitoring.misfit import Misfit
from gfs_stream.daemon.monitoring.notices import Notices
from gfs_stream.daemon.monitoring.scores import Scores
from gfs_stream.daemon.runtime.lineup import Lineup
from gfs_stream.daemon.view import Past, QuantityView, View, with_latest
from gfs_stream.engine.controller import Field, Selection
from gfs_stream.engine.snapshot import positions_in

_EMPTY_TICKS_BEFORE_WARNING = 3
_NODES_PER_TICK = 50_000  # a larger network's duties are brought up to date less often
_NAMED = 10

log = structlog.get_logger()


class Watch:
    """hear … → closed → hear … → ended → opened → review → hear …

    `readings` are the open tick's, by quantity and node.
    """

    def __init__(self, lineup: Lineup, metrics: Metrics) -> None:
        self._lineup, self._metrics, self._misfit = lineup, metrics, Misfit()
        self.scores = [Scores(metrics, quantity) for quantity in range(len(lineup.quantities))]
        self.readings: dict[int, dict[int, float]] = {}
        self._selection: Selection | None = None
        self._time: float | None = None
        self._seconds = lineup.setup.settings.tick
        self._recent: tuple[Past, ...] = ()
        self._expected = np.full(len(lineup.controller.ids), -1)
        self._determined, self._empty_ticks, self._unreviewed = True, 0, 0
        self.view = self._new_view({})
        self._notices = Notices(self.view)
        self.count_nodes()

    def hear(self, span: Span) -> None:
        controller = self._lineup.controller
        for quantity, readings in span.readings.items():
            self.readings.setdefault(quantity, {}).update(readings)
        if span.changes is not None:
            self._misfit.note_drops(int(np.count_nonzero(span.changes & Change.OFFLINE)))
        is_late = bool(span.readings) and not controller.is_open
        if is_late:
            self.scores[0].audit(controller.audit_mse)
        if span.truths:
            self.scores[0].judge(span.truths)
        if is_late or span.truths:
            self._show_scores()

    def closed(self, fields: dict[int, Field], latency: float) -> None:
        metrics, ids = self._metrics, self._lineup.controller.ids
        is_known = any(f.samples or not np.isnan(f.values).all() for f in fields.values())
        (metrics.fields if is_known else metrics.empty_ticks).inc()
        for quantity, field in fields.items():
            self.scores[quantity].add(field, latency)
            if count := len(field.wild):
                names = [ids[node] for node in field.wild[:_NAMED]]
                # With memory a real jump is doubted for a tick, and a lasting fault is a suspect.
                quiet = self._lineup.controller.takes_turns
                metrics.reject(
                    "wild", "the other readings contradict it", count, quiet, nodes=names
                )
        self._show_scores()

    def ended(self) -> set[int]:
        """Returns the nodes that reported."""
        heard: set[int] = set().union(*self.readings.values())
        self._recent, self.readings = self._with_this_tick(), {}
        if (selection := self._selection) is None:
            return heard
        lineup, controller = self._lineup, self._lineup.controller
        nodes = np.fromiter(heard, np.intp, len(heard))
        self._expected = self._expectations(nodes)
        late = self._metrics.rejections["late"]
        self._misfit.observe(selection, nodes, lineup.setup, not controller.takes_turns, late)
        self._metrics.explained = self._misfit.verdict is not None
        self._empty_ticks = 0 if heard else self._empty_ticks + bool(len(selection.nodes))
        patience = _EMPTY_TICKS_BEFORE_WARNING * (3 if controller.takes_turns else 1)
        if self._empty_ticks >= patience:
            self._metrics.warn(
                "empty",
                "No selected node is reporting. Check the devices, that a tick is as long as their "
                "interval, and that the broker's ACL lets this user read their topics",
                empty_ticks=self._empty_ticks,
            )
        return heard

    def move(self, old_ids: tuple[str, ...]) -> None:
        """The list of nodes has changed, between two ticks."""
        ids = self._lineup.controller.ids
        for scores in self.scores:
            scores.move(old_ids, ids)
        self._expected = np.append(self._expected, -1)[positions_in(old_ids, ids)]
        self._misfit.move(old_ids, ids)
        self._selection = None
        self.view = self._new_view(self.view.problems)

    def opened(self, selection: Selection, time: float, seconds: float | None) -> None:
        metrics, controller = self._metrics, self._lineup.controller
        if self._selection is not None and selection.tick < self._selection.tick:
            self.scores[0].restart_clock()
        self._selection, self._time, self._seconds = selection, time, seconds
        metrics.ticks.inc()
        metrics.exchanges["offline"].inc(selection.replaced)
        metrics.exchanges["improve"].inc(selection.improved)
        metrics.objective.set(selection.objective)
        metrics.drift.set(controller.drift)
        self.view = replace(self.view, selection=selection, time=time, seconds=seconds)
        self.count_nodes()

    def review(self, problems: dict[str, str]) -> None:
        """What can wait until the selection is out. `problems` are others' to add."""
        controller, selection = self._lineup.controller, self._selection
        assert selection is not None
        if len(selection.rested):
            names = [controller.ids[node] for node in selection.rested[:_NAMED]]
            if controller.policy.control == "now":
                event = "Selected nodes stayed silent, and will be tried later"
                self._metrics.warn("silent", event, nodes=names)
            else:  # a healthy device may hear of its period only hours later
                log.info("Nodes are overdue, and count as silent until they report", nodes=names)
        self._check_determined(selection)
        self._unreviewed += _NODES_PER_TICK
        if self._unreviewed >= len(controller.ids) or self.view.setup is not self._lineup.setup:
            self._unreviewed = 0
            self.view = self._new_view(problems)
            self._notices.follow(self.view)

    def count_nodes(self) -> None:
        controller, metrics = self._lineup.controller, self._metrics
        self.view = view = replace(self.view, online=controller.online, silent=controller.silent)
        online = int(np.count_nonzero(view.online))
        metrics.nodes["online"].set(online)
        metrics.nodes["offline"].set(len(view.ids) - online)
        metrics.nodes["silent"].set(int(np.count_nonzero(view.silent)))
        metrics.nodes["selected"].set(len(view.selection.nodes) if view.selection else 0)
        metrics.budget.set(controller.policy.budget)
        metrics.max_exchanges.set(controller.policy.max_exchanges)

    def _show_scores(self) -> None:
        quantities = tuple(
            replace(quantity, field=scores.field, history=tuple(scores.history))
            for quantity, scores in zip(self.view.quantities, self.scores, strict=True)
        )
        self.view = replace(self.view, quantities=quantities, recent=self._with_this_tick())

    def _with_this_tick(self) -> tuple[Past, ...]:
        if self._selection is None:
            return self._recent
        controller = self._lineup.controller
        readings = {quantity: dict(values) for quantity, values in self.readings.items()}
        fields = tuple(controller.fields.get(name) for name in self._lineup.quantities)
        past = Past(self._selection.tick, self._time or 0.0, controller.ids, readings, fields)
        return with_latest(self._recent, past)

    def _new_view(self, problems: Mapping[str, str]) -> View:
        lineup, controller = self._lineup, self._lineup.controller
        status, settings = controller.status, lineup.setup.settings
        misfit = {"fleet": self._misfit.verdict} if self._misfit.verdict else {}
        return View(
            setup=lineup.setup,
            ids=controller.ids,
            takes_turns=controller.takes_turns,
            online=controller.online,
            silent=controller.silent,
            selection=self._selection,
            time=self._time,
            seconds=self._seconds,
            quantities=tuple(
                QuantityView(
                    *(name, settings.unit_of(place), model, status.quantities[name]),
                    *(self.scores[place].field, tuple(self.scores[place].history)),
                )
                for place, (name, model) in enumerate(controller.models.items())
            ),
            duties=status.duties,
            saved=status.saved,
            busiest=status.busiest,
            next_reports=self._expected,
            batteries=controller.batteries,
            days_left=lineup.trends.days_left(self._time or 0.0),
            problems={**problems, **misfit, **status.problems},
            recent=self._recent,
        )

    def _expectations(self, heard: Indices) -> Indices:
        """What the nodes that have just reported were told."""
        selection = self._selection
        assert selection is not None
        if selection.next_reports is None and selection.periods is None:
            return self._expected
        expected, lineup = self._expected.copy(), self._lineup
        for node in heard.tolist():
            kind = lineup.kinds.get(lineup.controller.ids[node], Kind())
            control = kind.control or ("none" if kind.thresholds else lineup.setup.policy.control)
            if control == "ahead" and selection.next_reports is not None:
                expected[node] = selection.next_reports[node]
            elif control == "interval" and selection.periods is not None:
                period = selection.periods[node]
                expected[node] = selection.tick + period if period else -1
        return expected

    def _check_determined(self, selection: Selection) -> None:
        controller = self._lineup.controller
        determined = controller.determined
        self._metrics.determined.set(determined)
        if determined != self._determined and controller.ids and not self._metrics.explained:
            counts = {"online": int(self.view.online.sum()), "selected": len(selection.nodes)}
            if determined:
                log.info("The online nodes determine the field again", **counts)
            else:
                log.warning("The online nodes and the budget cannot determine the field", **counts)
            self._determined = determined
