"""The engine's half of the daemon: batches drive the controller, and its decisions go out."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol

import numpy as np
import orjson

from gfs_stream.base.arrays import NO_NODES
from gfs_stream.daemon.alarms.detection import Detection
from gfs_stream.daemon.app.forecasts import forecast_messages, outlook_of
from gfs_stream.daemon.core.batch import Batch
from gfs_stream.daemon.core.decisions import (
    Decision,
    EventsFound,
    NodesChanged,
    TickClosed,
    TickOpened,
    TickReviewed,
)
from gfs_stream.daemon.core.events import Event
from gfs_stream.daemon.core.inbox import Inbox
from gfs_stream.daemon.core.machine import Clock
from gfs_stream.daemon.core.metrics import Metrics
from gfs_stream.daemon.core.outbox import Message
from gfs_stream.daemon.core.setup import Setup
from gfs_stream.daemon.ingest.admission import Admission
from gfs_stream.daemon.monitoring.monitor import Monitor
from gfs_stream.daemon.runtime.retirement import Retirement
from gfs_stream.daemon.runtime.runtime import Runtime
from gfs_stream.daemon.runtime.state import State, StateCodec
from gfs_stream.daemon.store import Store
from gfs_stream.devices.wire import outgoing
from gfs_stream.devices.wire.topics import Topics, of_quantity
from gfs_stream.engine.controller import Field
from gfs_stream.engine.status import Outlook

_FAILED_TICKS = 3  # in a row, after which the daemon is unhealthy
_MOST_WRITTEN_AT_ONCE = 1000  # readings in a tick; each write is of the tick's whole row


class Emit(Protocol):
    def __call__(self, *decisions: Decision) -> None: ...


class Engine:
    """Other threads may read `monitor.view` and `failure`, append to `reloads`, and set
    `earlier_members` and a first `store`. `batch` is all that the open tick has brought so far.
    """

    def __init__(
        self,
        runtime: Runtime,
        store: Store | None,
        inbox: Inbox,
        metrics: Metrics,
        emit: Emit,
        unit_of: Callable[[str], str | None],
        clock: Clock,
    ) -> None:
        self._clock = clock
        self.store = store
        self.monitor = Monitor(runtime, metrics, unit_of)
        self.codec = StateCodec(runtime.controller)
        self.earlier_members: list[str] = []
        self.reloads: deque[Setup] = deque(maxlen=1)
        self.batch = Batch()
        self._runtime = runtime
        self._inbox = inbox
        self._metrics = metrics
        self._emit = emit
        self._topics = Topics(runtime.setup.settings.network)
        self._detection = Detection(runtime, unit_of, lambda: (self._tick or 0, self._now))
        self._admission = Admission(metrics)
        self._retirement = Retirement()
        self._tick = store.last_tick if store else None
        self._time = store.last_time if store else None
        self._selected = NO_NODES
        self._has_unasked = False  # whether any node has reported without being selected
        self._fault: str | None = None  # in the open tick
        self._faults: deque[str | None] = deque([None], maxlen=_FAILED_TICKS)
        self._follow_controller()

    @property
    def failure(self) -> str | None:
        faults = self._faults.copy()
        if not all(faults):
            return None
        return f"the engine has failed in each of the last {len(faults)} ticks: {faults[-1]}"

    @property
    def wanted(self) -> int:
        """So many readings are worth waking for."""
        controller = self._runtime.controller
        return controller.awaited or len(controller.ids) * len(self._runtime.quantities) + 1

    def take(self, batch: Batch) -> None:
        """Never raises. Whatever goes wrong with one tick, the next one opens."""
        if batch.opened_at is not None:
            with self._surviving("the end of a tick"):
                first = self._admission.first_readings(self._runtime.nodes)
                self._take_readings(first)
                self._runtime.take_breaks(first)
                self._close()
            self._faults.append(self._fault)
            self._fault = None
            with self._surviving("a change between ticks"):
                self._turn(batch)
            with self._surviving("the start of a tick"):
                self._open(batch, batch.opened_at)
        with self._surviving("a tick's messages"):
            self._hear(batch)

    def resume(self, state: State) -> None:
        with self._surviving("the retained state"):
            self._runtime.resume(state, self._tick)
            self._selected = state.selected
            if self._tick is None or (state.tick or 0) > self._tick:
                self._tick = state.tick
                self._time = state.time
            self.monitor.count_nodes()

    def take_in(self, names: Sequence[str]) -> None:
        """Before the first batch: these are nodes, as if they had been discovered."""
        self._change(Batch(joined=list(names)), None)

    def resume_events(self, active: Sequence[Event]) -> None:
        """Before the first batch: an earlier run has told of these."""
        self._detection.active = {event.subject: event for event in active}
        self.monitor.show_alarms(tuple(active))

    def nodes_message(self) -> Message:
        places = self._runtime.setup.settings.places
        lists = {"nodes": self._runtime.nodes.ids + places} | ({"places": places} if places else {})
        return Message(self._topics.nodes, orjson.dumps(lists))

    def field_messages(self, quantity: int, field: Field, ids: tuple[str, ...]) -> list[Message]:
        topics = of_quantity(self._topics.field, self._runtime.quantities, quantity)
        form = self._runtime.setup.settings.field_format
        payload = outgoing.encode_field(
            field.with_places(), ids, form, self._runtime.controller.takes_turns
        )
        return [Message(topic, payload) for topic in topics]

    def _turn(self, batch: Batch) -> None:
        """From the tick that is over to that of `batch`, before it opens."""
        runtime = self._runtime
        ended = self.batch
        self.batch = Batch(tick=batch.tick, time=batch.time, seconds=batch.seconds, kept=batch.kept)
        heard = self.monitor.ended(ended)
        self._has_unasked |= not heard.issubset(self._selected.tolist())
        self._admission.decide(batch, runtime.nodes, self._inbox.max_nodes)
        if runtime.setup.settings.discover:
            if self._tick is not None and batch.tick != self._tick + 1:
                self._retirement.note_gap()
            kept = {*runtime.setup.ids, *runtime.setup.policy.exclude}
            batch.left += self._retirement.due(runtime, heard, kept)
            self._retirement.note_change(batch.joined, batch.left)
        self.batch.joined = batch.joined
        self.batch.left = batch.left
        runtime.forget_unconfirmed()
        if self.store is not None:
            self.store.turn(self.batch)
        self._change(batch, self.reloads.pop() if self.reloads else None)

    def _open(self, batch: Batch, opened_at: float) -> None:
        controller = self._runtime.controller
        selection = self._runtime.open_tick(batch)
        self._tick = batch.tick
        self._time = batch.time
        self._selected = selection.nodes
        self.monitor.opened(selection, self._now, batch.seconds, self._clock.steady() - opened_at)
        payload = outgoing.encode_selection(selection, controller.ids, self.earlier_members)
        self.earlier_members = []
        timing = self._metrics.tick_duration, opened_at
        # The state goes first: after a kill, no sensor has then acted on a choice that was lost.
        self._emit(
            self._state_message(),
            TickOpened(selection),
            Message(self._topics.selection, payload, timing=timing),
        )
        with self._finding_events() as detection:
            detection.follow_controller()
            detection.hear(self._admission.first_readings(self._runtime.nodes).readings)
        controller.prepare()
        self.monitor.review(self.store.problems if self.store else {})
        self._emit(TickReviewed(self.monitor.view))
        if self._is_complete:  # now, so that the field does not depend on the pace of messages
            self._close()

    def _hear(self, batch: Batch) -> None:
        runtime = self._runtime
        self._admission.screen(batch, runtime.nodes)
        runtime.take_states(batch, self._now)
        self.batch.add_states(batch)
        self.monitor.hear(batch)
        with self._finding_events() as detection:
            for readings in *batch.superseded, batch.readings:
                detection.hear(readings)
        runtime.take_breaks(batch)  # before a reading can complete the field, and again after it
        for part in batch.in_order(lambda: runtime.controller.awaited):
            self._take_readings(part)
            if self._is_complete:
                self._close()
        runtime.take_breaks(batch)
        self.batch.add_breaks(batch)
        # A report on change is not sent again, so a kill before the tick's end must not lose it.
        if self.store is not None and self.batch.count <= _MOST_WRITTEN_AT_ONCE:
            names = (name for readings in batch.readings.values() for name in readings)
            if any(map(runtime.reports_on_change, names)):
                self.store.write()
        if batch.changes or batch.cut_off is not None:
            self.monitor.count_nodes()
            self._emit(self._state_message())

    def _take_readings(self, part: Batch) -> None:
        if part.count:
            receipt = self._runtime.take_readings(part)
            self.batch.add_readings(part)
            self.monitor.reported(self.batch, receipt)

    def _estimate_places(self) -> None:
        """A sensor that has reported another quantity merely lacks this one, and gets no value."""
        fields = self._runtime.controller.fields
        models = self._runtime.controller.models
        estimators = {name: each for name, each in self._places.items() if name in fields}
        unread = [each.unread(fields[name], models[name]) for name, each in estimators.items()]
        for name, estimator in estimators.items():
            fields[name] = estimator.completed(fields[name], np.logical_and.reduce(unread))

    def _close(self) -> None:
        runtime = self._runtime
        controller = runtime.controller
        if not controller.is_open:
            return
        controller.close_tick()
        self._estimate_places()
        if self.store is not None:
            self.store.write()
        fields = {
            quantity: controller.fields[name]
            for quantity, name in enumerate(runtime.quantities)
            if name in controller.fields
        }
        every = runtime.setup.settings.field_every
        published = [each for each in fields if self.monitor.scores[each].count % every == 0]
        messages = []
        for quantity in published:
            messages += self.field_messages(quantity, fields[quantity], controller.ids)
        if 0 in fields:
            summary = outgoing.encode_summary(fields[0], controller.ids)
            messages.append(Message(self._topics.summary, summary))
        read_at = self.batch.last_reading_at
        if messages and read_at:
            messages[0] = messages[0]._replace(timing=(self._metrics.latency, read_at))
        self.monitor.closed(self.batch, fields, self._clock.steady() - read_at if read_at else 0.0)
        if fields:
            self._emit(*messages, TickReviewed(self.monitor.view), TickClosed(fields))
        with self._finding_events() as detection:
            detection.review(self.monitor.view, self.batch.readings)
        for quantity in published:  # last, since it takes longest
            self._show_forecast(quantity, outlook_of(runtime, quantity))

    def _show_forecast(self, quantity: int, outlook: Outlook | None) -> None:
        if outlook or self.monitor.scores[quantity].forecast:
            self.monitor.show_forecast(quantity, outlook)
            self._emit(*forecast_messages(self._runtime, quantity, outlook))

    @contextmanager
    def _finding_events(self) -> Iterator[Detection]:
        with self._surviving("the alarms"):
            yield self._detection
        if events := self._detection.take_news():
            active = tuple(self._detection.active.values())
            self.monitor.show_alarms(active)
            self._emit(EventsFound(tuple(events), active))

    def _change(self, batch: Batch, setup: Setup | None) -> None:
        runtime = self._runtime
        earlier = runtime.controller
        runtime.change(batch.joined, batch.left, batch.seconds, setup)
        if runtime.controller is earlier:
            return
        self.codec = StateCodec(runtime.controller)
        self._follow_controller()
        if (ids := runtime.nodes.ids) == earlier.ids:
            return
        for quantity in range(len(runtime.quantities)):
            self._show_forecast(quantity, None)  # it is in the old nodes' order
        self.monitor.move(earlier.ids)
        messages = [self.nodes_message()]
        # Would a retained field now be misread?
        if ids[: len(earlier.ids)] != earlier.ids or runtime.setup.settings.places:
            for quantity, scores in enumerate(self.monitor.scores):
                if scores.field is not None:
                    messages += self.field_messages(quantity, scores.field, ids)
        self._emit(NodesChanged(runtime.nodes), *messages)

    def _follow_controller(self) -> None:
        self._places = self._runtime.setup.place_estimators(self._runtime.nodes.ids)
        is_external = self._runtime.setup.settings.tick is None
        self._inbox.in_order = is_external and self._runtime.controller.takes_turns

    def _state_message(self) -> Message:
        payload = self.codec.encode(self._tick, self._time, self._selected)
        return Message(self._topics.state, payload)

    @contextmanager
    def _surviving(self, what: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._fault = repr(error)[:200]
            self._metrics.reject("internal_error", f"the engine failed on {what}", exc_info=True)

    @property
    def _is_complete(self) -> bool:
        """Where nobody follows the selection, any node may still report in the tick."""
        controller = self._runtime.controller
        settings = self._runtime.setup.settings
        is_shadow = not settings.commands and self._has_unasked and controller.takes_turns
        if (
            is_shadow
            and settings.tick
            and self.batch.count < len(controller.ids) * len(settings.names)
        ):
            return False
        return controller.complete

    @property
    def _now(self) -> float:
        """A clock that gives its own time may run at any pace."""
        if self._runtime.setup.settings.tick is None and self._time is not None:
            return self._time
        return self._clock.unix()
