"""When one recipient is told of events: soon, together, and seldom of a sensor that flaps.

An end is what is held back, never a beginning, so nobody is reassured while an alarm is on. If the
event begins again meanwhile, neither is told.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from gfs_stream.base.notes import counted
from gfs_stream.daemon.core.events import Event
from gfs_stream.daemon.core.machine import Clock, Timer

# All in seconds.
_GATHERING = 3.0  # for the events that have the same cause
_MEMORY = 6 * 3600  # of earlier beginnings and notifications
_HOLDS = (0, 0, 1800, 3600, 4 * 3600)  # of an end, by how often its event has begun of late
_GAPS = (0, 0, 60, 900, 3600)  # after a notification, by how many of its kind were sent of late
_LONGEST_ALARM_GAP = 60
_RETRIES = (5, 15, 60, 120)  # the last is repeated
_PATIENCE = 3600  # with a failing recipient
_MOST_LINES = 20


class Send(Protocol):
    """Returns at once, and later calls `done` with whether the recipient took it."""

    def __call__(self, title: str, body: str, done: Callable[[bool], None], /) -> None: ...


@dataclass(eq=False)
class _Waiting:
    event: Event
    held_until: float
    failed_at: float | None = None


class Notifier:
    """`on_outcome` is called with `sent`, `failed` or `dropped` after each attempt."""

    def __init__(
        self, network: str, send: Send, clock: Clock, on_outcome: Callable[[str], None]
    ) -> None:
        self._network = network
        self._send = send
        self._clock = clock
        self._on_outcome = on_outcome
        self._waiting: list[_Waiting] = []
        self._sending: list[_Waiting] = []
        # When each subject has begun, and when each kind of beginning or end was told.
        self._times: dict[Hashable, deque[float]] = defaultdict(partial(deque, maxlen=len(_GAPS)))
        self._failures = 0
        self._retry_at = float("-inf")
        self._timer: Timer | None = None

    @property
    def unsent(self) -> list[Event]:
        return [each.event for each in self._sending + self._waiting]

    def add(self, events: Iterable[Event]) -> None:
        now = self._clock.steady()
        ends = {each.event.subject: each for each in self._waiting if not each.event.active}
        withdrawn = set()
        for event in events:
            if not event.active:
                hold = _step(_HOLDS, len(self._times.get(event.subject, ())))
                ends[event.subject] = _Waiting(event, now + hold)
                self._waiting.append(ends[event.subject])
                continue
            self._recent(event.subject).append(now)
            if event.subject in ends:
                withdrawn.add(ends.pop(event.subject))
            else:
                self._waiting.append(_Waiting(event, now))
        self._waiting = [each for each in self._waiting if each not in withdrawn]
        self._plan()

    def stop(self) -> None:
        self._waiting = []
        self._sending = []
        self._plan()

    def _plan(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        if self._waiting and not self._sending:
            due = max(min(map(self._due, self._waiting)), self._retry_at)
            self._timer = self._clock.call_later(max(due - self._clock.steady(), 0), self._attempt)

    def _due(self, waiting: _Waiting) -> float:
        event = waiting.event
        told = self._recent((event.kind, event.active))
        gap = _step(_GAPS, len(told))
        if event.active and event.limit is not None:
            gap = min(gap, _LONGEST_ALARM_GAP)
        return max(waiting.held_until + _GATHERING, told[-1] + gap if told else 0)

    def _attempt(self) -> None:
        now = self._clock.steady()
        self._sending = [each for each in self._waiting if each.held_until <= now]
        self._waiting = [each for each in self._waiting if each.held_until > now]
        events = [each.event for each in self._sending]
        self._send(f"gfs-stream {self._network}: {_title(events)}", _body(events), self._finish)

    def _finish(self, is_sent: bool) -> None:
        now = self._clock.steady()
        tried = self._sending
        self._sending = []
        if is_sent:
            self._failures = 0
            for kind in {(each.event.kind, each.event.active) for each in tried}:
                self._recent(kind).append(now)
            for key in [key for key in self._times if not self._recent(key)]:
                del self._times[key]
            outcome = "sent"
        else:
            self._retry_at = now + _step(_RETRIES, self._failures)
            self._failures += 1
            for each in tried:
                each.failed_at = now if each.failed_at is None else each.failed_at
            kept = [each for each in tried if now - (each.failed_at or 0) < _PATIENCE]
            self._waiting = kept + self._waiting
            outcome = "failed" if len(kept) == len(tried) else "dropped"
        self._plan()
        self._on_outcome(outcome)

    def _recent(self, key: Hashable) -> deque[float]:
        times = self._times[key]
        while times and times[0] < self._clock.steady() - _MEMORY:
            times.popleft()
        return times


def _step(steps: Sequence[int], count: int) -> int:
    return steps[min(count, len(steps) - 1)]


def _title(events: Sequence[Event]) -> str:
    nodes: dict[str, list[str]] = {}
    for event in events:
        news = _NEWS[event.kind]
        nodes.setdefault(news if event.active else f"no longer {news}", []).append(event.node)
    return "; ".join(
        f"{some[0] if len(set(some)) == 1 else counted(len(set(some)), 'node')} {news}"
        for news, some in nodes.items()
    )


_NEWS = {
    "below": "too low",
    "above": "too high",
    "missing": "missing",
    "suspect": "suspect",
    "battery": "low on battery",
}


def _body(events: Sequence[Event]) -> str:
    """Crossings of limits come first, since a service may cut a long message short."""
    lines = [event.text for event in sorted(events, key=lambda event: event.limit is None)]
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES:] = [f"And {len(lines) - _MOST_LINES:,} more."]
    return "\n".join(lines)
