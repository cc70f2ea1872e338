"""`gfs-stream fit`."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gfs_stream.base.errors import InputError
from gfs_stream.base.notes import counted
from gfs_stream.cli.options.files import file_options, readings_option
from gfs_stream.cli.options.values import FILE, NEW_FILE
from gfs_stream.cli.shell import log_notes, progress
from gfs_stream.tables.options import FileOptions

if TYPE_CHECKING:
    from gfs_stream.base.types import Network


@click.command()
@readings_option("--history", "--readings", "history", help="Learn from these past readings.")
@click.option("--out", type=NEW_FILE, required=True, help="Write the model to this file.")
@click.option(
    "--graph",
    type=FILE,
    help="This network improves a short history, and covers nodes that have none.",
)
@click.option("--nodes", type=FILE, help="This file gives coordinates for a --graph of edges.")
@file_options
def fit(
    *,
    history: tuple[Path, ...],
    out: Path,
    graph: Path | None,
    nodes: Path | None,
    file_options: FileOptions,
) -> None:
    """Learn a model from past readings, for --model."""
    from gfs_stream.history.readings import read_readings
    from gfs_stream.model.learned import fit_model
    from gfs_stream.model.store import save_model

    check_destination(out, *history, graph, nodes)
    network = optional_network(graph, nodes, file_options)
    readings = read_readings(history, file_options)
    log_notes(readings.notes)
    with progress("fitting") as advance:
        model = fit_model(readings, network, progress=advance)
    log_notes(model.notes)
    save_model(model, out)
    if entities := [name for name in model.ids if name.startswith("sensor.")]:
        device = re.sub(r"^sensor\.|_[^_]+$", "", entities[0])
        advice = (
            "The model's ids are Home Assistant's, but `run --preset` knows a sensor by its "
            "device's name in MQTT. To run this model on a preset, fit it again with that name "
            f"for each sensor, as in --rename {entities[0]}={device}"
        )
        log_notes([advice])
    click.echo(
        f"{click.format_filename(out)}: a model of {counted(len(model.ids), 'node')}, "
        f"from {counted(len(readings.times), 'time step')}"
    )


def optional_network(
    graph: Path | None, nodes: Path | None, options: FileOptions
) -> "Network | None":
    """The network of --graph and --nodes. A node table alone is a network too."""
    from gfs_stream.network import read_network

    source = graph or nodes
    if source is None:
        return None
    network = read_network(source, nodes if graph else None, options)
    log_notes(network.notes)
    return network


def check_destination(path: Path, *inputs: Path | None) -> None:
    """Refuse now, not after the work, a file that cannot be written or is one of the inputs."""
    from gfs_stream.tables.folders import files_in

    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: the folder {path.parent} is not writable")
    files = (file for source in inputs if source for file in files_in(source))
    if path.exists() and any(map(path.samefile, files)):
        raise InputError(f"{path} is also an input, and would be overwritten")
