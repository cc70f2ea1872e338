"""What outlasts the daemon, in `--state-dir`.

Each tick adds a row to the log, before its field is published. The filter and the models are larger
and are written seldom; a restart takes them up, and plays the log's later rows again. No fault of
the disk stops a tick: it is one of `problems`, and writing is tried again.
"""

import copy
import sqlite3
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import structlog

from gfs_stream.daemon.ingest import Change, Span
from gfs_stream.daemon.runtime.lineup import Lineup
from gfs_stream.daemon.runtime.refits import Refits
from gfs_stream.daemon.setup import Models, is_learned
from gfs_stream.daemon.store import journal, recovery
from gfs_stream.daemon.store.folder import Checkpoint, Folder
from gfs_stream.daemon.store.journal import Entry, Journal, Newer

_TICKS_BETWEEN_SAVES = 500
_WORK_BETWEEN_SAVES = 10.0  # seconds spent on opening ticks, which a restart would spend again
_TICKS_BETWEEN_TRIES = 10
_DAMAGED = "its log is damaged"
_LONGEST_GAP = 2**31

log = structlog.get_logger()


class Store:
    """Make it and `recover` before the engine's thread starts; the rest is for that thread."""

    def __init__(self, path: Path, lineup: Lineup) -> None:
        """Raises `InUse`."""
        self.path, self._folder, self._lineup = path, Folder(path), lineup
        self._journal: Journal | None = None
        self._faults: dict[str, str] = {}
        self._is_newer = self._is_unwritten = False
        self._last: Entry | None = None
        self._is_ours = False  # whether `_last` is a tick of this run
        self._writer = ThreadPoolExecutor(1, "gfs-store")
        self._saving: Future[None] | None = None
        self._saved: Models = lineup.setup.models
        self._unsaved_ticks, self._unsaved_work = _TICKS_BETWEEN_SAVES, 0.0
        self._turned_at: float | None = None
        with suppress(OSError, sqlite3.Error):
            self._folder.claim()

    @property
    def last_tick(self) -> int | None:
        return self._last.tick if self._last else None

    @property
    def last_time(self) -> float | None:
        return self._last.time if self._last else None

    @property
    def problems(self) -> dict[str, str]:
        if (fault := next(iter(self._faults.copy().values()), None)) is None:
            return {}
        remedy = "upgrade" if self._is_newer else "see whether the disk is full or read-only"
        return {
            "state": f"The state cannot be kept in {self._folder.path} ({fault}). The field goes "
            f"on, but a restart loses what is not kept: {remedy}, or give another --state-dir"
        }

    def recover(self, refits: Refits) -> None:
        """Bring the lineup to where the last run left off, or start it from its history."""
        lineup = self._lineup
        try:
            self._last, self._saved = recovery.recover(lineup, self._folder)
        except Newer as error:
            self._leave_alone(error)
            lineup.start((), lineup.setup.models, lineup.setup.settings.tick)
        except Exception as error:  # or every restart would end here
            self._folder.set_aside([self._folder.filter_file], repr(error), "It starts afresh")
            self._folder.set_log_aside(error)
            lineup.start((), lineup.setup.models, lineup.setup.settings.tick)
        has_learned = self._last and all(map(is_learned, lineup.controller.models.values()))
        if lineup.setup.history and not has_learned:
            recovery.from_history(lineup, refits)
        lineup.forget_kinds()  # the tables may have changed, and the wire tells them anew
        self._open_journal()

    def begin(self) -> None:
        """In place of `recover`, for an engine that is running: only go on from the log's end."""
        try:
            self._last = next(iter(self._folder.entries(None, 1)), None)
        except Newer as error:
            self._leave_alone(error)
        self._open_journal()

    def hear(self, span: Span) -> None:
        if (entry := self._last) is None or not self._is_ours:
            return
        if self._turned_at is not None:
            self._unsaved_work += time.thread_time() - self._turned_at
            self._turned_at = None
        ids, quantities = self._lineup.controller.ids, self._lineup.quantities
        for quantity, readings in span.readings.items():
            entry.readings[quantities[quantity]] |= {ids[n]: x for n, x in readings.items()}
        events = {
            "batteries": {ids[node]: level for node, level in span.batteries.items()},
            "kinds": recovery.events_of({ids[n]: k for n, k in span.kinds.items()}, quantities),
            "changes": {},
        }
        if span.changes is not None and self._lineup.controller.takes_turns:
            earlier = entry.events.get("changes", {})
            for node in np.flatnonzero(span.changes).tolist():
                was_online = earlier.get(ids[node], 0) & Change.WAS_ONLINE
                events["changes"][ids[node]] = int(span.changes[node]) | was_online
        for name, news in events.items():
            if news:
                entry.events.setdefault(name, {}).update(news)
        self._is_unwritten |= bool(span.readings) or any(events.values())

    def write(self) -> None:
        """Log the open tick as far as it has come."""
        if self._last is None or not self._is_unwritten:
            return
        self._is_unwritten = False
        if self._journal is None and self._last.step % _TICKS_BETWEEN_TRIES == 0:
            self._open_journal()
        if self._journal is not None:
            with self._trying("log"):
                self._journal.write(self._last)

    def turn(
        self,
        tick: int,
        now: float | None,
        seconds: float | None,
        joined: Sequence[str],
        left: Sequence[str],
    ) -> None:
        """Between two ticks, before the nodes change."""
        self.write()
        self._unsaved_ticks += 1
        if self._is_due and (self._saving is None or self._saving.done()):
            self._save()
        last = self._last
        step = min(max(tick - (last.tick if last else 0), bool(last)), _LONGEST_GAP)
        self._last = Entry(
            *(step + (last.step if last else 0), tick, now),
            self._lineup.setup.settings.tick or seconds,
            {name: {} for name in self._lineup.quantities},
            {key: names for key, names in (("joined", joined), ("left", left)) if names},
        )
        self._is_ours = self._is_unwritten = True
        self._turned_at = time.thread_time()

    def close(self) -> None:
        if self._is_ours:
            self.write()
            self._save()
        self._writer.shutdown()
        if self._journal is not None:
            self._journal.close()
        self._folder.release()

    @property
    def _is_due(self) -> bool:
        if "filter" in self._faults:
            return self._unsaved_ticks >= _TICKS_BETWEEN_TRIES
        models = self._lineup.controller.models
        return (
            self._unsaved_ticks >= _TICKS_BETWEEN_SAVES
            or self._unsaved_work > _WORK_BETWEEN_SAVES
            or any(model is not self._saved[name] for name, model in models.items())
        )

    def _save(self) -> None:
        lineup, last = self._lineup, self._last
        self._unsaved_ticks, self._unsaved_work = 0, 0.0
        if self._is_newer or not lineup.controller.takes_turns:
            return
        checkpoint = Checkpoint(
            None if last is None else last.step,
            self.last_tick,
            self.last_time,
            lineup.controller.policy.tick,
            recovery.events_of(lineup.kinds, lineup.quantities),
            copy.deepcopy(lineup.snapshot()),
        )
        models, origins, given = lineup.controller.models, lineup.origins, lineup.setup.models

        def save() -> None:
            with self._trying("filter"):
                self._folder.claim()
                for name, model in models.items():
                    if model and model is not self._saved[name] and model is not given[name]:
                        self._folder.save_model(name, model, origins[name])
                self._folder.save_checkpoint(checkpoint)
                self._saved = models

        self._saving = self._writer.submit(save)

    def _open_journal(self) -> None:
        if not self._is_newer:
            with self._trying("log"):
                self._folder.claim()
                self._journal = Journal(self._folder.log_file, writable=True)
            if self._faults.get("log") == _DAMAGED:
                with self._trying("log"):
                    self._journal = Journal(self._folder.log_file, writable=True)

    @contextmanager
    def _trying(self, what: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._faults[what] = getattr(error, "strerror", None) or str(error)
            if what == "log" and journal.is_damage(error):
                if self._journal is not None:
                    self._journal.close()
                self._journal = None
                self._folder.set_log_aside(error)
                self._faults[what] = _DAMAGED
        else:
            if self._faults.pop(what, None) and what == "log":
                self._unsaved_ticks = _TICKS_BETWEEN_SAVES  # a log with a hole cannot be replayed

    def _leave_alone(self, error: Newer) -> None:
        self._is_newer = True
        self._faults["version"] = f"a newer release wrote it, so it is left alone: {error}"
