"""The engine's thread: spans from the inbox drive the controller, and its decisions go out."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import structlog

from gfs_stream.base.arrays import Floats, Mask
from gfs_stream.daemon.inbox import Change, Inbox, Span
from gfs_stream.daemon.monitoring.metrics import Metrics
from gfs_stream.daemon.mqtt.outbox import Message
from gfs_stream.daemon.settings import Settings
from gfs_stream.daemon.state import State, StateCodec
from gfs_stream.devices import outgoing
from gfs_stream.devices.topics import Topics
from gfs_stream.engine.controller import Controller, Field, Selection

_HISTORY = 300
_STALE_FIELDS = 10  # a measured error is withdrawn after this many fields without one
_EMPTY_TICKS_BEFORE_WARNING = 3

Emit: TypeAlias = Callable[[list[Message], Selection | Field | None], None]

log = structlog.get_logger()


@dataclass
class Record:
    """How one field went. The errors that are known later are filled in then."""

    tick: int
    estimated_mse: float | None
    latency: float
    audit_mse: float | None = None
    true_mse: float | None = None


@dataclass(frozen=True, eq=False)
class View:
    """The latest of everything, for other threads to read. It is replaced, never changed."""

    online: Mask
    silent: Mask
    selection: Selection | None = None
    field: Field | None = None


class Station:
    def __init__(
        self, controller: Controller, settings: Settings, metrics: Metrics, emit: Emit
    ) -> None:
        self._controller, self._settings = controller, settings
        self._metrics, self._emit = metrics, emit
        self._ids, self._topics = controller.model.ids, Topics(settings.network)
        self.codec = StateCodec(controller.model, controller.policy.budget)
        self.view = View(controller.online, controller.silent)
        self.history: deque[Record] = deque(maxlen=_HISTORY)
        self._state = State(None, np.empty(0, np.intp), ~controller.online, controller.holds)
        self.earlier_members: list[str] = []
        self._is_open = False
        self._last_reading_at = 0.0
        self._determined = True
        self._field_count = self._empty_ticks = 0
        self._last_true_field = self._last_audited_field = 0
        self._truths: dict[int, Floats] = {}
        self._unjudged: deque[tuple[Field, Record]] = deque(maxlen=2)
        metrics.budget.set(controller.policy.budget)
        metrics.max_exchanges.set(controller.policy.max_exchanges)
        self._count_nodes()

    def run(self, inbox: Inbox) -> None:
        """Until the inbox is closed."""
        while span := inbox.take(self._controller.awaited or len(self._ids) + 1):
            try:
                self._take(span)
            except Exception:
                self._metrics.reject("internal_error", "the engine failed on a tick", exc_info=True)

    def _take(self, span: Span) -> None:
        self._truths |= span.truths
        changed = self._take_availability(span)
        try:
            if span.readings:
                self._take_readings(span)
            if self._is_open and (span.next_tick is not None or self._controller.complete):
                self._close()
            if span.truths:
                self._judge()
        finally:
            if span.next_tick is not None:
                self._open(span.next_tick, span.opened_at)
        if changed and span.next_tick is None:
            self._count_nodes()
            self._emit([self._remember()], None)

    def _take_availability(self, span: Span) -> bool:
        controller = self._controller
        if span.resumed is not None:
            self._state = span.resumed
            controller.resume(span.resumed.selected, span.resumed.holds)
            controller.set_availability(np.flatnonzero(span.resumed.offline), False, gone=True)
        if span.changes is not None:
            nodes = np.flatnonzero(span.changes)
            changes = span.changes[nodes]
            # A device that woke and slept again within the span has still shown that it lives.
            controller.set_availability(nodes[changes & Change.WAS_ONLINE != 0], True)
            for change in Change.OFFLINE, Change.GONE:
                if len(down := nodes[changes & change != 0]):
                    controller.set_availability(down, False, gone=change == Change.GONE)
        if span.cut_off is not None:
            controller.cut_off(span.cut_off)
        return any(event is not None for event in (span.resumed, span.changes, span.cut_off))

    def _take_readings(self, span: Span) -> None:
        readings = span.readings[0]
        receipt = self._controller.report(
            np.fromiter(readings, np.intp, len(readings)),
            np.fromiter(readings.values(), float, len(readings)),
        )
        self._last_reading_at = span.last_reading_at
        if receipt.duplicate:
            self._metrics.reject("duplicate", "a node reported twice in a tick", receipt.duplicate)
        if receipt.late:
            self._metrics.reject("late", "a reading came after its field", receipt.late)
        if not self._is_open and self.history:
            self._note_audit(self.history[-1])

    def _open(self, tick: int, opened_at: float) -> None:
        metrics = self._metrics
        if self._state.tick is not None and tick < self._state.tick:
            self._unjudged.clear()
        selection = self._controller.open_tick(tick)
        self._is_open = True
        metrics.ticks.inc()
        metrics.exchanges["offline"].inc(selection.replaced)
        metrics.exchanges["improve"].inc(selection.improved)
        metrics.objective.set(selection.objective)
        metrics.drift.set(self._controller.drift)
        self.view = replace(self.view, selection=selection)
        self._count_nodes()
        self._state = replace(self._state, tick=tick, selected=selection.nodes)
        payload = outgoing.encode_selection(selection, self._ids, self.earlier_members)
        self.earlier_members = []
        announcement = Message(
            self._topics.selection, payload, True, (metrics.tick_duration, opened_at)
        )
        # The state goes first: after a kill between the two, no sensor has acted on a lost choice.
        self._emit([self._remember(), announcement], selection)

        if len(selection.rested):
            names = [self._ids[node] for node in selection.rested[:10]]
            metrics.warn(
                "silent", "Selected nodes stayed silent, and will be tried later", nodes=names
            )
        self._controller.prepare()
        self._check_determined(selection)

    def _close(self) -> None:
        metrics = self._metrics
        self._is_open = False
        field = self._controller.close_tick()
        if field is None:
            self._note_empty_tick()
            return
        self._empty_ticks = 0
        messages = self._messages_for(field)
        self._field_count += 1

        record = Record(
            field.tick, field.estimated_mse, time.perf_counter() - self._last_reading_at
        )
        self.history.append(record)
        self._unjudged.append((field, record))
        self.view = replace(self.view, field=field)
        metrics.fields.inc()
        metrics.samples.set(field.samples)
        metrics.estimated_mse.set(field.estimated_mse)
        self._note_audit(record)
        self._judge()
        if len(field.wild):
            names = [self._ids[node] for node in field.wild[:10]]
            metrics.reject("wild", "the other readings contradict it", len(field.wild), nodes=names)
        self._emit(messages, field)

    def _messages_for(self, field: Field) -> list[Message]:
        messages = [Message(self._topics.summary, outgoing.encode_summary(field, self._ids))]
        if self._field_count % self._settings.field_every == 0:
            payload = outgoing.encode_field(field, self._ids, self._settings.field_format)
            messages.insert(0, Message(self._topics.field, payload))
        messages[0] = messages[0]._replace(timing=(self._metrics.latency, self._last_reading_at))
        return messages

    def _note_empty_tick(self) -> None:
        self._metrics.empty_ticks.inc()
        self._empty_ticks += 1
        if self._empty_ticks >= _EMPTY_TICKS_BEFORE_WARNING and len(self._state.selected):
            self._metrics.warn(
                "empty",
                "No selected node is reporting. Check the devices, that a tick is as long as their "
                "interval, and that the broker's ACL lets this user read their topics",
                empty_ticks=self._empty_ticks,
            )

    def _note_audit(self, record: Record) -> None:
        if (error := self._controller.audit_mse) is not None:
            record.audit_mse = error
            self._metrics.audit_mse.set(error)
            self._last_audited_field = self._field_count
        elif self._field_count - self._last_audited_field == _STALE_FIELDS:
            self._metrics.audit_mse.set(None)

    def _judge(self) -> None:
        """Set the true error. A truth may come before or after its field."""
        for field, record in self._unjudged:
            if (truth := self._truths.pop(field.tick, None)) is not None:
                errors = (field.values - truth)[~np.isnan(truth)]
                if len(errors):
                    record.true_mse = float(errors @ errors / len(errors))
                    self._metrics.true_mse.set(record.true_mse)
                    self._last_true_field = self._field_count
        while len(self._truths) > 2:
            del self._truths[next(iter(self._truths))]
            self._metrics.reject("late", "a truth matched no field")
        if self._field_count - self._last_true_field == _STALE_FIELDS:
            self._metrics.true_mse.set(None)

    def _check_determined(self, selection: Selection) -> None:
        determined = self._controller.determined
        self._metrics.determined.set(determined)
        if determined != self._determined:
            counts = {"online": int(self.view.online.sum()), "selected": len(selection.nodes)}
            if determined:
                log.info("The online nodes determine the field again", **counts)
            else:
                log.warning("The online nodes and the budget cannot determine the field", **counts)
        self._determined = determined

    def _count_nodes(self) -> None:
        view = replace(self.view, online=self._controller.online, silent=self._controller.silent)
        self.view, gauges = view, self._metrics.nodes
        online = int(np.count_nonzero(view.online))
        gauges["online"].set(online)
        gauges["offline"].set(len(self._ids) - online)
        gauges["silent"].set(int(np.count_nonzero(view.silent)))
        gauges["selected"].set(len(view.selection.nodes) if view.selection else 0)

    def _remember(self) -> Message:
        self._state = replace(
            self._state, offline=~self._controller.announced, holds=self._controller.holds
        )
        return Message(self._topics.state, self.codec.encode(self._state))
