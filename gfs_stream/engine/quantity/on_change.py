"""One quantity's side of reporting on change: its threshold, its silences and their error."""

from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.base.limits import LARGEST_READING
from gfs_stream.engine.calibration.calibrator import Calibrator
from gfs_stream.engine.calibration.silent_error import SilentError
from gfs_stream.engine.estimation.interface import Marginals
from gfs_stream.engine.estimation.silence import Silence
from gfs_stream.engine.learning.log import Log
from gfs_stream.engine.nodes.modes import Mode
from gfs_stream.engine.nodes.obedience import Obedience
from gfs_stream.engine.nodes.roster import Roster
from gfs_stream.engine.nodes.states import Cause, Conditions
from gfs_stream.engine.scheduling.thresholds import Threshold
from gfs_stream.engine.snapshot import Keys, Stateful

# A silence is improbable once the node's peers imply a move of both of these together.
_THRESHOLDS = 2.0
_SIGMAS = 2.0  # of the peers' error; fewer would doubt sound devices on a calm day of their own
_LEAST_SHARE = 0.75  # of a walk's variance; more is too wide where neighbours say much
_LOOK_EVERY = 2  # ticks


class OnChange(Stateful):
    """A tick is plan → hear → doubt → guarantee → account, if any device has a threshold."""

    parts: ClassVar[Keys] = {
        "silence": "silence",
        "error": "_error",
        "threshold": "_threshold",
        "obedience": "_obedience",
    }
    per_node: ClassVar[Keys] = {"anchors": "_anchors", "shifts": "_shifts"}
    shared: ClassVar[Keys] = {"excess": "_excess", "looked": "_looked"}

    def __init__(
        self,
        roster: Roster,
        calibrator: Calibrator,
        threshold: Threshold,
        max_error: float | None,
        edges: Floats,
    ) -> None:
        count = len(roster.live)
        self._roster = roster
        self._calibrator = calibrator
        self._threshold = threshold
        self._max_error = max_error
        self.silence = Silence(count, edges)
        self._error = SilentError(count)
        self._obedience = Obedience(count)
        self._anchors = np.full(count, np.nan)  # what its peers implied as a node last reported
        self._shifts = np.zeros(count)  # how far that has moved since
        self._looked = 0
        self._excess = 0.0  # squared error that hindsight has found beyond what was published

    @property
    def threshold(self) -> float | None:
        """What devices are told, if they are told anything."""
        change = self._threshold.change
        return change if Mode.ON_CHANGE in self._roster.modes_in_use and change < np.inf else None

    @property
    def real_thresholds(self) -> dict[int, float]:
        """Those of the devices that disobey, by position."""
        return self._obedience.disobeying

    @property
    def _delaying(self) -> Mask:
        """The devices that reported so lately that they may still be holding a change back."""
        return self.silence.ages < self._roster.delays

    @property
    def promising(self) -> Mask:
        """The devices whose silence would keep them within known bounds, and within `max_error`."""
        if not self._roster.has_thresholds:
            return self._roster.on_change
        is_narrow: Mask = self.silence.thresholds <= (self._max_error or LARGEST_READING)
        return is_narrow & ~self._delaying

    def bounds(self, conditions: Conditions) -> Floats:
        """A low and a high row, NaN where silence is no evidence. They may exceed `max_error`."""
        is_silent = self._roster.on_change & (conditions.unread > 0) & ~self._delaying
        is_known = self.silence.thresholds < np.inf
        return self.silence.bounds(is_silent & is_known & ~conditions.doubted)

    def is_time_to_look(self) -> bool:
        """Call once a tick. Asking what the peers imply costs a tenth of one."""
        self._looked = (self._looked + 1) % _LOOK_EVERY
        return not self._looked

    def improbable(self, implied: Floats, deviations: Floats) -> Mask:
        """The nodes whose peers have moved so far that they should have reported."""
        self._anchors = np.where(np.isnan(self._anchors), implied, self._anchors)
        # What the peers imply also moves as they come to know a node, but towards its reports.
        self._shifts = np.fmin(np.abs(implied - self._anchors), np.abs(implied - self.silence.last))
        is_far: Mask = self._shifts > _THRESHOLDS * self.silence.thresholds + _SIGMAS * deviations
        return is_far

    def plan(self, goal: float | None, elapsed: int) -> float | None:
        """The threshold from this tick on, for a `goal` for the mean squared error."""
        self._threshold.plan(goal, elapsed)
        if self.threshold is not None:
            self.silence.want(self.threshold, self._roster.in_mode(Mode.ON_CHANGE))
        return self.threshold

    def hear(self, nodes: Indices, readings: Floats, log: Log | None, logged: Mask) -> None:
        """End the silences of `nodes`, whose `readings` are NaN where they were not believed.

        Those of the `logged` nodes go into the `log`.
        """
        silence = self.silence
        moves = readings - silence.last[nodes]
        thresholds = silence.thresholds[nodes]
        if (ended := np.isfinite(moves + thresholds)).any():
            closing = nodes[ended]
            ages = np.maximum(silence.ages[closing], 1)
            is_early = ~(ages >= self._roster.heartbeats[closing] - 1)
            self._obedience.observe(
                closing, readings[ended], moves[ended], thresholds[ended], ages, is_early
            )
            silence.note_crossings(closing[is_early], readings[ended][is_early])
            errors = self._error.close(closing, moves[ended], ages, thresholds[ended])
            self._excess += self._calibrator.update_on_change(closing, errors)
            if log is not None:
                kept = ended & logged[nodes] & self._roster.live[nodes]
                starts = silence.last[nodes[kept]]
                ends = starts + np.clip(moves, -thresholds, thresholds)[kept]
                log.bridge(nodes[kept], starts, ends, silence.ages[nodes[kept]])
        self._anchors[nodes] = np.nan
        self._shifts[nodes] = 0
        silence.hear(nodes, readings, self._roster.in_mode(Mode.ON_CHANGE))

    def doubt(self, field: Marginals, silent: Mask, rates: Floats) -> None:
        """Widen `field` in place at quiet devices that are not known to be within a threshold.

        A model that was learned from silences is too sure of itself without them. So `std` must
        cover the last report, a threshold's worth of change, a walk at the node's `rates`, and what
        its peers have done.
        """
        silence = self.silence
        lapsed = self._roster.on_change & ~silent & (silence.ages > 0)
        if lapsed.any():
            thresholds = np.fmax(silence.thresholds, self._obedience.real_thresholds)
            band = np.where(thresholds < np.inf, thresholds**2 / 3, 0)
            moves = np.fmax(np.abs(field.values - silence.last), self._shifts)
            least = moves**2 + band + np.fmax(rates, 0) * silence.ages
            np.fmax(field.variances, least, out=field.variances, where=lapsed)

    def floor(self, variances: Floats, silent: Mask, rates: Floats) -> None:
        """Raise `variances` in place: no silent node is far surer than its own walk in its band.

        The calibrator has one scale for all nodes, which is too small for the livelier ones.
        """
        walk = rates * self.silence.ages
        band = self.silence.thresholds**2 / 3
        nodes = silent & (walk > 0)
        variances[nodes] = np.fmax(
            variances[nodes], _LEAST_SHARE / (1 / walk[nodes] + 1 / band[nodes])
        )

    def guarantee(self, field: Marginals, conditions: Conditions) -> None:
        """Change `field` in place, so that no trusted value is over `max_error` from its sensor's.

        A device that is doubted only for its silence may be right, so it keeps to its bounds too.
        Under `max_error`, one that has yet to report has no value.
        """
        silence = self.silence
        values, variances = field
        may_be_right = conditions.causes == Cause.IMPROBABLE.value
        within = values
        if may_be_right.any():
            within = np.where(may_be_right, np.clip(values, *silence.bounds(may_be_right)), values)
        if self._max_error is not None:
            promised = (may_be_right | ~conditions.doubted) & ~np.isnan(silence.last)
            promised &= ~self._delaying
            promised |= conditions.causes == Cause.NO_REPORT.value
            within = np.where(promised, silence.within(within, self._max_error), within)
        variances += (within - values) ** 2
        values[:] = within

    def account(self, field: Marginals, counted: Mask, silent: Mask) -> float:
        """Take in a published field. Returns the excess error found since the last one."""
        silence = self.silence
        self._error.observe(silent & counted, field.values - silence.last, silence.ages)
        thresholds = silence.thresholds
        steered = counted & self._roster.in_mode(Mode.ON_CHANGE) & (thresholds < np.inf)
        excess = self._excess
        self._excess = 0.0
        if steered.any():
            error = float(field.variances.sum(where=steered)) + excess
            self._threshold.observe(error, float(thresholds[steered] @ thresholds[steered]))
        return excess
