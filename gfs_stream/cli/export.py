"""`gfs-stream export`: the readings that the daemon has logged."""

import sqlite3
from collections.abc import Iterable
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import click
import numpy as np
import structlog

from gfs_stream.base.errors import InputError
from gfs_stream.base.notes import counted, listed
from gfs_stream.base.types import Readings
from gfs_stream.cli.fit import check_destination
from gfs_stream.cli.values import NEW_FILE
from gfs_stream.daemon.store.folder import Folder, default_folder
from gfs_stream.daemon.store.journal import Entry, Journal, Newer
from gfs_stream.daemon.store.recovery import stored_name
from gfs_stream.history.writing import write_readings

_YEAR_3000 = 32_503_680_000


@click.command()
@click.option(
    "--state-dir",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="The daemon's folder.  [default: that of --network]",
)
@click.option("--out", type=NEW_FILE, required=True, help="The CSV file to write.")
@click.option("--network", metavar="NAME", default="default", help="Whose default folder to read.")
@click.option("--quantity", metavar="NAME", help="Which of several.  [default: the first]")
def export(state_dir: Path | None, out: Path, network: str, quantity: str | None) -> None:
    """Write the readings that the daemon has logged as a wide CSV. It is safe while it runs."""
    folder = state_dir or default_folder(network)
    if not (path := Folder(folder).log_file).is_file():
        raise InputError(f"{folder} has no log of readings: give the daemon's --state-dir")
    check_destination(out, path)
    try:
        with closing(Journal(path, writable=False)) as logged:
            names = [name for entry in logged.entries(most=1) for name in entry.readings]
            readings = _readings(logged.entries(), _choose(quantity, names), names)
    except (sqlite3.Error, ValueError, Newer) as error:
        raise InputError(f"{path}: {error}") from None
    write_readings(readings, out)
    size = f"{counted(len(readings.ids), 'node')} in {counted(len(readings.times), 'tick')}"
    click.echo(f"{click.format_filename(out)}: the readings of {size}")


def _choose(quantity: str | None, names: list[str]) -> str:
    if len(names) < 2 and not any(names):
        return ""
    if quantity is None and len(names) > 1:
        structlog.get_logger().info(f"Writing {names[0]!r}; --quantity takes {listed(names)}")
    for name in names:
        if quantity is None or name.casefold() == quantity.casefold():
            return name
    raise ValueError(f"it has no {quantity!r}, but {listed(names)}")


def _readings(entries: Iterable[Entry], quantity: str, names: list[str]) -> Readings:
    columns: dict[str, int] = {}
    rows, clock = [], []
    for entry in entries:
        stored = stored_name(quantity, names, entry.readings)
        if readings := entry.readings[stored] if stored is not None else None:
            nodes = np.array([columns.setdefault(name, len(columns)) for name in readings])
            rows.append((nodes, np.array(list(readings.values()), float)))
            clock.append(Entry(entry.step, entry.tick, entry.time, entry.seconds))
    if not rows:
        raise ValueError("it has no readings yet")
    values = np.full((len(rows), len(columns)), np.nan)
    for row, (nodes, numbers) in zip(values, rows, strict=True):
        row[nodes] = numbers
    return Readings(tuple(columns), _labels(clock), values)


def _labels(clock: list[Entry]) -> tuple[str, ...]:
    """UTC times; or else numbers of ticks, if a clock gave no time or went back."""
    times = np.array([entry.time for entry in clock], float)
    gaps = np.diff(times)
    if not ((times >= 0) & (times < _YEAR_3000)).all() or (gaps < 1e-3).any():
        return tuple(str(entry.step) for entry in clock)
    precision = "seconds" if (gaps >= 30).all() else "milliseconds"
    return tuple(datetime.fromtimestamp(t, UTC).isoformat("T", precision) for t in times.tolist())
