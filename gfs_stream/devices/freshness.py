"""Whether a reading with a device's own timestamp is new.

Device clocks are wrong by any amount, so a stamp is only compared with that device's earlier ones.
"""

from dataclasses import dataclass

from gfs_stream.devices.payloads import Rejected

_UNSET = 1e9  # a clock that has not been set counts from 1970, or from 2000
_DOUBTFUL_TICKS = 3


@dataclass
class Freshness:
    """Of one quantity at one node."""

    _stamp: float = 0.0
    _value: float = 0.0
    _delay: float | None = None  # our clock less the device's, at the last fresh reading
    _doubts: int = 0
    _doubted: tuple[int | None, float] = (None, 0.0)

    def check(
        self, stamp: float, value: float, tick: int | None, now: float | None, slack: float
    ) -> None:
        """Raises for a repeat, an older reading, and one that took `slack` longer to come."""
        if stamp < _UNSET:
            return
        if (stamp, value) == (self._stamp, self._value):
            raise Rejected("stale", "the device repeated a reading")
        delay = None if now is None else now - stamp
        held_up = delay is not None and self._delay is not None and delay > self._delay + slack
        if (stamp < self._stamp or held_up) and not self._was_set_back(stamp, tick):
            raise Rejected("stale", "the reading is from the device's backlog")
        self._stamp, self._value, self._delay, self._doubts = stamp, value, delay, 0

    def _was_set_back(self, stamp: float, tick: int | None) -> bool:
        """A backlog drains in a burst. Old stamps that advance tick after tick are a new clock."""
        if tick != self._doubted[0] and stamp != self._doubted[1]:
            self._doubts = self._doubts + 1 if stamp > self._doubted[1] else 1
        self._doubted = tick, stamp
        return self._doubts >= _DOUBTFUL_TICKS
