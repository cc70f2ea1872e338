"""What the daemon may have missed while it was not listening.

With a state folder it keeps a session, in which the broker queues QoS 1 messages for it. That
backlog is whole only if the session has lasted and its queue cannot have been full. A node's
silence is trusted across a restart only then, and only if its reports come at QoS 1. After a lost
connection it never is: the broker itself may have been away, and a device then keeps nothing.
"""

from gfs_stream.daemon.core.inbox import Inbox
from gfs_stream.daemon.core.machine import Clock
from gfs_stream.daemon.core.settings import Settings
from gfs_stream.daemon.core.ticks import TickClock
from gfs_stream.daemon.fleet.fleet import Fleet
from gfs_stream.daemon.store import Store
from gfs_stream.daemon.store.session import SessionFile
from gfs_stream.engine.nodes.states import Cause

SESSION_SECONDS = 3600
_SMALLEST_QUEUE = 100  # Mosquitto's default before version 2


class Gaps:
    def __init__(
        self, fleet: Fleet, inbox: Inbox, ticks: TickClock, clock: Clock, store: Store | None
    ) -> None:
        """Without a `store`, there is no session."""
        self._fleet = fleet
        self._inbox = inbox
        self._ticks = ticks
        self._clock = clock
        self._file = SessionFile(store.path) if store else None
        self._queued: frozenset[str] = frozenset()
        self._away_since = store.last_time if store else None
        self._has_listened = False
        if store and self._file:
            self._file.begin(clock.unix())
            if self._file.tick == store.last_tick and self._file.stopped_at is not None:
                self._queued = self._file.queued
                self._away_since = self._file.stopped_at

    def session(self, settings: Settings) -> tuple[str | None, int]:
        """The client id, and the seconds for which the broker is to keep the session."""
        if self._file is None or self._file.token is None:
            return settings.client_id, 0
        return settings.client_id or self._file.client_id(settings.network), SESSION_SECONDS

    def connected(self, session_present: bool) -> None:
        """Before the backlog."""
        if not session_present:
            self._queued = frozenset()
        elif self._ticks.is_own and (self._ticks.missed or not self._has_listened):
            self._inbox.expect_backlog(is_recent=self._away <= (self._ticks.seconds or 0))
        self.doubt(self._cause, but=self._queued)

    def caught_up(self, backlog: int) -> None:
        """After the `backlog`, of so many messages, and before the next tick."""
        is_whole = backlog < _SMALLEST_QUEUE and self._away <= SESSION_SECONDS
        if is_whole and not self._has_listened:
            self._inbox.keep_chain(self._queued)
            for node in self._queued:
                self._fleet[node].is_queued = True
        elif backlog or self._queued:  # a later report than those that it had may be lost
            self.doubt(self._cause)
        self._queued = frozenset()
        self._has_listened = True
        self._away_since = None

    def disconnected(self) -> None:
        if self._has_listened and self._away_since is None:
            self._away_since = self._clock.unix()

    def stop(self) -> None:
        """While still connected."""
        if self._file is not None:
            queued = (node for node, device in self._fleet.devices.items() if device.is_queued)
            self._file.end(self._inbox.tick, self._clock.unix(), queued)

    def doubt(self, cause: Cause, but: frozenset[str] = frozenset()) -> None:
        self._inbox.break_chain((n for n in self._inbox.nodes.ids if n not in but), cause)

    @property
    def _cause(self) -> Cause:
        return Cause.BROKER if self._has_listened else Cause.DAEMON

    @property
    def _away(self) -> float:
        return 0.0 if self._away_since is None else abs(self._clock.unix() - self._away_since)
