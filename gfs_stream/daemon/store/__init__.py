"""What outlasts the daemon, in `--state-dir`.

Each tick adds a row to the log, before its field is published. The filter and the models are larger
and are written seldom; a restart takes them up, and plays the log's later rows again. No fault of
the disk stops a tick: it is one of `problems`, and writing is tried again.
"""

import copy
import sqlite3
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import structlog

from gfs_stream.base.errors import NewerFormat
from gfs_stream.daemon.core.batch import Batch
from gfs_stream.daemon.core.machine import Clock, Submit
from gfs_stream.daemon.core.setup import Models
from gfs_stream.daemon.runtime.runtime import Runtime
from gfs_stream.daemon.store import recovery
from gfs_stream.daemon.store.folder import Checkpoint, Folder
from gfs_stream.daemon.store.journal import Journal, is_damage
from gfs_stream.model.field_model import is_learned

_TICKS_BETWEEN_SAVES = 500
_WORK_BETWEEN_SAVES = 10.0  # seconds of the engine's time, which a restart would spend again
_TICKS_BETWEEN_TRIES = 10
_DAMAGED = "its log is damaged"
_LONGEST_GAP = 2**31

log = structlog.get_logger()


class Store:
    """Make it and `recover` before the engine's thread starts; the rest is for that thread."""

    def __init__(self, path: Path, runtime: Runtime, clock: Clock, submit: Submit) -> None:
        """`submit` runs the slow writes. Raises `InUse`."""
        self.path = path
        self._folder = Folder(path)
        self._runtime = runtime
        self._journal: Journal | None = None
        self._faults: dict[str, str] = {}
        self._left_alone: str | None = None  # why nothing in the folder may be changed
        self._last: Batch | None = None
        self._is_ours = False  # whether `_last` is a tick of this run
        self._clock = clock
        self._submit = submit
        self._saving: Future[None] | None = None
        self._saved: Models = runtime.setup.models
        self._unsaved_ticks = _TICKS_BETWEEN_SAVES
        self._saved_at = 0.0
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
        if self._left_alone is not None:
            return {"state": f"The state folder {self.path} is left unused, {self._left_alone}"}
        if (fault := next(iter(self._faults.copy().values()), None)) is None:
            return {}
        return {
            "state": f"The daemon cannot save its state in {self.path} ({fault}). It goes on "
            "estimating, but a restart would lose what it learns. Check whether the disk is full "
            "or read-only, or give another --state-dir"
        }

    def recover(self, refit: Submit) -> None:
        """Bring the runtime to where the last run left off, or start it from its history."""
        runtime = self._runtime
        setup = runtime.setup
        with self._reading():
            if self._has_memory:
                self._last, self._saved = recovery.recover(runtime, self._folder)
        if self._left_alone is not None:
            runtime.start((), setup.models, setup.settings.tick)
        has_learned = self._last and all(map(is_learned, runtime.controller.models.values()))
        if setup.history and not has_learned:
            recovery.from_history(runtime, refit)
        runtime.doubt_earlier_run()
        self.begin()

    def begin(self) -> None:
        """Go on from the log's end. An engine that is already running needs no more than this."""
        if self._last is None and self._left_alone is None:
            with self._reading():
                self._last = next(iter(self._folder.batches(None, 1)), None)
        self._open_journal()

    def turn(self, batch: Batch) -> None:
        """Between two ticks, before the nodes change. The caller goes on filling `batch`."""
        self.write()
        self._unsaved_ticks += 1
        if self._is_due and (self._saving is None or self._saving.done()):
            self._save()
        last = self._last or Batch()
        batch.step = last.step + min(max(batch.tick - last.tick, bool(self._last)), _LONGEST_GAP)
        batch.readings = {name: {} for name in self._runtime.quantities}
        self._last = batch
        self._is_ours = True

    def write(self) -> None:
        """Log the open tick as far as it has come."""
        if (batch := self._last) is None or not self._is_ours:
            return
        if self._journal is None and batch.step % _TICKS_BETWEEN_TRIES == 0:
            self._open_journal()
        if self._journal is not None:
            with self._writing("log"):
                self._journal.write(batch if self._has_memory else replace(batch, changes={}))

    def close(self) -> None:
        if self._is_ours:
            self.write()
            self._save()
        self.abandon()

    def abandon(self) -> None:
        """What is being written is finished, and nothing more is."""
        if self._saving is not None:
            self._saving.result()
        if self._journal is not None:
            self._journal.close()
        self._folder.release()

    @property
    def _has_memory(self) -> bool:
        """Otherwise each tick stands alone, so only its readings are worth keeping."""
        return self._runtime.controller.takes_turns

    @property
    def _is_due(self) -> bool:
        if "filter" in self._faults:
            return self._unsaved_ticks >= _TICKS_BETWEEN_TRIES
        models = self._runtime.controller.models
        return (
            self._unsaved_ticks >= _TICKS_BETWEEN_SAVES
            or self._clock.work() - self._saved_at > _WORK_BETWEEN_SAVES
            or any(model is not self._saved[name] for name, model in models.items())
        )

    def _save(self) -> None:
        runtime = self._runtime
        self._unsaved_ticks = 0
        self._saved_at = self._clock.work()
        if self._left_alone is not None or not self._has_memory:
            return
        runtime.controller.end_tick()
        checkpoint = Checkpoint(
            step=self._last.step if self._last else None,
            tick=self.last_tick,
            time=self.last_time,
            seconds=runtime.controller.policy.tick,
            ids=runtime.nodes.ids,
            kinds=dict(runtime.kinds),
            snapshot=copy.deepcopy(runtime.snapshot()),
        )
        models = runtime.controller.models
        origins = runtime.origins
        given = runtime.setup.models

        def save() -> None:
            with self._writing("filter"):
                self._folder.claim()
                for name, model in models.items():
                    if model and model is not self._saved[name] and model is not given[name]:
                        self._folder.save_model(name, model, origins[name])
                self._folder.save_checkpoint(checkpoint)
                self._saved = models

        self._saving = self._submit(save)

    def _open_journal(self) -> None:
        for _ in range(2 if self._left_alone is None else 0):  # again if the first was set aside
            with self._writing("log"):
                self._folder.claim()
                self._journal = Journal(self._folder.log_file, writable=True)
            if self._faults.get("log") != _DAMAGED:
                break

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Damaged files are set aside where they are found, so these errors say nothing of them."""
        try:
            yield
        except NewerFormat as error:
            self._left_alone = (
                f"because a newer release wrote it ({error}). Upgrade gfs-stream, or give another "
                "--state-dir"
            )
        except Exception as error:
            log.exception("The state could not be restored")
            self._left_alone = (
                f"because restoring it failed ({error!r}), although its files seem sound. Restart "
                "the daemon to try again, or give another --state-dir"
            )

    @contextmanager
    def _writing(self, what: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._faults[what] = getattr(error, "strerror", None) or str(error)
            if what == "log" and is_damage(error):
                if self._journal is not None:
                    self._journal.close()
                self._journal = None
                self._folder.set_log_aside(error)
                self._faults[what] = _DAMAGED
        else:
            if self._faults.pop(what, None) and what == "log":
                self._unsaved_ticks = _TICKS_BETWEEN_SAVES  # a log with a hole cannot be replayed
