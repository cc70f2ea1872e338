"""The daemon for a caller to step: messages and the time go in, and messages and writes come out.

    connect → receive (what a session kept, then what is retained) → ready
    advance, receive, outgoing, reload …
    disconnect and connect again, or stop, or kill

It has no socket, thread or clock, so the same steps always give the same results.
"""

from collections.abc import Callable
from dataclasses import dataclass

from gfs_stream.daemon.app.daemon import Daemon, Machine
from gfs_stream.daemon.core.decisions import Decision
from gfs_stream.daemon.core.outbox import Message
from gfs_stream.daemon.core.setup import Setup
from gfs_stream.daemon.runtime.state import State
from gfs_stream.engine.learning.learner import at_once


@dataclass(eq=False)
class _Timer:
    due: float
    callback: Callable[[], None]
    timers: list["_Timer"]

    def cancel(self) -> None:
        if self in self.timers:
            self.timers.remove(self)


class SteppedClock:
    """`now` is Unix time. No work takes any time."""

    def __init__(self, now: float) -> None:
        self.now = now
        self.timers: list[_Timer] = []

    def steady(self) -> float:
        return self.now

    def unix(self) -> float:
        return self.now

    def work(self) -> float:
        return 0.0

    def call_later(self, delay: float, callback: Callable[[], None]) -> _Timer:
        self.timers.append(timer := _Timer(self.now + max(delay, 0), callback, self.timers))
        self.timers.sort(key=lambda each: each.due)
        return timer


class SteppedDaemon(Daemon):
    """Each step does all the work that follows from it. It is for one broker.

    `notifications` has the title and the body of each that was due.
    """

    def __init__(self, setup: Setup, now: float = 0.0) -> None:
        self._clock = SteppedClock(now)
        self._is_running = False
        self._backlog = 0
        self._sent: list[Message] = []
        self.notifications: list[tuple[str, str]] = []
        machine = Machine(self._clock, at_once, at_once, waits=True, sender=lambda _: self._notify)
        super().__init__(setup, machine)

    @property
    def filters(self) -> list[str]:
        """What to subscribe to, in order. A change of nodes or a reload may change it."""
        first, rest, extras = self.router.filters()
        return list(dict.fromkeys(first + extras + rest))

    @property
    def next_due(self) -> float | None:
        """When it next has something to do of its own accord."""
        return self._clock.timers[0].due if self._clock.timers else None

    def connect(
        self, fetch: Callable[[list[str]], dict[str, bytes]], session_present: bool = False
    ) -> None:
        """`fetch` gives what the broker retains on some topics."""
        self._backlog = 0
        if topics := self.connected(fetch(self.records), session_present):
            self.found(fetch(topics))

    def ready(self, backlog: int = 0) -> None:
        self._sent += [*self.outbox.restart(), self.will._replace(payload=b"online")]
        self.set_problem(None)
        super().ready(backlog or self._backlog)
        self._settle()

    def receive(self, topic: str, payload: bytes, retained: bool = False, qos: int = 0) -> None:
        self._backlog += not retained
        self.router.take(topic, payload, retained, qos)
        self._settle()

    def advance(self, now: float) -> None:
        """Let the time pass, and do what falls due on the way."""
        clock = self._clock
        while clock.timers and clock.timers[0].due <= now:
            timer = clock.timers.pop(0)
            clock.now = max(clock.now, timer.due)
            timer.callback()
            self.run_engine()
        clock.now = max(clock.now, now)

    def outgoing(self) -> list[Message]:
        """What is to be published now. While the daemon is not ready, that waits."""
        sent = self._sent
        self._sent = []
        for lane in self.outbox.lanes if self.problem is None else ():
            sent += filter(None, lane.drain())
        return sent

    def reload(self, setup: Setup) -> None:
        try:
            self.take_setup(setup, self.store_for(setup))
        except Exception as error:
            self.refuse_setup(error)
        self._settle()

    def disconnect(self) -> None:
        self.set_problem("the connection to the broker was lost")
        super().disconnect()

    def stop(self) -> list[Message]:
        """Save everything. Returns the last messages."""
        messages = [*self.last_words(), self.will] if self.problem is None else []
        if self.engine.store is not None:
            self.engine.store.close()
        return messages

    def kill(self) -> None:
        """Let go of the state folder, and save nothing."""
        if self.engine.store is not None:
            self.engine.store.abandon()

    def run_engine(self) -> None:
        while self._is_running and (batch := self.inbox.take()):
            self.engine.take(batch)

    def _notify(self, title: str, body: str, done: Callable[[bool], None]) -> None:
        self.notifications.append((title, body))
        done(True)

    def _settle(self) -> None:
        self.run_engine()
        self.advance(self._clock.now)

    def _start_engine(self, state: State | None) -> None:
        self._is_running = True
        if state is not None:
            self.engine.resume(state)

    def _emit(self, *decisions: Decision) -> None:
        self.follow(*decisions)
