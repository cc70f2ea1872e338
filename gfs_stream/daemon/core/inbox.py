"""The bounded queue between the event loop and the engine's thread.

What arrives in a tick is merged into one batch, which has room for one state and one reading per
node and quantity. So a flood of messages costs no memory, and a flood of ticks costs a fixed number
of batches: beyond that the oldest tick is skipped, and its availability is kept.
"""

import threading
from collections import deque
from collections.abc import Callable, Container, Iterable, Sequence

from gfs_stream.base.arrays import Floats
from gfs_stream.daemon.core.batch import Batch, Change, CutOff, Kind, Nodes
from gfs_stream.daemon.core.machine import Clock
from gfs_stream.daemon.core.metrics import Metrics
from gfs_stream.daemon.core.waiting_list import WaitingList
from gfs_stream.devices.wire.payloads import Rejected
from gfs_stream.engine.nodes.states import Cause

_QUEUED_NODES = 2_000_000
_TRUTHS = 2
_EMPTY = Batch()
_BEFORE_ANY_TICK = -(2**63)
_IDLE_SECONDS = 0.05  # what does not finish a tick may wait this long


class Inbox:
    """`wait` and `take` are for the engine's thread, and the rest for the side of the messages.

    `nodes` is that side's only list of nodes: the one that the engine's last decision counts in.
    `max_nodes` is None without discovery. With `in_order`, nothing may depend on the pace of the
    messages, so their order is kept, and more ticks may wait.

    A node that `reports_on_change` does not send its value again, and that value holds until its
    next report. So a reading of it that has missed its own tick counts in the next. Wherever one
    may have been lost, `break_chain` must be called. It does nothing unless `has_thresholds`.
    """

    def __init__(
        self,
        ids: Sequence[str],
        metrics: Metrics,
        clock: Clock,
        quantities: Sequence[str],
        reports_on_change: Callable[[str], bool],
    ) -> None:
        self._clock = clock
        self.nodes = Nodes(ids)
        self.max_nodes: int | None = None
        self.places: Container[str] = ()
        self.in_order = False
        self.has_thresholds = False
        self.sleep_disconnects = False
        self.tick: int | None = None
        self.opened_at = 0.0
        self._metrics = metrics
        self._quantities = quantities
        self._reports_on_change = reports_on_change
        self._stamps: list[dict[str, int]] = [{} for _ in self._quantities]  # each node's latest
        self._waiting_list = WaitingList()
        self._lock = threading.Lock()
        self._wakeup = threading.Condition(self._lock)
        self._batches = deque([Batch()])  # the last is being filled
        self._early: dict[tuple[int, str], tuple[int, float]] = {}
        self._early_breaks: dict[tuple[int, str], Cause] = {}  # since the readings that are held
        self._is_between_ticks = True
        self._is_backlog_recent = False
        self._kept: list[str] = []
        self._wanted: int | None = None
        self._closed = False
        self._messages = 0

    @property
    def newcomers(self) -> list[str]:
        """The names that have been heard, and are not nodes yet."""
        return [name for name in self._waiting_list.names if name not in self.nodes.index]

    def expects(self, name: str) -> bool:
        """Whether it is a node, or a candidate."""
        return name in self.nodes.index or name in self._waiting_list

    def admit(self, name: str) -> None:
        """For a name that has a valid reading: raises unless it is a node or may become one."""
        if name in self.nodes.index:
            return
        if name in self.places:
            raise Rejected("unknown_node", f"{name!r} is a place, which has no sensor")
        if self.max_nodes is None:
            raise Rejected("unknown_node", f"{name[:100]!r} is not a node of the network")
        if self._waiting_list.add(name, self.max_nodes):
            with self._lock:
                self._batches[-1].regulars.add(name)

    def change(self, names: Iterable[str], change: Change) -> None:
        changes = dict.fromkeys(names, change.value)
        with self._lock:
            self._batches[-1].add_changes(changes)
        if change is Change.GONE or (change is Change.OFFLINE and not self.sleep_disconnects):
            self.break_chain(changes, Cause.OFFLINE)  # it may be back before the engine looks

    def break_chain(self, names: Iterable[str], cause: Cause, quantity: int | None = None) -> None:
        """A report of these nodes may have been lost, in one quantity or in all."""
        if not self.has_thresholds:
            return
        causes = dict.fromkeys(filter(self.expects, names), cause)
        for place, name in enumerate(self._quantities) if causes else ():
            if quantity in (None, place):
                held = ((place, node) for node in causes if (place, node) in self._early)
                self._early_breaks |= dict.fromkeys(held, cause)
                with self._lock:
                    self._batches[-1].add_breaks(Batch(breaks={name: causes}))

    def keep_chain(self, names: Iterable[str]) -> None:
        """These nodes have lost no report in the ticks that the next one skips."""
        self._kept = list(names)

    def expect_backlog(self, is_recent: bool) -> None:
        """What comes before the next tick may be old. Unless recent, only what lasts counts."""
        self._is_between_ticks = True
        self._is_backlog_recent = is_recent

    def cut_off(self, nodes: CutOff) -> None:
        with self._lock:
            self._batches[-1].cut_off = nodes

    def set_kind(self, name: str, kind: Kind) -> None:
        with self._lock:
            self._batches[-1].kinds[name] = kind

    def set_battery(self, name: str, percent: float) -> None:
        with self._lock:
            self._batches[-1].batteries[name] = percent

    def add_readings(self, readings: dict[str, float], tick: int | None, quantity: int = 0) -> None:
        """Readings of a tick still to come are held, since the clock is another publisher."""
        if tick is not None and (self.tick is None or tick > self.tick):
            self._hold(readings, tick, quantity)
        elif self.tick is None or self._is_between_ticks:
            candidates = {name: x for name, x in readings.items() if name in self._waiting_list}
            lasting = {
                name: x
                for name, x in readings.items()
                if name not in candidates
                and (self._is_backlog_recent or self._reports_on_change(name))
            }
            if early := len(readings) - len(candidates) - len(lasting):
                self._metrics.reject("early", "a reading came before the first tick", early)
            self._hold(lasting, _BEFORE_ANY_TICK, quantity)
            self._add(candidates, quantity)
        elif tick is not None and tick < self.tick:
            stamps = self._stamps[quantity]
            lasting = {
                name: x
                for name, x in readings.items()
                if self._reports_on_change(name) and tick >= stamps.get(name, tick)
            }
            if late := len(readings) - len(lasting):
                detail = f"a reading of tick {tick} came in tick {self.tick}"
                self._metrics.reject("late", detail, late)
            if lasting:
                self._add(lasting, quantity, tick)
        else:
            self._add(readings, quantity, self.tick)

    def add_truth(self, truth: Floats, tick: int) -> None:
        with self._lock:
            self._add_truths(self._batches[-1], {tick: truth})

    def open(self, tick: int, seconds: float | None = None, now: float | None = None) -> None:
        """End the open tick and open this one."""
        self.opened_at = self._clock.steady()
        capacity = _QUEUED_NODES // max(len(self.nodes.ids) + 2 * (self.max_nodes or 0), 1)
        with self._lock:
            if self._batches[-1] == _EMPTY:
                self._batches.pop()
            self._batches.append(
                Batch(
                    tick=tick, time=now, seconds=seconds, opened_at=self.opened_at, kept=self._kept
                )
            )
            if self._backlog > min(5000 if self.in_order else 256, max(4, capacity)):
                self._skip_oldest_tick()
            self._metrics.backlog.set(self._backlog)
            self._wakeup.notify()
        restarted = self.tick is not None and tick < self.tick
        if restarted:
            self._stamps = [{} for _ in self._quantities]
        self.tick = tick
        self._kept = []
        self._is_between_ticks = False
        self._waiting_list.next_tick()
        self._release_early(tick, restarted)

    def wait(self, wanted: int) -> bool:
        """Returns at once if a tick waits or `wanted` readings do. False once it is closed."""
        with self._lock:
            self._wanted = wanted
            if not (self._backlog or self._closed or self._batches[0].count >= max(wanted, 1)):
                self._wakeup.wait(_IDLE_SECONDS)
            self._wanted = None
            return not self._closed

    def take(self) -> Batch | None:
        """The next batch, or None if nothing has come."""
        with self._lock:
            if len(self._batches) == 1 and self._batches[0] == _EMPTY:
                return None
            batch = self._batches.popleft()
            if not self._batches:
                self._batches.append(Batch())
            self._metrics.backlog.set(self._backlog)
            return batch

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._wakeup.notify()

    @property
    def _backlog(self) -> int:
        """The ticks that the engine has yet to open."""
        return len(self._batches) - (self._batches[0].opened_at is None)

    def _add(self, readings: dict[str, float], place: int, tick: int | None = None) -> None:
        quantity = self._quantities[place]
        if tick is not None:
            stamps = self._stamps[place]
            stamps.update(dict.fromkeys(readings, tick))
            if len(stamps) > 2 * (len(self.nodes.ids) + (self.max_nodes or 0)):
                self._stamps[place] = {n: at for n, at in stamps.items() if n in self.nodes.index}
        with self._lock:
            batch = self._batches[-1]
            kept = batch.readings.setdefault(quantity, {})
            expected = len(kept) + len(readings)
            if self.in_order:
                self._messages += 1
                for name in readings:
                    batch.order.setdefault((quantity, name), self._messages)
            if not kept.keys().isdisjoint(readings):
                batch.supersede(quantity, readings)
            kept.update(readings)
            batch.mend(quantity, readings)
            batch.last_reading_at = self._clock.steady()
            repeats = expected - len(kept)
            if self._wanted is not None and batch.count >= self._wanted:
                self._wakeup.notify()
        if repeats:
            self._metrics.reject("duplicate", "a node reported twice in a tick", repeats)

    def _hold(self, readings: dict[str, float], tick: int, quantity: int) -> None:
        expected = len(self._early) + len(readings)
        for name in readings if self._early_breaks else ():
            self._early_breaks.pop((quantity, name), None)
        self._early.update(((quantity, name), (tick, value)) for name, value in readings.items())
        if replaced := expected - len(self._early):
            self._metrics.reject("early", f"tick {tick} has not been opened", replaced)

    def _release_early(self, tick: int, restarted: bool) -> None:
        early = self._early
        self._early = {}
        due: dict[int, dict[str, float]] = {}
        for (quantity, name), (when, value) in early.items():
            if when in (tick, _BEFORE_ANY_TICK) or (when < tick and self._reports_on_change(name)):
                due.setdefault(quantity, {})[name] = value
            elif when == tick + 1 and not restarted:
                self._early[quantity, name] = when, value
            else:
                self.break_chain([name], Cause.UNUSED, quantity)
        for quantity, readings in due.items():
            self._add(readings, quantity, tick)
        breaks = self._early_breaks
        self._early_breaks = {}
        for (quantity, name), cause in breaks.items():
            self.break_chain([name], cause, quantity)
        if never := len(early) - sum(map(len, due.values())) - len(self._early):
            self._metrics.reject("early", "a reading was for a tick that did not come next", never)

    def _skip_oldest_tick(self) -> None:
        kept = self._batches.popleft() if self._batches[0].opened_at is None else Batch()
        skipped = self._batches.popleft()
        if skipped.count:
            self._metrics.reject("shed", "its tick was skipped", skipped.count)
        skipped.split_off(self.nodes.index)  # a candidate's states go with its reading
        kept.add_states(skipped)
        kept.add_breaks(skipped)
        self._add_truths(kept, skipped.truths)
        self._batches.appendleft(kept)
        self._metrics.skipped_ticks.inc()
        self._metrics.warn("behind", "Ticks come faster than the engine runs, so some are skipped")

    def _add_truths(self, batch: Batch, truths: dict[int, Floats]) -> None:
        batch.truths |= truths
        while len(batch.truths) > _TRUTHS:
            del batch.truths[next(iter(batch.truths))]
            self._metrics.reject("shed", "truths came faster than fields")
