"""`gfs-sim replay`."""

from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from gfs_sim.cli.playing import Show, play_options
from gfs_sim.cli.stopping import exit_on_sigterm
from gfs_sim.world.recording import recorded_world
from gfs_sim.world.troubles import add_troubles
from gfs_stream.base.ids import align_readings
from gfs_stream.cli.options.broker import broker_options
from gfs_stream.cli.options.files import file_options, readings_option
from gfs_stream.cli.options.values import FILE
from gfs_stream.cli.shell import log_notes
from gfs_stream.daemon.transport.broker import Broker
from gfs_stream.history.readings import read_readings
from gfs_stream.network import read_network
from gfs_stream.tables.options import FileOptions


@click.command()
@readings_option("--readings", help="Recorded readings.")
@click.option("--graph", type=FILE, help="The daemon's network, if not just the table's nodes.")
@click.option("--nodes", type=FILE, help="Coordinates to go with a file of edges.")
@broker_options
@play_options(default_pace="lockstep")
@file_options
def replay(
    *,
    readings: tuple[Path, ...],
    graph: Path | None,
    nodes: Path | None,
    seed: int,
    show: Show,
    broker: Broker,
    network: str,
    file_options: FileOptions,
) -> None:
    """Play recorded readings against a daemon that has their nodes and --tick external.

    Each row is a tick, and an empty cell is an outage. Dates in the table are the daemon's clock.
    """
    exit_on_sigterm()
    if nodes and not graph:
        raise click.UsageError("--nodes goes with --graph")
    if show.playback.ticks == 0:
        raise click.UsageError("--ticks 0 plays nothing")
    table, weights = read_readings(readings, file_options), None
    if graph:
        sensors = read_network(graph, nodes, file_options)
        log_notes(sensors.notes)
        table, weights = align_readings(table, sensors.ids), sensors.weights
    log_notes(table.notes)

    world = recorded_world(table.ids, table.values, table.times)
    add_troubles(world, show.troubles, weights, np.random.default_rng(seed))
    ticks = min(len(table.values), show.playback.ticks or len(table.values))
    replace(show, playback=replace(show.playback, ticks=ticks)).run(world, broker, network)
