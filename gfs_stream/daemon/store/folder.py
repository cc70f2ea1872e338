"""The files in `--state-dir`: the lock, the log, the filter and the learned models."""

import contextlib
import hashlib
import os
import re
import sqlite3
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import orjson
import structlog

from gfs_stream.base.atomic import replacing
from gfs_stream.base.errors import InputError
from gfs_stream.daemon.packing import pack, unpack
from gfs_stream.daemon.store.journal import Entry, Journal, Newer, is_damage
from gfs_stream.engine.snapshot import Snapshot
from gfs_stream.model.field_model import FieldModel
from gfs_stream.model.store import load_model, save_model

_FORMAT, _VERSION = "gfs-stream filter", 1
_MOST_BYTES = 2**32
_NOTE = "Learned by the daemon. Origin: "

log = structlog.get_logger()


class InUse(Exception):
    """Another daemon has the folder."""


class Checkpoint(NamedTuple):
    """The engine after the tick of `step`. `kinds` are as in the log's events."""

    step: int | None
    tick: int | None
    time: float | None
    seconds: float | None
    kinds: dict[str, Any]
    snapshot: Snapshot


def default_folder(network: str) -> Path:
    home = Path(os.environ.get("XDG_STATE_HOME", ""))
    if not home.is_absolute():
        home = Path(os.path.expanduser("~/.local/state"))  # noqa: PTH111 (`Path`'s raises)
    return home / "gfs-stream" / _file_name(network)


class Folder:
    def __init__(self, path: Path) -> None:
        self.path, self.filter_file, self.log_file = path, path / "filter", path / "readings.sqlite"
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
        return self.path / f"learned{'-' * bool(quantity)}{_file_name(quantity)}.model"

    def save_model(self, quantity: str, model: FieldModel, origin: str) -> None:
        save_model(replace(model, notes=(_NOTE + origin,)), self.model_file(quantity))

    def load_model(self, quantity: str) -> tuple[FieldModel, str] | None:
        """With the origin that it was saved with."""
        if not os.path.exists(file := self.model_file(quantity)):  # noqa: PTH110
            return None
        try:
            model = load_model(file)
        except InputError as error:
            if "upgrade gfs-stream" in str(error):
                raise Newer(str(error)) from None
            if not isinstance(error.__cause__, PermissionError):
                self.set_aside([file], "it is not a whole model", "The model is learned again")
            return None
        return model, "".join(model.notes).removeprefix(_NOTE)

    def save_checkpoint(self, checkpoint: Checkpoint) -> None:
        about = checkpoint._asdict()
        packed = pack(about.pop("snapshot"))
        with replacing(self.filter_file) as file:
            file.write(orjson.dumps({"format": _FORMAT, "version": _VERSION, **about}) + b"\n")
            file.write(packed)

    def load_checkpoint(self) -> Checkpoint | None:
        """Raises ValueError, LookupError or TypeError if it is damaged."""
        try:
            header, _, packed = self.filter_file.read_bytes().partition(b"\n")
        except OSError:
            return None
        about = orjson.loads(header)
        if about["version"] > _VERSION:
            versions = f"version {about['version']}, and this release reads {_VERSION}"
            raise Newer(f"{self.filter_file} has {versions}")
        stored = {key: about[key] for key in Checkpoint._fields[:-1]}
        return Checkpoint(**stored, snapshot=unpack(packed, _MOST_BYTES))

    def entries(self, after: int | None, most: int) -> list[Entry]:
        """The log's latest, or as many of them as can be read."""
        entries: list[Entry] = []
        try:
            if self.log_file.stat().st_size:
                with contextlib.closing(Journal(self.log_file, writable=False)) as journal:
                    entries.extend(journal.entries(after, most))
        except (OSError, sqlite3.Error, ValueError) as error:
            if is_damage(error):
                self.set_log_aside(error)
        return entries

    def set_log_aside(self, cause: Exception) -> None:
        files = (Path(f"{self.log_file}{end}") for end in ("", "-wal", "-shm"))
        self.set_aside(files, cause, "A new log begins")

    def set_aside(self, files: Iterable[Path], cause: object, remedy: str) -> None:
        first, *_ = files = list(files)
        log.warning(f"{first} is damaged ({cause}), and is set aside as *.damaged. {remedy}")
        for file in files:
            with contextlib.suppress(OSError):
                file.replace(file.with_name(f"{file.name}.damaged"))


def _file_name(text: str) -> str:
    """Different texts get different names, even where case does not count."""
    plain = re.sub(r"[^a-z0-9_-]", "_", text.lower())[:40]
    return text if plain == text else f"{plain}.{hashlib.sha256(text.encode()).hexdigest()[:8]}"
