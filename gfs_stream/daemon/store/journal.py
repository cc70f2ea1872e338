"""The log of readings: an SQLite file with a row per tick, which is bounded and safe from kills."""

import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import orjson

MOST_TICKS, MOST_BYTES = 20_000, 64 * 2**20

_VERSION = 1
_APPLICATION = int.from_bytes(b"GFSL")
_PRUNED_TOGETHER = 100  # so that most ticks write only the end of the file
_SCHEMA = f"""
BEGIN;
CREATE TABLE ticks (
    step INTEGER PRIMARY KEY, tick INTEGER NOT NULL, time REAL, seconds REAL,
    readings TEXT NOT NULL, events TEXT NOT NULL
);
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {_VERSION};
COMMIT;
"""


class Newer(Exception):
    """A file that a later release wrote. It is left as it is."""


@dataclass
class Entry:
    """A tick. `step` counts as `tick` does, but goes on when the clock restarts.

    `readings` are by quantity and node id. `events` has, where there were any, who `joined` and
    `left` before it opened, and the `changes`, `kinds` and `batteries` heard in it.
    """

    step: int
    tick: int
    time: float | None = None
    seconds: float | None = None
    readings: dict[str, dict[str, float]] = field(default_factory=dict)
    events: dict[str, Any] = field(default_factory=dict)


class Journal:
    """Raises `sqlite3.Error`, `ValueError` for what is not a whole log, and `Newer`."""

    def __init__(self, path: Path, *, writable: bool) -> None:
        self._writes = 0
        self._database = _connect(path, writable)
        try:
            self._check(writable)
        except BaseException:
            self.close()
            raise

    def write(self, entry: Entry) -> None:
        """Again for the same step, it replaces the row."""
        texts = (orjson.dumps(part).decode() for part in (entry.readings, entry.events))
        row = entry.step, entry.tick, entry.time, entry.seconds, *texts
        self._database.execute("REPLACE INTO ticks VALUES (?, ?, ?, ?, ?, ?)", row)
        self._writes += 1
        if self._writes % _PRUNED_TOGETHER == 1 or self._size > MOST_BYTES:
            self._prune()

    def entries(self, after: int | None = None, most: int = MOST_TICKS) -> Iterator[Entry]:
        """The latest, oldest first."""
        steps = "SELECT step FROM ticks WHERE step > ? ORDER BY step DESC LIMIT ?"
        rows = self._database.execute(
            f"SELECT * FROM ticks WHERE step >= (SELECT min(step) FROM ({steps})) ORDER BY step",
            (-(2**63) if after is None else after, most),
        )
        for step, tick, time, seconds, readings, events in rows:
            yield Entry(step, tick, time, seconds, orjson.loads(readings), orjson.loads(events))

    def close(self) -> None:
        self._database.close()

    @property
    def _size(self) -> int:
        pages = self._pragma("page_count") - self._pragma("freelist_count")
        return int(pages * self._pragma("page_size"))

    def _prune(self) -> None:
        """SQLite reuses the pages, so the file stops growing."""
        (count,) = self._database.execute("SELECT count(*) FROM ticks").fetchone()
        kept = min(MOST_TICKS - _PRUNED_TOGETHER, int(0.98 * count * MOST_BYTES / self._size))
        if count > (kept := max(kept, 1)):
            oldest = "SELECT step FROM ticks ORDER BY step LIMIT 1 OFFSET ?"
            self._database.execute(f"DELETE FROM ticks WHERE step < ({oldest})", [count - kept])

    def _check(self, writable: bool) -> None:
        version, database = self._pragma("user_version"), self._database
        if self._pragma("application_id") == _APPLICATION and version > _VERSION:
            raise Newer(f"it has version {version}, and this release reads {_VERSION}")
        is_new = not self._pragma("schema_version")
        if is_new and not writable:
            raise sqlite3.OperationalError("it has no readings yet")
        if not is_new and self._pragma("application_id") != _APPLICATION:
            raise ValueError("it is not a log of readings")
        if writable:
            # A commit then only appends, and waits for no disk: a kill loses nothing, and a power
            # cut only the latest rows.
            database.execute("PRAGMA journal_mode = WAL")
            database.execute("PRAGMA synchronous = NORMAL")
            database.execute(f"PRAGMA journal_size_limit = {2**22}")
            if is_new:
                database.executescript(_SCHEMA)
            elif self._pragma("quick_check(1)") != "ok":
                raise ValueError("it fails SQLite's check")

    def _pragma(self, name: str) -> Any:
        return self._database.execute(f"PRAGMA {name}").fetchone()[0]


def is_damage(error: Exception) -> bool:
    """Otherwise the disk is at fault, and the file may be sound."""
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return isinstance(error, ValueError) or code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def _connect(path: Path, writable: bool) -> sqlite3.Connection:
    def connect(query: str) -> sqlite3.Connection:
        uri = f"{path.absolute().as_uri()}?{query}"
        return sqlite3.connect(uri, 1, isolation_level=None, check_same_thread=False, uri=True)

    if writable:
        return connect("mode=rwc")
    database = connect("mode=ro")
    try:
        database.execute("PRAGMA schema_version")
    except sqlite3.OperationalError:  # on a disk that cannot be written, nobody is changing it
        database.close()
        return connect("immutable=1")
    return database
