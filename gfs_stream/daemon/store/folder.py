"""The files in `--state-dir`: the lock, the log, the filter and the learned models."""

import contextlib
import hashlib
import os
import re
import sqlite3
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import orjson
import structlog

from gfs_stream.base.atomic import replacing
from gfs_stream.base.errors import InputError, NewerFormat
from gfs_stream.daemon.core.batch import Batch, Kind
from gfs_stream.daemon.core.packing import pack, unpack
from gfs_stream.daemon.store import journal
from gfs_stream.engine.snapshot import Snapshot, unpacked
from gfs_stream.model.field_model import FieldModel
from gfs_stream.model.store import load_model, save_model

_FORMAT = "gfs-stream filter"
_VERSION = 3  # the engine migrates the snapshots of earlier versions
_MOST_BYTES = 2**32
_NOTE = "Learned by the daemon. Origin: "

log = structlog.get_logger()


class InUse(Exception):
    """Another daemon has the folder."""


class Checkpoint(NamedTuple):
    """The engine after the tick of `step`."""

    step: int | None
    tick: int | None
    time: float | None
    seconds: float | None
    ids: tuple[str, ...]
    kinds: dict[str, Kind]
    snapshot: Snapshot


def default_folder(network: str) -> Path:
    home = Path(os.environ.get("XDG_STATE_HOME", ""))
    if not home.is_absolute():
        home = Path(os.path.expanduser("~/.local/state"))  # noqa: PTH111 (`Path`'s raises)
    return home / "gfs-stream" / _file_name(network)


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.filter_file = path / "filter"
        self.log_file = path / journal.FILE_NAME
        self._lock: sqlite3.Connection | None = None

    def claim(self) -> None:
        """Make it ours, for as long as this process lives. SQLite's lock works on every system."""
        if self._lock is not None:
            return
        self.path.mkdir(0o700, parents=True, exist_ok=True)
        file = self.path / "lock"
        if file.exists() and file.stat().st_size:
            file.write_bytes(b"")
        lock = sqlite3.connect(file, 0.5, isolation_level=None, check_same_thread=False)
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            lock.close()
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            raise InUse(
                f"another daemon is using {self.path}: stop it, or give each its own --state-dir"
            ) from None
        self._lock = lock
        for draft in self.path.glob(".*.part"):  # of a run that was killed as it wrote
            draft.unlink()

    def release(self) -> None:
        if self._lock is not None:
            self._lock.close()
            self._lock = None

    def model_file(self, quantity: str) -> Path:
        return self.path / (
            f"learned-{_file_name(quantity)}.model" if quantity else "learned.model"
        )

    def save_model(self, quantity: str, model: FieldModel, origin: str) -> None:
        save_model(replace(model, notes=(_NOTE + origin,)), self.model_file(quantity))

    def load_model(self, quantity: str) -> tuple[FieldModel, str] | None:
        """With the origin that it was saved with."""
        if not os.path.exists(file := self.model_file(quantity)):  # noqa: PTH110
            return None
        try:
            model = load_model(file)
        except NewerFormat:
            raise
        except InputError as error:
            if isinstance(error.__context__, MemoryError):
                raise MemoryError(f"{file} does not fit") from None
            if not isinstance(error.__cause__, PermissionError):
                self._set_aside([file], "it is not a whole model", "The model is learned again")
            return None
        return model, "".join(model.notes).removeprefix(_NOTE)

    def save_checkpoint(self, checkpoint: Checkpoint) -> None:
        header = {
            "format": _FORMAT,
            "version": _VERSION,
            "step": checkpoint.step,
            "tick": checkpoint.tick,
            "time": checkpoint.time,
            "seconds": checkpoint.seconds,
            **journal.encode_kinds(checkpoint.kinds),
        }
        packed = pack(checkpoint.snapshot)
        with replacing(self.filter_file) as file:
            file.write(orjson.dumps(header) + b"\n")
            file.write(packed)

    def load_checkpoint(self) -> Checkpoint | None:
        """None if there is none, or if it is damaged and now set aside. Raises `NewerFormat`."""
        try:
            line, _, packed = self.filter_file.read_bytes().partition(b"\n")
        except OSError:
            return None
        try:
            header = orjson.loads(line)
            if header["version"] <= _VERSION:
                snapshot = unpack(packed, _MOST_BYTES)
                return Checkpoint(
                    step=header["step"],
                    tick=header["tick"],
                    time=header["time"],
                    seconds=header["seconds"],
                    ids=unpacked(snapshot["ids"]),
                    kinds=journal.decode_kinds(header),
                    snapshot=snapshot,
                )
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            self.set_filter_aside(error)
            return None
        versions = f"version {header['version']}, and this release reads {_VERSION}"
        raise NewerFormat(f"the filter has {versions}")

    def batches(self, after: int | None, most: int) -> list[Batch]:
        """The log's latest, or as many of them as can be read. Raises `NewerFormat`."""
        batches: list[Batch] = []
        try:
            if self.log_file.stat().st_size:
                with contextlib.closing(journal.Journal(self.log_file, writable=False)) as opened:
                    batches.extend(opened.batches(after, most))
        except NewerFormat:
            raise
        except (OSError, sqlite3.Error, ValueError) as error:
            if journal.is_damage(error):
                self.set_log_aside(error)
        return batches

    def node_ids(self) -> tuple[str, ...]:
        """The nodes that the log knows of. It changes nothing, so a daemon may be running."""
        with (
            contextlib.suppress(sqlite3.Error, ValueError),
            contextlib.closing(journal.Journal(self.log_file, writable=False)) as opened,
        ):
            return journal.nodes_in(opened.batches())
        return ()

    def set_filter_aside(self, cause: Exception) -> None:
        self._set_aside([self.filter_file], cause, "The filter is made again from the log")

    def set_log_aside(self, cause: Exception) -> None:
        files = (Path(f"{self.log_file}{end}") for end in ("", "-wal", "-shm"))
        self._set_aside(files, cause, "A new log begins")

    def _set_aside(self, files: Iterable[Path], cause: object, remedy: str) -> None:
        first, *_ = files = list(files)
        log.warning(f"{first} is damaged ({cause}), and is set aside as *.damaged. {remedy}")
        for file in files:
            with contextlib.suppress(OSError):
                file.replace(file.with_name(f"{file.name}.damaged"))


def _file_name(text: str) -> str:
    """Different texts get different names, even where case does not count."""
    plain = re.sub(r"[^a-z0-9_-]", "_", text.lower())[:40]
    return text if plain == text else f"{plain}.{hashlib.sha256(text.encode()).hexdigest()[:8]}"
