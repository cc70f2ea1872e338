"""The log of how things are going: a line when something changes, and none while it lasts."""

import structlog

from gfs_stream.base.notes import counted
from gfs_stream.daemon.core.view import QuantityView, View
from gfs_stream.engine.quality.detector import ALWAYS_ESTIMATED
from gfs_stream.engine.status import Status

_NAMED = 10
_TICKS_TO_CLEAR = 5  # so that a problem that comes and goes is told once

log = structlog.get_logger()


class Notices:
    def __init__(self, view: View) -> None:
        self._view = view
        self._told: dict[str, tuple[str, int]] = {}  # the sentence, and the ticks since it held

    def follow(self, view: View) -> None:
        for subject, (sentence, ticks) in list(self._told.items()):
            self._told[subject] = sentence, ticks + 1
            if ticks + 1 == _TICKS_TO_CLEAR and subject not in view.problems:
                log.info("A problem is over", subject=subject, was=sentence.partition(". ")[0])
                del self._told[subject]
        for subject, sentence in view.problems.items():
            if subject not in self._told:
                log.warning(sentence, subject=subject)
            self._told[subject] = sentence, 0
        _log_changes(self._view, view)
        self._view = view


def log_offer(status: Status) -> None:
    """In a run that sends no commands."""
    if status.saved_on_change is not None:
        log.info(
            f"--control change would save {status.saved_on_change:.0%} of the recent reports",
            threshold=", ".join(f"{each:g}" for each in status.assumed_thresholds.values()),
        )


def _log_changes(before: View, now: View) -> None:
    if before.ids is not now.ids:
        for verb, some, others in ("joined", now, before), ("left", before, now):
            if names := sorted(set(some.ids).difference(others.ids)):
                event = f"{counted(len(names), 'node')} {verb}"
                log.info(event, nodes=names[:_NAMED], count=len(now.ids))
    for was, quantity in zip(before.quantities, now.quantities, strict=True):
        named = {"quantity": quantity.name} if quantity.name else {}
        _log_learning(was, quantity, now, named)
        earlier = {before.ids[node] for node in was.progress.suspects}
        suspects = {now.ids[node]: why for node, why in quantity.progress.suspects.items()}
        for node in sorted(suspects.keys() - earlier):
            reason, ticks, *_ = suspects[node]
            if reason in ALWAYS_ESTIMATED or now.setup.policy.replace_suspects:
                outcome = "Its value is now estimated from the other sensors"
            else:
                outcome = "Its own readings are still published, but say nothing of other nodes"
            since = {"since_tick": now.selection.tick - ticks} if now.selection else {}
            event = f"A sensor is suspect ({reason}). {outcome}"
            log.warning(event, node=node, reason=reason, **since, **named)
        for node in sorted(earlier - suspects.keys()):
            log.info("A sensor is no longer suspect", node=node, **named)


def _log_learning(was: QuantityView, now: QuantityView, view: View, named: dict[str, str]) -> None:
    if now.progress.adopted <= was.progress.adopted:
        return
    if was.progress.phase == "warming":
        log.info("Learned a first model", **named)
        return
    figures: dict[str, object] = {}
    if view.saved is not None and view.setup.settings.control != "none":
        figures["saved" if view.setup.settings.commands else "would_save"] = f"{view.saved:.0%}"
    if now.progress.error is not None:
        figures["error"] = float(f"{now.progress.error:.3g}")
    log.info("Learned a better model", **figures, **named)
