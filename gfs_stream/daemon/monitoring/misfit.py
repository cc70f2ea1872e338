"""Whether the settings fit the fleet, judged by who reports when they are asked and when not."""

import numpy as np

from gfs_stream.base.arrays import Indices
from gfs_stream.daemon.setup import Setup, is_mixed
from gfs_stream.engine.controller import Selection

_WINDOW = 15  # ticks
_LEAST_EVIDENCE = 6  # readings
_STANDING_SHARE, _TURNS_SHARE = 0.5, 0.2  # of calls answered; a turn may begin with a slow wake


class Misfit:
    """`verdict` is one sentence that names the option to change, or None."""

    def __init__(self) -> None:
        self.verdict: str | None = None
        self._was_ignored = False
        self._start(0)

    def note_drops(self, count: int) -> None:
        """So many nodes have said that they are offline."""
        self._drops += count

    def move(self, old_ids: tuple[str, ...], ids: tuple[str, ...]) -> None:
        if ids[: len(old_ids)] != old_ids:
            self._start(self._late)

    def observe(
        self, selection: Selection, heard: Indices, setup: Setup, standing: bool, late: int
    ) -> None:
        """As a tick ends. `late` counts all readings that have come for a tick that was over."""
        asked = np.concatenate([selection.nodes, selection.audit])
        self._asked.append(asked)
        self._heard.append(heard)
        # A device may be a tick early or late.
        self._strays += int(np.count_nonzero(~np.isin(heard, np.concatenate(self._asked[-2:]))))
        self._answers += int(np.count_nonzero(np.isin(heard, asked)))
        if len(self._asked) == _WINDOW:
            readings = sum(map(len, self._heard))
            if readings + late - self._late >= _LEAST_EVIDENCE:
                self.verdict = self._judge(setup, standing, readings, late - self._late)
            self._start(late)

    def _start(self, late: int) -> None:
        self._asked: list[Indices] = []
        self._heard: list[Indices] = []
        self._strays = self._answers = self._drops = 0
        self._late = late

    def _judge(self, setup: Setup, standing: bool, readings: int, late: int) -> str | None:
        settings, policy = setup.settings, setup.policy
        longer = "lengthen --tick" if settings.tick else "slow the clock of --tick external"
        if late > readings and not self._drops >= late / 2:
            return f"Most readings come after their tick is over: {longer}"
        if settings.control == "none" or is_mixed(settings):
            return None
        # Dead nodes say nothing about the settings.
        living, asked = np.unique(np.concatenate(self._heard)), np.concatenate(self._asked)
        calls = int(np.count_nonzero(np.isin(asked, living)))
        steers = settings.commands and settings.control == "now"
        wanted = min(policy.budget or 0, len(living)) * _WINDOW if standing else 0
        is_unanswered = self._answers < max(calls, wanted) * (
            _STANDING_SHARE if standing else _TURNS_SHARE
        )
        if steers and self._strays > self._answers and (is_unanswered or not calls):
            if self._drops >= readings / 2:
                return (
                    "The devices go offline between their reports, so they cannot be asked to "
                    "sample: use --control ahead (or interval, or none, if they take no schedule)"
                )
            return (
                f"The devices report when they like, about every {self._gap(settings.tick)}, and "
                "not when they are asked: use --control none (or interval, if theirs can be set)"
            )
        if is_unanswered and calls and self._answers < calls * _STANDING_SHARE:
            or_else = ", or use --control none if they report when they like" * settings.commands
            gap = self._gap(settings.tick)
            return f"The devices report only about every {gap}: {longer}{or_else}"
        was_ignored = self._was_ignored
        self._was_ignored = (
            settings.commands and settings.control == "ahead" and self._strays > len(asked)
        )
        if was_ignored and self._was_ignored:
            return (
                "The devices do not keep to the schedules that they are sent, so nothing is saved: "
                "check that they listen after a report, or use --control interval or none"
            )
        return None

    def _gap(self, seconds: float | None) -> str:
        counts = np.unique(np.concatenate(self._heard), return_counts=True)[1]
        ticks = _WINDOW / float(np.median(counts))
        more = " or more" * (ticks == _WINDOW)
        return f"{ticks:.2g} ticks{more}" + (f" ({ticks * seconds:,.3g} s)" if seconds else "")
