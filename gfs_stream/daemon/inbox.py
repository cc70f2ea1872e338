"""The bounded queue between the event loop and the engine's thread.

What arrives between two ticks is merged into one `Span`, which has room for one state and one
reading per node. So a flood of messages costs no memory, and a flood of ticks costs a fixed
number of spans: beyond that the oldest tick is skipped, and its availability is kept.
"""

import threading
import time
from collections import deque
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from gfs_stream.base.arrays import Floats, Mask
from gfs_stream.daemon.monitoring.metrics import Metrics
from gfs_stream.daemon.state import State

_QUEUED_NODES = 2_000_000
_TRUTHS = 2
_IDLE_SECONDS = 0.05  # what does not finish a tick may wait this long


class Change(IntEnum):
    """Bits: a node's last word in a span, and whether any of its words was `online`."""

    NONE = 0
    OFFLINE = 1
    GONE = 2
    ONLINE = WAS_ONLINE = 4


@dataclass
class Span:
    """Events of the open tick, and then perhaps the tick that ends it. Times are monotonic."""

    resumed: State | None = None
    changes: NDArray[np.int8] | None = None
    cut_off: Mask | None = None
    readings: dict[int, float] = field(default_factory=dict)
    last_reading_at: float = 0.0
    truths: dict[int, Floats] = field(default_factory=dict)
    next_tick: int | None = None
    opened_at: float = 0.0


class Inbox:
    """`take` and `close` are for any thread; the rest is for the event loop."""

    def __init__(self, node_count: int, metrics: Metrics) -> None:
        self._node_count, self._metrics = node_count, metrics
        self._capacity = min(256, max(4, _QUEUED_NODES // node_count))
        self._lock = threading.Lock()
        self._wakeup = threading.Condition(self._lock)
        self._ended: deque[Span] = deque()
        self._span = Span()
        self._early: dict[int, tuple[int, float]] = {}
        self._wanted = node_count + 1
        self._closed = False
        self.tick: int | None = None

    def resume(self, state: State) -> None:
        with self._lock:
            self._span.resumed = state

    def change(self, nodes: int | list[int], change: Change) -> None:
        with self._lock:
            if self._span.changes is None:
                self._span.changes = np.zeros(self._node_count, np.int8)
            changes = self._span.changes
            changes[nodes] = changes[nodes] & Change.WAS_ONLINE.value | change.value

    def cut_off(self, nodes: Mask) -> None:
        with self._lock:
            self._span.cut_off = nodes

    def add_readings(self, readings: dict[int, float], tick: int | None) -> None:
        """Readings of a tick still to come are held, since the clock is another publisher."""
        if tick is not None and (self.tick is None or tick > self.tick):
            self._hold(readings, tick)
        elif self.tick is None:
            self._metrics.reject("early", "a reading came before the first tick", len(readings))
        elif tick is not None and tick < self.tick:
            detail = f"a reading of tick {tick} came in tick {self.tick}"
            self._metrics.reject("late", detail, len(readings))
        else:
            with self._lock:
                span = self._span
                expected = len(span.readings) + len(readings)
                span.readings.update(readings)
                span.last_reading_at = time.perf_counter()
                repeats = expected - len(span.readings)
                if len(span.readings) >= self._wanted:
                    self._wakeup.notify()
            if repeats:
                self._metrics.reject("duplicate", "a node reported twice in a tick", repeats)

    def add_truth(self, truth: Floats, tick: int) -> None:
        with self._lock:
            self._span.truths[tick] = truth
            self._trim_truths(self._span)

    def open(self, tick: int) -> None:
        """End the open tick and open this one."""
        with self._lock:
            self._span.next_tick, self._span.opened_at = tick, time.perf_counter()
            self._ended.append(self._span)
            self._span = Span()
            if len(self._ended) > self._capacity:
                self._skip_oldest_tick()
            self._metrics.backlog.set(len(self._ended))
            self._wakeup.notify()
        restarted = self.tick is not None and tick < self.tick
        self.tick = tick
        early, self._early = self._early, {}
        if due := {node: value for node, (when, value) in early.items() if when == tick}:
            self.add_readings(due, tick)
        if not restarted:
            self._early = {node: held for node, held in early.items() if held[0] == tick + 1}
        if never := len(early) - len(due) - len(self._early):
            self._metrics.reject("early", "a reading was for a tick that did not come next", never)

    def take(self, wanted: int) -> Span | None:
        """The next span: at once if it ends a tick or holds `wanted` readings. None once closed."""
        with self._lock:
            self._wanted = wanted
            if not (self._ended or self._closed or len(self._span.readings) >= wanted):
                self._wakeup.wait(_IDLE_SECONDS)
            self._wanted = self._node_count + 1
            if self._closed:
                return None
            if self._ended:
                self._metrics.backlog.set(len(self._ended) - 1)
                return self._ended.popleft()
            span, self._span = self._span, Span()
            return span

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._wakeup.notify()

    def _hold(self, readings: dict[int, float], tick: int) -> None:
        if replaced := len(self._early.keys() & readings.keys()):
            self._metrics.reject("early", f"tick {tick} has not been opened", replaced)
        self._early.update((node, (tick, value)) for node, value in readings.items())

    def _skip_oldest_tick(self) -> None:
        kept, skipped = self._ended.popleft(), self._ended.popleft()
        if kept.changes is None:
            kept.changes = skipped.changes
        elif skipped.changes is not None:
            np.copyto(
                kept.changes,
                kept.changes & Change.WAS_ONLINE.value | skipped.changes,
                where=skipped.changes != Change.NONE,
            )
        if skipped.cut_off is not None:
            kept.cut_off = skipped.cut_off
        kept.truths |= skipped.truths
        self._trim_truths(kept)
        kept.next_tick, kept.opened_at = skipped.next_tick, skipped.opened_at
        self._ended.appendleft(kept)
        self._metrics.skipped_ticks.inc()
        self._metrics.warn("behind", "Ticks come faster than the engine runs, so some are skipped")
        if skipped.readings:
            self._metrics.reject("shed", "its tick was skipped", len(skipped.readings))

    def _trim_truths(self, span: Span) -> None:
        while len(span.truths) > _TRUTHS:
            del span.truths[next(iter(span.truths))]
            self._metrics.reject("shed", "truths came faster than fields")
