"""Whether a reading is new, by the device's own timestamp or by the rest of its message.

Device clocks are wrong by any amount, so a stamp is only compared with that device's earlier ones.
"""

import math
from dataclasses import dataclass, field

from gfs_stream.devices.wire.rejection import Rejected

_UNSET = 1e9  # a clock that has not been set counts from 1970, or from 2000
_DOUBTFUL_TICKS = 3
_HEARTBEAT_SHARE = 0.98  # a device's clock may run fast


class Repeated(Rejected):
    """A reading that has been seen before, so that nothing is lost with it."""

    def __init__(self, detail: str) -> None:
        super().__init__("stale", detail)


@dataclass
class CachedValue:
    """Of one quantity at one node, behind a bridge that repeats it with every other report."""

    _value: float | None = None
    _others: int = 0
    _taken_at: float = -math.inf
    _gap_at: float = -math.inf

    def note_gap(self, time: float) -> None:
        """Until this time the bridge may have missed a report, and so kept an old value."""
        self._gap_at = time

    def is_new(
        self,
        value: float,
        others: int,
        now: float,
        heartbeat: float | None,
        is_replay: bool = False,
    ) -> bool:
        """An unchanged value is new if it can be the device's heartbeat.

        That is so when the `heartbeat` in force is due, in seconds, or when nothing else in the
        message has changed and so could have caused it. After a gap, only a heartbeat that keeps
        its time counts, until one must have come. In a replay, the bridge has just started.
        """
        is_alone = others == self._others
        self._others = others
        if is_replay and self._value in (None, value):
            self._value = value
            return False
        if value == self._value:
            is_doubted = self._taken_at < self._gap_at
            if is_doubted and heartbeat and now - self._gap_at < _HEARTBEAT_SHARE * heartbeat:
                beats = (now - self._taken_at) / heartbeat
                if not math.isfinite(beats) or abs(beats - round(beats)) > 1 - _HEARTBEAT_SHARE:
                    return False
            if heartbeat is None and not is_alone:
                return False
            # Early in the period, a message in which nothing changed is another key's heartbeat.
            share = 0.5 if is_alone else _HEARTBEAT_SHARE
            if heartbeat is not None and 0 <= now - self._taken_at < share * heartbeat:
                return False
        self._value = value
        self._taken_at = now
        return True


@dataclass
class Freshness:
    """Of one quantity at one node."""

    cached: CachedValue = field(default_factory=CachedValue)
    _stamp: float = 0.0
    _value: float = 0.0
    _delay: float | None = None  # our clock less the device's, at the last fresh reading
    _doubts: int = 0
    _doubted: tuple[int | None, float] = (None, 0.0)
    _doubted_delay: float | None = None

    def check(
        self, stamp: float, value: float, tick: int | None, now: float | None, slack: float
    ) -> None:
        """Raises for a repeat, an older reading, and one that took `slack` longer to come."""
        if stamp < _UNSET:
            return
        if (stamp, value) == (self._stamp, self._value):
            raise Repeated("the device repeated a reading")
        delay = None if now is None else now - stamp
        held_up = delay is not None and self._delay is not None and delay > self._delay + slack
        if (stamp < self._stamp or held_up) and not self._was_set_back(stamp, tick, delay, slack):
            raise Rejected("stale", "the reading is from the device's backlog")
        self._stamp = stamp
        self._value = value
        self._delay = delay
        self._doubts = 0

    def _was_set_back(
        self, stamp: float, tick: int | None, delay: float | None, slack: float
    ) -> bool:
        """A backlog drains in a burst. Old stamps that advance tick after tick are a new clock.

        So are two that lie far apart and are behind by the same time.
        """
        is_steady = False
        if self._doubts and delay is not None and self._doubted_delay is not None:
            is_apart = stamp - self._doubted[1] >= slack
            is_steady = is_apart and abs(delay - self._doubted_delay) < slack / 4
        if tick != self._doubted[0] and stamp != self._doubted[1]:
            self._doubts = self._doubts + 1 if stamp > self._doubted[1] else 1
        self._doubted = tick, stamp
        self._doubted_delay = delay
        return is_steady or self._doubts >= _DOUBTFUL_TICKS
