"""When a device that keeps its own time is overdue with a quantity.

One with a known heartbeat is overdue just after it. Any other is overdue after a few times the
longest gap between its recent reports, once that gap is known to be set by a timer. It is if the
device reports after such a gap again and again, and sooner if it does so with nothing new to say.
A device that reports only on change never shows that, so it is given at least `longest_calm`.

A device that we time is overdue with one quantity once it has left it out of far more reports than
it usually does.

Only the ticks in which a report could have reached us count.
"""

from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.snapshot import Keys, Stateful

MISSED_REPORTS = 3  # in a row; fewer would call a lost message a death
_LATE_HEARTBEAT = 1.05  # a device's timer may be slow by so much
_HALF_LIFE = 3  # calms, of the longest gap; shorter would forget the night during the day
_TIMELY = 0.8  # of the longest gap; a timer jitters, and ticks round it
_NO_NEWS = 0.2  # of a device's mean move; a threshold would not let a smaller one through
_MOVE_MEMORY = 0.9
_JITTER = 0.06  # between two gaps of one timer
# With less evidence of a timer than these, a lively hour of reports on change would pass for one.
_REGULAR = 36  # equal gaps of one tick; longer ones are much less often equal by chance
_FEWEST_REPORTS = 4


class Habits(Stateful):
    """All times are in ticks. `patience` is added to a limit that was learned."""

    per_node: ClassVar[Keys] = {
        "waited": "_waited",
        "excused": "_excused",
        "grace": "_grace",
        "longest": "_longest",
        "latest": "_latest",
        "timer": "_timer",
        "last": "_last",
        "moves": "_mean_moves",
        "omitted": "_omitted",
        "most_omitted": "_most_omitted",
    }

    def __init__(self, node_count: int, patience: int, longest_calm: float) -> None:
        self._patience = patience
        self._longest_calm = longest_calm
        self._waited = np.zeros(node_count)
        self._excused = np.zeros(node_count, bool)  # a report may have been sent and lost
        self._grace = np.zeros(node_count)  # how long we had waited by then
        self._longest = np.zeros(node_count)
        self._latest = np.zeros(node_count)
        self._timer = np.zeros(node_count)  # the evidence of one, which is enough at 1
        self._last = np.full(node_count, np.nan)
        self._mean_moves = np.zeros(node_count)
        self._omitted = np.zeros(node_count)  # reports in a row that lacked this quantity
        self._most_omitted = np.zeros(node_count)

    @property
    def lapsed(self) -> Mask:
        """The devices that report, but no longer this quantity."""
        return self._omitted > MISSED_REPORTS * self._most_omitted + (self._patience or np.inf)

    @property
    def unusually_late(self) -> Mask:
        """The devices that would be overdue if their gaps so far were known to be a timer's."""
        return (self._longest > 0) & (self._waited > MISSED_REPORTS * self._longest)

    def note_omissions(self, nodes: Indices, has_reading: Mask) -> None:
        """These devices have reported, with this quantity or without."""
        whole = nodes[has_reading]
        runs = np.minimum(self._omitted[whole], self._most_omitted[whole] + self._patience)
        self._most_omitted[whole] = np.maximum(self._most_omitted[whole], runs)
        self._omitted[nodes] = np.where(has_reading, 0, self._omitted[nodes] + 1)

    def advance(self, listened: Floats, unlistened: Floats, heartbeats: Floats) -> None:
        """Let ticks pass in which each node could have been heard, and others."""
        if unlistened.any():
            was_due = self._waited + unlistened >= _TIMELY * np.fmax(heartbeats, self._longest)
            self.excuse(np.flatnonzero((unlistened > 0) & was_due), heartbeats)
        self._waited += listened

    def excuse(self, nodes: Indices, heartbeats: Floats) -> None:
        """A report of these devices may have been lost, so its wait is begun again."""
        nodes = nodes[~self.overdue(heartbeats)[nodes]]
        self._excused[nodes] = True
        self._grace[nodes] = self._waited[nodes]

    def hear(self, nodes: Indices, readings: Floats) -> None:
        """Take in a tick's reports, believed or not."""
        moves = np.abs(readings - self._last[nodes])
        is_whole = ~np.isnan(moves) & ~self._excused[nodes]
        self._learn(nodes[is_whole], moves[is_whole])
        self._last[nodes] = readings
        self._waited[nodes] = 0
        self._excused[nodes] = False
        self._grace[nodes] = 0

    def overdue(self, heartbeats: Floats) -> Mask:
        """`heartbeats` are NaN where unknown. With no `patience`, only they make a node overdue."""
        learned = self._learned_limits if self._patience else np.inf
        limits = np.where(np.isnan(heartbeats), learned, _LATE_HEARTBEAT * heartbeats + 1)
        overdue: Mask = self._waited > limits + np.minimum(self._grace, limits)
        return overdue

    @property
    def _learned_limits(self) -> Floats:
        least = np.where(self._timer < 1, self._longest_calm, 0)
        limits: Floats = np.maximum(MISSED_REPORTS * self._longest, least) + self._patience
        return limits

    def _learn(self, nodes: Indices, moves: Floats) -> None:
        # An outage is no habit, so it teaches no more than the wait that it was allowed.
        gaps = np.minimum(self._waited[nodes], self._learned_limits[nodes])
        longest = self._longest[nodes]
        timer = self._timer[nodes]
        mean_moves = self._mean_moves[nodes]
        is_repeated = np.abs(gaps - self._latest[nodes]) <= np.rint(_JITTER * gaps)
        evidence = np.where(
            moves <= _NO_NEWS * mean_moves, np.inf, is_repeated * gaps**2 / _REGULAR
        )
        evidence = np.minimum(evidence, 1 / _FEWEST_REPORTS)
        self._latest[nodes] = gaps
        starts_again = (_TIMELY * (gaps - 1) > longest) & (timer < 1)
        is_timely = gaps + 1 >= _TIMELY * longest
        self._timer[nodes] = np.where(starts_again, 0, timer + evidence * is_timely)
        fading = 0.5 ** (gaps / (_HALF_LIFE * self._longest_calm))
        self._longest[nodes] = np.maximum(fading * longest, gaps)
        self._mean_moves[nodes] = _MOVE_MEMORY * mean_moves + (1 - _MOVE_MEMORY) * moves
