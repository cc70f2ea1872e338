"""Where in its tick the network is, and the opening of ticks on the daemon's own clock."""

import math

from gfs_stream.daemon.core.inbox import Inbox
from gfs_stream.daemon.core.machine import Clock, Timer
from gfs_stream.daemon.core.metrics import Metrics


class TickClock:
    """An external clock has no seconds, unless its messages give them.

    `next_tick` is the number that the daemon's own clock opens next.
    """

    def __init__(self, inbox: Inbox, seconds: float | None, clock: Clock, metrics: Metrics) -> None:
        self.next_tick = 0
        self._clock = clock
        self._metrics = metrics
        self._due: float | None = None
        self._timer: Timer | None = None
        self.is_own = seconds is not None
        self.seconds = seconds
        self._inbox = inbox
        self._given: float | None = None
        self._given_start = 0.0

    @property
    def now(self) -> float:
        return self._clock.steady() if self._given is None else self._given

    @property
    def is_real(self) -> bool:
        """Whether `now` keeps the pace of the devices' own clocks."""
        return self.is_own or self._given is not None

    @property
    def opened_at(self) -> float:
        return self._inbox.opened_at if self._given is None else self._given_start

    def set(self, seconds: float | None, now: float | None, opens: bool) -> None:
        if opens:
            self.seconds = seconds
            self._given = now
            self._given_start = now or 0.0
        elif self._given is not None and now is not None:
            self._given = now

    @property
    def missed(self) -> int:
        """How many ticks of its own clock have fallen due since it stopped."""
        if not self.is_own or self._due is None or self.seconds is None:
            return 0
        return max(math.ceil((self._clock.steady() - self._due) / self.seconds), 0)

    def start(self, counts_outage: bool) -> None:
        """Open ticks from now on, unless the clock is external."""
        if not self.is_own or (period := self.seconds) is None:
            return
        now = self._clock.steady()
        if self._due is None:
            self._due = now
        elif counts_outage:
            # The field has moved on, and sleeping devices keep the appointments that they have.
            outage = max(int((now - self._due) / period), 0)
            self.next_tick += outage
            self._due += outage * period
        else:
            self._due = max(self._due, now)
        self._open_at(self._due, period)

    def stop(self) -> None:
        if self._timer is not None:
            self._timer.cancel()

    def _open_at(self, due: float, period: float) -> None:
        def open_tick() -> None:
            missed = max(int((self._clock.steady() - due) / period), 0)
            tick = self.next_tick + missed
            self.next_tick = tick + 1
            self._open_at(due + (missed + 1) * period, period)
            self._metrics.skipped_ticks.inc(missed)
            self._inbox.open(tick, period, self._clock.unix())

        self._due = due
        self._timer = self._clock.call_later(due - self._clock.steady(), open_tick)
