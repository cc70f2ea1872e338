"""What outlasts the daemon, in `--state-dir`.

Each tick adds a row to the log, before its field is published. The filter and the models are larger
and are written seldom; a restart takes them up, and plays the log's later rows again. No fault of
the disk stops a tick: it is one of `problems`, and writing is tried again.
"""

import copy
import os
import sqlite3
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np
import structlog

from gfs_stream.daemon.inbox import Change, Span
from gfs_stream.daemon.lineup import Lineup
from gfs_stream.daemon.refits import Refits
from gfs_stream.daemon.setup import Models
from gfs_stream.daemon.store import journal, recovery
from gfs_stream.daemon.store.folder import Checkpoint, Folder, InUse
from gfs_stream.daemon.store.journal import Entry, Journal, Newer
from gfs_stream.engine.learning.log import MOST_TICKS

_TICKS_BETWEEN_SAVES = 500
_WORK_BETWEEN_SAVES = 10.0  # seconds of the engine's time, which a restart would spend again
_TICKS_BETWEEN_TRIES = 10
_LONGEST_GAP = 2**31

log = structlog.get_logger()


class Store:
    """Make it and `recover` before the engine's thread starts; the rest is for that thread."""

    def __init__(self, path: Path, lineup: Lineup) -> None:
        """Raises `InUse`."""
        self._folder, self._lineup = Folder(path), lineup
        self._journal: Journal | None = None
        self._faults: dict[str, str] = {}
        self._is_newer = self._is_unwritten = False
        self._last: Entry | None = None
        self._is_ours = False  # whether `_last` is a tick of this run
        self._writer = ThreadPoolExecutor(1, "gfs-store")
        self._saving: Future[None] | None = None
        self._saved: Models = lineup.setup.models
        self._unsaved_ticks, self._saved_at = _TICKS_BETWEEN_SAVES, 0.0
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
        return {
            "state": f"The state cannot be kept in {self._folder.path} ({fault}). The field goes "
            "on, but a restart will lose what is not kept: mend that, or give another --state-dir"
        }

    def recover(self, refits: Refits) -> None:
        try:
            has_learned = self._recover()
        except Newer as error:
            has_learned, self._is_newer, self._last = False, True, None
            self._faults["version"] = f"a newer release wrote it, so it is left alone: {error}"
            self._lineup.start((), self._lineup.setup.models, self._lineup.setup.settings.tick)
        if self._lineup.setup.history and not has_learned:
            recovery.from_history(self._lineup, refits)
        self._lineup.forget_kinds()  # the tables may have changed, and the wire tells them anew
        self._open_journal()

    def hear(self, span: Span) -> None:
        if (entry := self._last) is None or not self._is_ours:
            return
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
            or time.thread_time() - self._saved_at > _WORK_BETWEEN_SAVES
            or any(model is not self._saved[name] for name, model in models.items())
        )

    def _save(self) -> None:
        lineup, last = self._lineup, self._last
        self._unsaved_ticks, self._saved_at = 0, time.thread_time()
        if self._is_newer or not lineup.controller.takes_turns:
            return
        ended = (last.step, last.tick, last.time) if last else (None, None, None)
        checkpoint = Checkpoint(
            ended[0],
            ended[1],
            ended[2],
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
                self._journal = Journal(self._folder.path / journal.NAME, writable=True)
            if self._faults.get("log") == "damaged":
                with self._trying("log"):
                    self._journal = Journal(self._folder.path / journal.NAME, writable=True)

    @contextmanager
    def _trying(self, what: str) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error, ValueError, InUse, Newer) as error:
            self._faults[what] = getattr(error, "strerror", None) or str(error)
            if what == "log" and journal.is_damage(error):
                self._set_log_aside(error)
                self._faults[what] = "damaged"
        else:
            self._faults.pop(what, None)

    def _set_log_aside(self, cause: Exception) -> None:
        if self._journal is not None:
            self._journal.close()
        self._journal, path = None, self._folder.path
        files = (path / f"{journal.NAME}{end}" for end in ("", "-wal", "-shm"))
        self._folder.set_aside(files, cause, "A new log begins")

    def _recover(self) -> bool:
        """Returns whether anything had been learned."""
        lineup, folder = self._lineup, self._folder
        if not lineup.controller.takes_turns:  # each tick stands alone, so there is only the log
            self._last = next(iter(self._entries(None, 1)), None)
            return False
        models = self._learned_models()
        try:
            if (checkpoint := folder.load_checkpoint()) is not None:
                recovery.from_checkpoint(lineup, models, checkpoint)
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            folder.set_aside([folder.filter_file], error, "It is made again from the log")
            checkpoint = None
        entries = self._entries(checkpoint and checkpoint.step, MOST_TICKS)
        if checkpoint is not None:
            recovery.replay(lineup, entries)
            if checkpoint.step is not None and checkpoint.tick is not None:
                self._last = Entry(checkpoint.step, checkpoint.tick, checkpoint.time)
        elif entries:
            recovery.from_log(lineup, models, entries)
        else:
            known = [name for model in models.values() if model for name in model.ids]
            lineup.start(known, models, lineup.setup.settings.tick)
        self._last = entries[-1] if entries else self._last
        if self._last is not None:
            log.info("Carrying on", state=str(folder.path), tick=self._last.tick)
        return self._last is not None

    def _learned_models(self) -> Models:
        setup = self._lineup.setup
        models, saved = dict(setup.models), dict(setup.models)
        for name in models:
            own = self._folder.load_model(name)
            found = own or (
                self._folder.load_model("") if name == self._lineup.quantities[0] else None
            )
            if found is not None and setup.goes_on_from(name, found[1]):
                models[name], self._lineup.origins[name] = found
                saved[name] = own and found[0]
        self._saved = saved
        return models

    def _entries(self, after: int | None, most: int) -> list[Entry]:
        entries: list[Entry] = []
        if os.path.exists(path := self._folder.path / journal.NAME):  # noqa: PTH110
            try:
                with closing(Journal(path, writable=False)) as earlier:
                    entries.extend(earlier.entries(after, most))
            except (sqlite3.Error, ValueError) as error:
                if journal.is_damage(error) and path.stat().st_size:
                    self._set_log_aside(error)
        return entries
