"""The readings in the daemon's log, for `gfs-stream export`."""

import sqlite3
from collections.abc import Iterable
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import structlog

from gfs_stream.base.errors import InputError, NewerFormat
from gfs_stream.base.notes import listed
from gfs_stream.base.types import Readings
from gfs_stream.daemon.core.batch import Batch
from gfs_stream.daemon.store.journal import Journal, stored_name

_YEAR_3000 = 32_503_680_000


def read_log(path: Path, quantity: str | None) -> Readings:
    try:
        with closing(Journal(path, writable=False)) as logged:
            names = [name for batch in logged.batches(most=1) for name in batch.readings]
            return _readings(logged.batches(), _choose(quantity, names), names)
    except (sqlite3.Error, ValueError, NewerFormat) as error:
        raise InputError(f"{path}: {error}") from None


def _choose(quantity: str | None, names: list[str]) -> str:
    if len(names) < 2 and not any(names):
        return ""
    if quantity is None and len(names) > 1:
        structlog.get_logger().info(f"Writing {names[0]!r}; --quantity takes {listed(names)}")
    for name in names:
        if quantity is None or name.casefold() == quantity.casefold():
            return name
    raise ValueError(f"it has no {quantity!r}, but {listed(names)}")


def _readings(batches: Iterable[Batch], quantity: str, names: list[str]) -> Readings:
    columns: dict[str, int] = {}
    rows, clock = [], []
    for batch in batches:
        stored = stored_name(quantity, names, batch.readings)
        if readings := batch.readings[stored] if stored is not None else None:
            nodes = np.array([columns.setdefault(name, len(columns)) for name in readings])
            rows.append((nodes, np.array(list(readings.values()), float)))
            clock.append(Batch(batch.step, batch.tick, batch.time, batch.seconds))
    if not rows:
        raise ValueError("it has no readings yet")
    values = np.full((len(rows), len(columns)), np.nan)
    for row, (nodes, numbers) in zip(values, rows, strict=True):
        row[nodes] = numbers
    return Readings(tuple(columns), _labels(clock), values)


def _labels(clock: list[Batch]) -> tuple[str, ...]:
    """UTC times; or else numbers of ticks, if a clock gave no time or went back."""
    times = np.array([batch.time for batch in clock], float)
    gaps = np.diff(times)
    if not ((times >= 0) & (times < _YEAR_3000)).all() or (gaps < 1e-3).any():
        return tuple(str(batch.step) for batch in clock)
    precision = "seconds" if (gaps >= 30).all() else "milliseconds"
    return tuple(datetime.fromtimestamp(t, UTC).isoformat("T", precision) for t in times.tolist())
