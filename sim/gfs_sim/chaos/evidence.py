"""What has reached the daemon of one sensor, and so what the daemon could know of it."""

import math
from dataclasses import dataclass, field

from gfs_sim.chaos.line import Report
from gfs_sim.chaos.scenario import STEP

_FAR = 1.5
_BEFORE_A_HEARTBEAT = 7 * STEP
_GLITCH = 50  # a larger move says nothing of a threshold


@dataclass
class Evidence:
    """Of one quantity at one node. Times are in seconds."""

    heard: Report | None = None  # the newest, as far as the messages can tell
    heard_at: float = -math.inf
    readings: list[float] = field(default_factory=list)  # those since the last field
    earlier_readings: list[float] = field(default_factory=list)  # those of the field before
    warning: str = ""  # what has cast doubt on the silence since `heard`
    large_moves: int = 0  # reports that have moved by far more than the maximum error

    def hear(self, report: Report, now: float, max_error: float) -> bool:
        """Whether it is news. A repeat is none, and nor is an old report that gives its time."""
        heard = self.heard
        self.readings.append(report.value)
        is_repeat = report.has_arrived
        report.has_arrived = True
        if heard is not None:
            is_stamped_older = (
                report.stamp is not None
                and heard.stamp is not None
                and report.stamp < heard.stamp
                and report.sent_at < heard.sent_at
            )
            if is_stamped_older or (is_repeat and report.value == heard.value):
                return False
            move = abs(report.value - heard.value)
            self.large_moves += _FAR * max_error < move < _GLITCH
            # The crossing of a limit can look just like obedience.
            if max_error < move <= _FAR * max_error and now - self.heard_at < _BEFORE_A_HEARTBEAT:
                self.large_moves = 0
        self.heard = report
        self.heard_at = now
        self.warning = ""
        return True

    def age(self) -> None:
        """A field has been published. A reading that came between ticks counts in the next."""
        self.earlier_readings = self.readings
        self.readings = []

    def warn(self, warning: str) -> None:
        self.warning = self.warning or warning
