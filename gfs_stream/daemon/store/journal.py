"""The log of readings: an SQLite file with a row per tick, which is bounded and safe from kills."""

import math
import sqlite3
from collections.abc import Collection, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import orjson

from gfs_stream.base.errors import NewerFormat
from gfs_stream.daemon.core.batch import Batch, CutOff, Kind
from gfs_stream.engine.nodes.modes import CONTROLS
from gfs_stream.engine.nodes.states import Cause

FILE_NAME = "readings.sqlite"
MOST_TICKS = 20_000
MOST_BYTES = 64 * 2**20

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


class Journal:
    """Raises `sqlite3.Error`, `ValueError` for what is not a whole log, and `NewerFormat`."""

    def __init__(self, path: Path, *, writable: bool) -> None:
        self._writes = 0
        self._last_row: tuple[Any, ...] = ()
        self._database = _connect(path, writable)
        try:
            self._check(writable)
        except BaseException:
            self.close()
            raise

    def write(self, batch: Batch) -> None:
        """Again for the same step, it replaces the row."""
        if (row := _row_of(batch)) == self._last_row:
            return
        self._database.execute("REPLACE INTO ticks VALUES (?, ?, ?, ?, ?, ?)", row)
        self._last_row = row
        self._writes += 1
        if self._writes % _PRUNED_TOGETHER == 1 or self._size > MOST_BYTES:
            self._prune()

    def batches(self, after: int | None = None, most: int = MOST_TICKS) -> Iterator[Batch]:
        """The latest, oldest first."""
        steps = "SELECT step FROM ticks WHERE step > ? ORDER BY step DESC LIMIT ?"
        rows = self._database.execute(
            f"SELECT * FROM ticks WHERE step >= (SELECT min(step) FROM ({steps})) ORDER BY step",
            (-(2**63) if after is None else after, most),
        )
        return map(_batch_of, rows)

    def backwards(self) -> Iterator[Batch]:
        return map(_batch_of, self._database.execute("SELECT * FROM ticks ORDER BY step DESC"))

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
        kept = max(kept, 1)
        if count > kept:
            oldest = "SELECT step FROM ticks ORDER BY step LIMIT 1 OFFSET ?"
            self._database.execute(f"DELETE FROM ticks WHERE step < ({oldest})", [count - kept])

    def _check(self, writable: bool) -> None:
        database = self._database
        version = self._pragma("user_version")
        if self._pragma("application_id") == _APPLICATION and version > _VERSION:
            raise NewerFormat(f"the log has version {version}, and this release reads {_VERSION}")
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


def read_backwards(folder: Path) -> Generator[Batch, None, None]:
    """A state folder's ticks, newest first, as far as they can be read. It changes nothing."""
    with (
        suppress(sqlite3.Error, ValueError),
        closing(Journal(folder / FILE_NAME, writable=False)) as journal,
    ):
        yield from journal.backwards()


def nodes_in(batches: Iterable[Batch]) -> tuple[str, ...]:
    """The nodes that these ticks, oldest first, know of and that have not left since."""
    ids: dict[str, None] = {}
    for batch in batches:
        for name in batch.left:
            ids.pop(name, None)
        for names in batch.joined, *batch.readings.values():
            ids.update(dict.fromkeys(names))
    return tuple(ids)


def stored_name(name: str, names: Sequence[str], stored: Collection[str]) -> str | None:
    """What the quantity was called then. One that was alone and nameless is the first."""
    if name in stored:
        return name
    if name != names[0]:
        return None
    if "" in stored:
        return ""
    return next(iter(stored), None) if name == "" else None


def is_damage(error: Exception) -> bool:
    """Otherwise the disk is at fault, and the file may be sound."""
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return type(error) is ValueError or code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def encode_kinds(kinds: Mapping[str, Kind]) -> dict[str, Any]:
    """The keys that describe devices, in a row's events and in the filter's header."""
    return {
        "kinds": {node: [kind.control, kind.thresholds] for node, kind in kinds.items()},
        "heartbeats": {node: kind.heartbeat for node, kind in kinds.items() if kind.heartbeat},
        "delays": {node: kind.delay for node, kind in kinds.items() if kind.delay},
    }


def decode_kinds(stored: Mapping[str, Any]) -> dict[str, Kind]:
    kinds = {}
    heartbeats = _numbers(stored.get("heartbeats", {}))
    delays = _numbers(stored.get("delays", {}))
    for node, (control, thresholds) in stored.get("kinds", {}).items():
        if control not in (None, *CONTROLS):
            raise ValueError(f"{control!r} is not a control")
        # JSON has no infinity, so a threshold that is not yet in force is null.
        limits = {name: math.inf if x is None else float(x) for name, x in thresholds.items()}
        kinds[node] = Kind(control, limits, heartbeats.get(node), delays.get(node, 0.0))
    return kinds


def _row_of(batch: Batch) -> tuple[Any, ...]:
    events = encode_kinds(batch.kinds) | {
        "joined": batch.joined,
        "left": batch.left,
        "changes": batch.changes,
        "breaks": {quantity: causes for quantity, causes in batch.breaks.items() if causes},
        "kept": batch.kept,
        "batteries": batch.batteries,
        "cut_off": batch.cut_off and [sorted(batch.cut_off.names), batch.cut_off.all_but],
    }
    events = {key: value for key, value in events.items() if value}
    texts = (orjson.dumps(part).decode() for part in (batch.readings, events))
    return batch.step, batch.tick, batch.time, batch.seconds, *texts


def _batch_of(row: tuple[Any, ...]) -> Batch:
    """Every part is checked here, so that a later error is never taken for damage to the log."""
    step, tick, time, seconds, readings, events = row
    try:
        events = orjson.loads(events)
        cut_off = events.get("cut_off")
        return Batch(
            step=step,
            tick=int(tick),
            time=None if time is None else float(time),
            seconds=None if seconds is None else float(seconds),
            readings={name: _numbers(some) for name, some in orjson.loads(readings).items()},
            joined=list(map(str, events.get("joined", ()))),
            left=list(map(str, events.get("left", ()))),
            changes={node: int(change) for node, change in events.get("changes", {}).items()},
            breaks={
                quantity: {node: Cause(cause) for node, cause in causes.items()}
                for quantity, causes in events.get("breaks", {}).items()
            },
            kept=list(map(str, events.get("kept", ()))),
            kinds=decode_kinds(events),
            batteries=_numbers(events.get("batteries", {})),
            cut_off=CutOff(frozenset(cut_off[0]), bool(cut_off[1])) if cut_off else None,
        )
    except (ValueError, TypeError, LookupError, AttributeError):
        raise ValueError(f"the row of tick {tick} cannot be read") from None


def _numbers(by_node: Mapping[str, Any]) -> dict[str, float]:
    return {node: float(value) for node, value in by_node.items()}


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
