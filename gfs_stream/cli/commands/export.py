"""`gfs-stream export`: the readings that the daemon has logged."""

from pathlib import Path

import click

from gfs_stream.base.errors import InputError
from gfs_stream.base.notes import counted
from gfs_stream.cli.commands.fit import check_destination
from gfs_stream.cli.options.values import NEW_FILE


@click.command()
@click.option(
    "--state-dir",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Read this state folder.  [default: that of --network]",
)
@click.option("--out", type=NEW_FILE, required=True, help="Write the readings to this CSV file.")
@click.option("--network", metavar="NAME", default="default", help="Read this network's folder.")
@click.option("--quantity", metavar="NAME", help="Write this quantity.  [default: the first]")
def export(state_dir: Path | None, out: Path, network: str, quantity: str | None) -> None:
    """Write the readings that the daemon has logged as a wide CSV. It is safe while it runs."""
    from gfs_stream.cli.commands.export_log import read_log
    from gfs_stream.daemon.store.folder import Folder, default_folder
    from gfs_stream.history.writing import write_readings

    folder = state_dir or default_folder(network)
    if not (path := Folder(folder).log_file).is_file():
        raise InputError(f"{folder} has no log of readings: give the daemon's --state-dir")
    check_destination(out, path)
    readings = read_log(path, quantity)
    write_readings(readings, out)
    size = f"{counted(len(readings.ids), 'node')} in {counted(len(readings.times), 'tick')}"
    click.echo(f"{click.format_filename(out)}: the readings of {size}")
