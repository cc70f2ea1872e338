"""The engine's thread: spans from the inbox drive the controller, and its decisions go out."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

import numpy as np
import orjson

from gfs_stream.daemon.ingest import Inbox, Span
from gfs_stream.daemon.monitoring.metrics import Metrics
from gfs_stream.daemon.monitoring.watch import Watch
from gfs_stream.daemon.runtime.lineup import Lineup
from gfs_stream.daemon.runtime.pacing import as_they_came
from gfs_stream.daemon.runtime.retirement import Retirement
from gfs_stream.daemon.setup import Setup
from gfs_stream.daemon.state import State, StateCodec
from gfs_stream.daemon.store import Store
from gfs_stream.daemon.transport.outbox import Message
from gfs_stream.devices import outgoing
from gfs_stream.devices.topics import Topics
from gfs_stream.engine.controller import Field, Selection

Decision: TypeAlias = Selection | tuple[str, ...] | dict[int, Field] | None
Emit: TypeAlias = Callable[[list[Message], Decision], None]


class Station:
    """Other threads may read `watch.view`, append to `reloads`, and set `earlier_members`
    and a first `store`.
    """

    def __init__(
        self, lineup: Lineup, store: Store | None, inbox: Inbox, metrics: Metrics, emit: Emit
    ) -> None:
        self._lineup, self.store, self._inbox = lineup, store, inbox
        self._metrics, self._emit = metrics, emit
        self._topics = Topics(lineup.setup.settings.network)
        self.watch, self._retirement = Watch(lineup, metrics), Retirement()
        self.earlier_members: list[str] = []
        self.reloads: deque[Setup] = deque(maxlen=1)
        self.codec = StateCodec(lineup.controller)
        self._tick = store.last_tick if store else None
        self._time = store.last_time if store else None
        self._selected = np.empty(0, np.intp)
        self._last_reading_at = 0.0
        self._set_order()

    def run(self, state: State | None) -> None:
        """From a retained `state`, until the inbox is closed."""
        if state is not None:
            with self._surviving("the retained state"):
                self.resume(state)
        while span := self._inbox.take(self._wanted):
            with self._surviving("a tick"):
                self.take(span)
        if self.store is not None:
            self.store.close()

    def take_in(self, names: Sequence[str]) -> None:
        """Before `run`: these are nodes, as if they had been discovered."""
        self._rebuild(names, (), None, None)

    def nodes_message(self) -> Message:
        return Message(self._topics.nodes, orjson.dumps({"nodes": self._lineup.controller.ids}))

    def field_messages(self, quantity: int, field: Field, ids: tuple[str, ...]) -> list[Message]:
        """The plain topic stands for the first quantity."""
        names, form = self._lineup.quantities, self._lineup.setup.settings.field_format
        topics = [self._topics.field_of(names[quantity])] if len(names) > 1 else []
        payload = outgoing.encode_field(field, ids, form)
        return [Message(topic, payload) for topic in [self._topics.field][quantity:] + topics]

    @contextmanager
    def _surviving(self, what: str) -> Iterator[None]:
        try:
            yield
        except Exception:
            self._metrics.reject("internal_error", f"the engine failed on {what}", exc_info=True)

    @property
    def _wanted(self) -> int:
        controller = self._lineup.controller
        return controller.awaited or len(controller.ids) * len(self._lineup.quantities) + 1

    @property
    def _now(self) -> float:
        """A clock that gives its own time may run at any pace."""
        is_given = self._lineup.setup.settings.tick is None and self._time is not None
        return self._time if self._time is not None and is_given else time.time()

    def take(self, span: Span) -> None:
        lineup = self._lineup
        try:
            changed = lineup.take_states(span, self._now)
            for part in as_they_came(span, lineup.controller):
                self._hear(part)
                if lineup.controller.complete:
                    self._close()
            if span.next_tick is not None:
                self._close()
        finally:
            if span.next_tick is not None:
                self._turn(span, span.next_tick)
        if changed and span.next_tick is None:
            self.watch.count_nodes()
            self._emit([self._remember()], None)

    def resume(self, state: State) -> None:
        self._lineup.resume(state, self._tick)
        self._selected = state.selected
        if self._tick is None or (state.tick or 0) > self._tick:
            self._tick, self._time = state.tick, state.time
        self.watch.count_nodes()

    def _hear(self, span: Span) -> None:
        if span.readings:
            self._take_readings(span)
        self.watch.hear(span)
        if self.store is not None:
            self.store.hear(span)

    def _take_readings(self, span: Span) -> None:
        receipt = self._lineup.take_readings(span)
        self._last_reading_at = span.last_reading_at
        if receipt.duplicate:
            self._metrics.reject("duplicate", "a node reported twice in a tick", receipt.duplicate)
        # Where the field is remembered, a late reading still counts for the next.
        if receipt.late and not self._lineup.controller.takes_turns:
            self._metrics.reject("late", "a reading came after its field", receipt.late)

    def _close(self) -> None:
        controller, settings = self._lineup.controller, self._lineup.setup.settings
        if not controller.is_open:
            return
        controller.close_tick()
        if self.store is not None:
            self.store.write()
        fields = {
            quantity: controller.fields[name]
            for quantity, name in enumerate(self._lineup.quantities)
            if name in controller.fields
        }
        messages = []
        for quantity, field in fields.items():
            if self.watch.scores[quantity].count % settings.field_every == 0:
                messages += self.field_messages(quantity, field, controller.ids)
        if 0 in fields:
            summary = outgoing.encode_summary(fields[0], controller.ids)
            messages.append(Message(self._topics.summary, summary))
        has_read = bool(self.watch.readings)
        if messages and has_read:
            timing = self._metrics.latency, self._last_reading_at
            messages[0] = messages[0]._replace(timing=timing)
        self.watch.closed(fields, (time.perf_counter() - self._last_reading_at) * has_read)
        if fields:
            self._emit(messages, fields)

    def _turn(self, span: Span, tick: int) -> None:
        """From one tick to the next. Whatever goes wrong between them, the next one opens."""
        settings = self._lineup.setup.settings
        now = span.time if settings.tick is None else time.time()
        with self._surviving("a change between ticks"):
            self._change(span, tick, now)
        self._open(tick, now, settings.tick or span.seconds, span.opened_at)

    def _change(self, span: Span, tick: int, now: float | None) -> None:
        lineup, left = self._lineup, span.displaced
        heard = self.watch.ended()
        if lineup.setup.settings.discover:
            if self._tick is not None and tick != self._tick + 1:
                self._retirement.note_gap()
            kept = {*lineup.setup.ids, *lineup.setup.policy.exclude}
            left = left + self._retirement.due(lineup.controller, heard, kept)
            self._retirement.note_change(span.joined, left)
        setup = self.reloads.pop() if self.reloads else None
        if self.store is not None:
            self.store.turn(tick, now, span.seconds, span.joined, left)
        self._rebuild(span.joined, left, span.seconds, setup)

    def _rebuild(
        self, joined: Sequence[str], left: Sequence[str], seconds: float | None, setup: Setup | None
    ) -> None:
        earlier = self._lineup.controller
        self._lineup.change(joined, left, seconds, setup)
        if (controller := self._lineup.controller) is earlier:
            return
        self.codec = StateCodec(controller)
        self._set_order()
        if (ids := controller.ids) == earlier.ids:
            return
        self._inbox.set_nodes(ids)
        self.watch.move(earlier.ids)
        messages = [self.nodes_message()]
        if ids[: len(earlier.ids)] != earlier.ids:  # a retained field would now be misread
            for quantity, scores in enumerate(self.watch.scores):
                if scores.field is not None:
                    messages += self.field_messages(quantity, scores.field, ids)
        self._emit(messages, ids)

    def _open(self, tick: int, now: float | None, seconds: float | None, opened_at: float) -> None:
        controller = self._lineup.controller
        selection = controller.open_tick(tick)
        self._tick, self._time, self._selected = tick, now, selection.nodes
        self.watch.opened(selection, self._now, seconds)
        payload = outgoing.encode_selection(selection, controller.ids, self.earlier_members)
        self.earlier_members = []
        timing = self._metrics.tick_duration, opened_at
        announcement = Message(self._topics.selection, payload, True, timing)
        # The state goes first: after a kill between the two, no sensor has acted on a lost choice.
        self._emit([self._remember(), announcement], selection)
        controller.prepare()
        self.watch.review(self.store.problems if self.store else {})
        if controller.complete:  # now, so that the field does not depend on the pace of messages
            self._close()

    def _set_order(self) -> None:
        is_external = self._lineup.setup.settings.tick is None
        self._inbox.in_order = is_external and self._lineup.controller.takes_turns

    def _remember(self) -> Message:
        controller = self._lineup.controller
        state = State(
            self._tick,
            self._selected,
            ~controller.announced,
            controller.holds,
            self._time,
            controller.turns() if controller.takes_turns else None,
        )
        return Message(self._topics.state, self.codec.encode(state))
