"""Where in its tick the network is, in seconds."""

import time

from gfs_stream.daemon.ingest.inbox import Inbox


class TickClock:
    """An external clock has no seconds, unless its messages give them."""

    def __init__(self, inbox: Inbox, seconds: float | None) -> None:
        self.is_own = seconds is not None
        self.seconds = seconds
        self._inbox = inbox
        self._given: float | None = None
        self._given_start = 0.0

    @property
    def now(self) -> float:
        return time.perf_counter() if self._given is None else self._given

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
