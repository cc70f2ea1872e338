"""One quantity's side of reporting on change: its threshold, its silences and their error."""

from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.calibration.calibrator import Calibrator
from gfs_stream.engine.calibration.silent_error import SilentError
from gfs_stream.engine.estimation.interface import Marginals
from gfs_stream.engine.estimation.silence import Silence
from gfs_stream.engine.learning.log import Log
from gfs_stream.engine.nodes.modes import Mode
from gfs_stream.engine.nodes.roster import Roster
from gfs_stream.engine.nodes.states import Cause, Conditions
from gfs_stream.engine.scheduling.thresholds import Threshold
from gfs_stream.engine.snapshot import Keys, Stateful


class OnChange(Stateful):
    """A tick is plan → hear → doubt → guarantee → account, if any device has a threshold."""

    parts: ClassVar[Keys] = {"silence": "silence", "error": "_error", "threshold": "_threshold"}
    shared: ClassVar[Keys] = {"excess": "_excess"}

    def __init__(
        self, roster: Roster, calibrator: Calibrator, threshold: Threshold, max_error: float | None
    ) -> None:
        self._roster = roster
        self._calibrator = calibrator
        self._threshold = threshold
        self._max_error = max_error
        self.silence = Silence(len(roster.live))
        self._error = SilentError(len(roster.live))
        self._excess = 0.0  # squared error that hindsight has found beyond what was published

    @property
    def threshold(self) -> float | None:
        """What devices are told, if they are told anything."""
        change = self._threshold.change
        return change if Mode.ON_CHANGE in self._roster.modes_in_use and change < np.inf else None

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
            errors = self._error.close(closing, moves[ended], ages, thresholds[ended])
            self._excess += self._calibrator.update_on_change(closing, errors)
            if log is not None:
                kept = ended & logged[nodes] & self._roster.live[nodes]
                starts = silence.last[nodes[kept]]
                ends = starts + np.clip(moves, -thresholds, thresholds)[kept]
                log.bridge(nodes[kept], starts, ends, silence.ages[nodes[kept]])
        silence.hear(nodes, readings, self._roster.in_mode(Mode.ON_CHANGE))

    def doubt(self, field: Marginals, silent: Mask, rates: Floats) -> None:
        """Widen `field` in place at quiet devices that are not known to be within a threshold.

        A model that was learned from silences is too sure of itself without them. So `std` must
        cover the last report, a threshold's worth of change, and a walk at the node's `rates`.
        """
        silence = self.silence
        lapsed = self._roster.on_change & ~silent & (silence.ages > 0)
        if lapsed.any():
            band = np.where(silence.thresholds < np.inf, silence.thresholds**2 / 3, 0)
            least = (field.values - silence.last) ** 2 + band + np.fmax(rates, 0) * silence.ages
            np.fmax(field.variances, least, out=field.variances, where=lapsed)

    def guarantee(self, field: Marginals, conditions: Conditions) -> None:
        """Change `field` in place, so that no trusted value is over `max_error` from its sensor's.

        A device that is doubted only for its silence may be right, so it keeps to its bounds too.
        Under `max_error`, one that has yet to report has no value.
        """
        silence = self.silence
        values, variances = field
        may_be_right = conditions.causes == Cause.IMPROBABLE
        within = np.where(may_be_right, np.clip(values, *silence.bounds(may_be_right)), values)
        if self._max_error is not None:
            promised = (may_be_right | ~conditions.doubted) & ~np.isnan(silence.last)
            promised |= conditions.causes == Cause.NO_REPORT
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
