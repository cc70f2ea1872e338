"""`gfs-stream fill`."""

from pathlib import Path

import click
import numpy as np

from gfs_stream.base.errors import InputError
from gfs_stream.base.notes import counted
from gfs_stream.base.types import Readings
from gfs_stream.cli.file_options import file_options, readings_option
from gfs_stream.cli.fit import check_destination
from gfs_stream.cli.shell import log_notes, progress
from gfs_stream.cli.values import FILE, NEW_FILE
from gfs_stream.engine.filling import fill_readings
from gfs_stream.history.readings import read_readings
from gfs_stream.history.writing import write_readings
from gfs_stream.model.store import load_model
from gfs_stream.tables.options import FileOptions


@click.command()
@readings_option("--readings", help="A recording with gaps.")
@click.option("--out", type=NEW_FILE, required=True, help="The wide CSV to write.")
@click.option("--model", type=FILE, help="A model from `fit`.  [default: learn from the recording]")
@click.option("--std", type=NEW_FILE, help="Also write each value's standard deviation.")
@file_options
def fill(
    *,
    readings: tuple[Path, ...],
    out: Path,
    model: Path | None,
    std: Path | None,
    file_options: FileOptions,
) -> None:
    """Fill a recording's gaps, from earlier and later readings."""
    for path in filter(None, (out, std)):
        check_destination(path, *readings, model)
    if std is not None and std.resolve() == out.resolve():
        raise InputError(f"--out and --std are both {out}")
    fitted = None if model is None else load_model(model)
    recording = read_readings(readings, file_options)
    log_notes(recording.notes)
    with progress("filling") as advance:
        filled = fill_readings(recording, fitted, progress=advance)
    log_notes(filled.notes)
    write_readings(Readings(filled.ids, filled.times, filled.values), out)
    if std is not None:
        write_readings(Readings(filled.ids, filled.times, filled.std), std)
    count = int(np.isfinite(filled.values).sum() - np.isfinite(recording.values).sum())
    click.echo(
        f"{click.format_filename(out)}: {counted(count, 'value')} filled, in "
        f"{counted(len(filled.times), 'time step')} of {counted(len(filled.ids), 'node')}"
    )
