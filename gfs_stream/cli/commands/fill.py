"""`gfs-stream fill`."""

from pathlib import Path

import click

from gfs_stream.base.errors import InputError
from gfs_stream.base.notes import counted
from gfs_stream.cli.commands.fit import check_destination, optional_network
from gfs_stream.cli.options.files import file_options, readings_option
from gfs_stream.cli.options.values import FILE, NEW_FILE
from gfs_stream.cli.shell import log_notes, progress
from gfs_stream.tables.options import FileOptions


@click.command()
@readings_option("--readings", help="The recording whose gaps are to be filled.")
@click.option(
    "--out", type=NEW_FILE, required=True, help="Write the filled table to this CSV file."
)
@click.option("--model", type=FILE, help="Use this model from `fit`.  [default: learn one]")
@click.option("--std", type=NEW_FILE, help="Also write each value's standard deviation here.")
@click.option(
    "--graph",
    type=FILE,
    help="The sensors' positions. One that has no readings is estimated from them.",
)
@click.option(
    "--places", type=FILE, help="Add a column for each of these positions, which have no sensor."
)
@click.option("--mend", is_flag=True, help="Also replace the faulty readings that `check` finds.")
@file_options
def fill(
    *,
    readings: tuple[Path, ...],
    out: Path,
    model: Path | None,
    std: Path | None,
    graph: Path | None,
    places: Path | None,
    mend: bool,
    file_options: FileOptions,
) -> None:
    """Fill a recording's gaps, from earlier and later readings."""
    from gfs_stream.base.types import Places, Readings
    from gfs_stream.engine.offline.checking.findings import Examination
    from gfs_stream.engine.offline.filling import fill_readings
    from gfs_stream.engine.offline.places import with_places
    from gfs_stream.history.readings import read_readings
    from gfs_stream.history.writing import write_readings
    from gfs_stream.model.places import check_places, unplaced
    from gfs_stream.model.store import load_model
    from gfs_stream.network.reading import read_places

    for path in filter(None, (out, std)):
        check_destination(path, *readings, model, graph, places)
    if std is not None and std.resolve() == out.resolve():
        raise InputError(f"--out and --std are both {out}")
    fitted = None if model is None else load_model(model)
    recording = read_readings(readings, file_options)
    log_notes(recording.notes)
    sited = optional_network(graph, None, file_options) or fitted
    sensors = sited.positions if sited else None
    wanted = None if places is None else read_places(places, file_options)
    if wanted is not None:
        log_notes(check_places(wanted, recording.ids + (sited.ids if sited else ()), sensors))
    elif graph and not sensors:
        raise InputError(f"{graph} has no positions")
    if graph and sited:
        log_notes(unplaced(recording.ids, sited.ids))
    if mend:
        with progress("checking") as advance:
            recording = Examination(recording, advance).mended()
        log_notes(recording.notes)
    with progress("filling") as advance:
        filled = fill_readings(recording, fitted, progress=advance)
    log_notes(filled.notes)
    if sited and sensors:
        learned = set(fitted.ids) - set(fitted.unlearned) if fitted else set()
        known = learned.union(recording.ids)
        filled = with_places(filled, Places(sited.ids, sensors), known, wanted, recording.nature)
    for file, values in ((out, filled.values), (std, filled.std)):
        if file is not None:
            write_readings(Readings(filled.ids, filled.times, filled.rounded(values)), file)
    click.echo(
        f"{click.format_filename(out)}: {counted(filled.count, 'value')} filled, in "
        f"{counted(len(filled.times), 'time step')} of {counted(len(filled.ids), 'node')}"
    )
