"""Whether the settings fit the fleet, judged by who reports when they are asked and when not."""

from dataclasses import dataclass, field

import numpy as np

from gfs_stream.base.arrays import Indices
from gfs_stream.daemon.core.setup import Setup, is_mixed
from gfs_stream.engine.controller import Selection

_WINDOW = 15  # ticks
_LEAST_EVIDENCE = 6  # messages
_STANDING_SHARE = 0.5  # of calls answered; a turn may begin with a slow wake
_TURNS_SHARE = 0.2


@dataclass
class _Window:
    """`strays` are readings that nobody asked for, and `drops` the words `offline`."""

    asked: list[Indices] = field(default_factory=list)
    heard: list[Indices] = field(default_factory=list)
    answers: int = 0
    strays: int = 0
    drops: int = 0
    late: int = 0


class Misfit:
    """`verdict` is one sentence that names the option to change, or None."""

    def __init__(self) -> None:
        self.verdict: str | None = None
        self._window = _Window()
        self._late = 0
        self._was_ignored = False

    def note_drops(self, count: int) -> None:
        self._window.drops += count

    def move(self, old_ids: tuple[str, ...], ids: tuple[str, ...]) -> None:
        if ids[: len(old_ids)] != old_ids:
            self._window = _Window()

    def observe(
        self, selection: Selection, heard: Indices, setup: Setup, standing: bool, late: int
    ) -> None:
        """As a tick ends. `late` counts all readings that have come for a tick that was over."""
        window = self._window
        asked = np.concatenate([selection.nodes, selection.audit])
        window.asked.append(asked)
        window.heard.append(heard)
        window.answers += int(np.count_nonzero(np.isin(heard, asked)))
        # A device may be a tick late.
        window.strays += int(np.count_nonzero(~np.isin(heard, np.concatenate(window.asked[-2:]))))
        window.late = window.late + late - self._late
        self._late = late
        if len(window.asked) == _WINDOW:
            if sum(map(len, window.heard)) + window.late + window.drops >= _LEAST_EVIDENCE:
                self.verdict = _unanswered(window, setup, standing) or self._ignored(
                    setup, standing
                )
            self._window = _Window()

    def _ignored(self, setup: Setup, standing: bool) -> str | None:
        """Only the second time, since sleeping devices hear of a change when they next wake."""
        settings = setup.settings
        window = self._window
        was_ignored = self._was_ignored
        steers = settings.commands and settings.control in ("now", "ahead") and not standing
        is_ignored = window.strays > sum(map(len, window.asked)) / 2 + _LEAST_EVIDENCE
        self._was_ignored = steers and is_ignored and not is_mixed(settings)
        if not (was_ignored and self._was_ignored):
            return None
        others = "--control ahead or" if settings.control == "now" else "--control"
        return (
            "The devices report whether or not they are asked, so little is saved: check that they "
            f"take commands, or use {others} interval, or --control none if they take none"
        )


def _unanswered(window: _Window, setup: Setup, standing: bool) -> str | None:
    settings = setup.settings
    policy = setup.policy
    asked = np.concatenate(window.asked)
    heard = np.concatenate(window.heard)
    longer = "lengthen --tick" if settings.tick else "slow the clock of --tick external"
    if window.late > max(len(heard), 2 * window.drops):
        return f"Most readings come after their tick is over: {longer}"
    if settings.control in ("none", "change") or is_mixed(settings):
        return None
    living, counts = np.unique(heard, return_counts=True)  # the dead say nothing of the settings
    calls = int(np.count_nonzero(np.isin(asked, living)))
    wanted = max(calls, min(policy.budget or 0, len(living)) * _WINDOW * standing, 1)
    if window.answers >= wanted * (_STANDING_SHARE if standing else _TURNS_SHARE):
        return None
    is_now = settings.control == "now"
    if not len(heard):
        if is_now and not len(asked) and not policy.sleep_disconnects:
            return (
                "Every device has gone offline. If they do so to rest, use --sleep-disconnects "
                "where they wake to look for a command, and else --control ahead"
            )
        return None
    gap = _WINDOW / float(np.median(counts))
    every = f"about every {gap:.2g} ticks"
    every += " or more" if gap == _WINDOW else ""
    every += f" ({gap * settings.tick:,.4g} s)" if settings.tick else ""
    if is_now and window.strays > window.answers and window.drops >= len(heard) / 2:
        return (
            "The devices go offline between their reports, so they cannot be asked to sample: use "
            "--control ahead (or interval, or none, if they take no schedule)"
        )
    if is_now and window.strays > window.answers and settings.commands:
        return (
            f"The devices report when they like, {every}, and not when they are asked: use "
            "--control none (or interval, if theirs can be set)"
        )
    if window.answers < calls * _STANDING_SHARE:
        or_else = ", or use --control none if they report when they like"
        return f"The devices report only {every}: {longer}{or_else if settings.commands else ''}"
    return None
