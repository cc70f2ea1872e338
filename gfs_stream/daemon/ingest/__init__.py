"""The bounded queue between the event loop and the engine's thread.

What arrives between two ticks is merged into one span, which has room for one state and one
reading per node and quantity. So a flood of messages costs no memory, and a flood of ticks costs a
fixed number of spans: beyond that the oldest tick is skipped, and its availability is kept.
"""

import threading
import time
from collections import deque
from collections.abc import Iterable, Sequence

from gfs_stream.base.arrays import Floats
from gfs_stream.daemon.ingest.newcomers import Door
from gfs_stream.daemon.ingest.positions import Positions
from gfs_stream.daemon.ingest.span import Change, CutOff, Heard, Kind, Nodes, Span
from gfs_stream.daemon.monitoring.metrics import Metrics
from gfs_stream.devices.payloads import Rejected

__all__ = ["Change", "CutOff", "Inbox", "Kind", "Nodes", "Span"]

_QUEUED_NODES = 2_000_000
_TRUTHS = 2
_IDLE_SECONDS = 0.05  # what does not finish a tick may wait this long


class Inbox:
    """`take` and `set_nodes` are for the engine's thread, `close` for any, the rest for the loop.

    `max_nodes` is None without discovery. With `in_order`, nothing may depend on the pace of the
    messages, so their order is kept, and more ticks may wait.
    """

    def __init__(self, ids: Sequence[str], metrics: Metrics, max_nodes: int | None = None) -> None:
        self.nodes, self.max_nodes, self._metrics = Nodes(ids), max_nodes, metrics
        self._positions, self._door = Positions(self.nodes, metrics), Door()
        self._lock = threading.Lock()
        self._wakeup = threading.Condition(self._lock)
        self._ended: deque[Heard] = deque()
        self._span = Heard()
        self._early: dict[tuple[int, str], tuple[int, float]] = {}
        self._wanted: int | None = None
        self._closed = self.in_order = False
        self._messages = 0
        self.tick: int | None = None
        self.opened_at = 0.0

    def set_nodes(self, ids: Sequence[str]) -> None:
        """The list that later spans count their positions in."""
        self.nodes = Nodes(ids)
        self._positions.set_nodes(self.nodes)

    def expects(self, name: str) -> bool:
        """Whether it is a node, or waits to be one."""
        return name in self.nodes.index or name in self._door

    def admit(self, name: str) -> None:
        """For a name that has a valid reading: raises unless it is a node or may become one."""
        if name in self.nodes.index:
            return
        if self.max_nodes is None:
            raise Rejected("unknown_node", f"{name[:100]!r} is not a node of the network")
        if self._door.knock(name, self.max_nodes):
            with self._lock:
                self._span.regulars.add(name)

    def change(self, names: Iterable[str], change: Change) -> None:
        changes = dict.fromkeys(names, change.value)
        with self._lock:
            self._span.change(changes)

    def cut_off(self, nodes: CutOff) -> None:
        with self._lock:
            self._span.cut_off = nodes

    def set_kind(self, name: str, kind: Kind) -> None:
        with self._lock:
            self._span.kinds[name] = kind

    def set_battery(self, name: str, percent: float) -> None:
        with self._lock:
            self._span.batteries[name] = percent

    def add_readings(self, readings: dict[str, float], tick: int | None, quantity: int = 0) -> None:
        """Readings of a tick still to come are held, since the clock is another publisher."""
        if tick is not None and (self.tick is None or tick > self.tick):
            self._hold(readings, tick, quantity)
        elif self.tick is None:
            strangers = {name: value for name, value in readings.items() if name in self._door}
            if early := len(readings) - len(strangers):
                self._metrics.reject("early", "a reading came before the first tick", early)
            self._add(strangers, quantity)
        elif tick is not None and tick < self.tick:
            detail = f"a reading of tick {tick} came in tick {self.tick}"
            self._metrics.reject("late", detail, len(readings))
        else:
            self._add(readings, quantity)

    def add_truth(self, truth: Floats, tick: int) -> None:
        with self._lock:
            self._span.truths[tick] = truth
            self._trim_truths(self._span)

    def open(self, tick: int, seconds: float | None = None, now: float | None = None) -> None:
        """End the open tick and open this one."""
        self.opened_at = time.perf_counter()
        capacity = _QUEUED_NODES // max(len(self.nodes.ids) + 2 * (self.max_nodes or 0), 1)
        with self._lock:
            self._span.next_tick, self._span.opened_at = tick, self.opened_at
            self._span.seconds, self._span.time = seconds, now
            self._ended.append(self._span)
            self._span = Heard()
            if len(self._ended) > min(5000 if self.in_order else 256, max(4, capacity)):
                self._skip_oldest_tick()
            self._metrics.backlog.set(len(self._ended))
            self._wakeup.notify()
        restarted = self.tick is not None and tick < self.tick
        self.tick = tick
        self._door.next_tick()
        early, self._early = self._early, {}
        due: dict[int, dict[str, float]] = {}
        for (quantity, name), (when, value) in early.items():
            if when == tick:
                due.setdefault(quantity, {})[name] = value
            elif when == tick + 1 and not restarted:
                self._early[quantity, name] = when, value
        for quantity, readings in due.items():
            self._add(readings, quantity)
        if never := len(early) - sum(map(len, due.values())) - len(self._early):
            self._metrics.reject("early", "a reading was for a tick that did not come next", never)

    def take(self, wanted: int) -> Span | None:
        """The next span: at once if it ends a tick or holds `wanted` readings. None once closed."""
        with self._lock:
            self._wanted = wanted
            if not (self._ended or self._closed or self._span.count >= max(wanted, 1)):
                self._wakeup.wait(_IDLE_SECONDS)
            self._wanted = None
            if self._closed:
                return None
            if self._ended:
                self._metrics.backlog.set(len(self._ended) - 1)
                heard = self._ended.popleft()
            else:
                heard, self._span = self._span, Heard()
        return self._positions.span_of(heard, self.max_nodes)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._wakeup.notify()

    def _add(self, readings: dict[str, float], quantity: int) -> None:
        with self._lock:
            span = self._span
            kept = span.readings.setdefault(quantity, {})
            expected = len(kept) + len(readings)
            if self.in_order:
                self._messages += 1
                news = (name for name in readings if name not in kept)
                span.order.setdefault(quantity, {}).update(dict.fromkeys(news, self._messages))
            kept.update(readings)
            span.last_reading_at = time.perf_counter()
            repeats = expected - len(kept)
            if self._wanted is not None and span.count >= self._wanted:
                self._wakeup.notify()
        if repeats:
            self._metrics.reject("duplicate", "a node reported twice in a tick", repeats)

    def _hold(self, readings: dict[str, float], tick: int, quantity: int) -> None:
        expected = len(self._early) + len(readings)
        self._early.update(((quantity, name), (tick, value)) for name, value in readings.items())
        if replaced := expected - len(self._early):
            self._metrics.reject("early", f"tick {tick} has not been opened", replaced)

    def _skip_oldest_tick(self) -> None:
        kept, skipped = self._ended.popleft(), self._ended.popleft()
        for states in skipped.changes, skipped.kinds, skipped.batteries:
            for name in [name for name in states if name not in self.nodes.index]:
                del states[name]  # a stranger goes with its reading
        kept.follow_with(skipped)
        kept.truths |= skipped.truths
        self._trim_truths(kept)
        kept.next_tick, kept.opened_at = skipped.next_tick, skipped.opened_at
        kept.seconds, kept.time = skipped.seconds, skipped.time
        self._ended.appendleft(kept)
        self._metrics.skipped_ticks.inc()
        self._metrics.warn("behind", "Ticks come faster than the engine runs, so some are skipped")
        if skipped.count:
            self._metrics.reject("shed", "its tick was skipped", skipped.count)

    def _trim_truths(self, span: Heard) -> None:
        while len(span.truths) > _TRUTHS:
            del span.truths[next(iter(span.truths))]
            self._metrics.reject("shed", "truths came faster than fields")
