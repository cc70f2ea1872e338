"""`gfs-sim run`."""

import shlex
from pathlib import Path

import click
import numpy as np
import structlog
from click.core import ParameterSource

from gfs_sim.cli.playing import SHARE, Number, Show, play_options
from gfs_sim.cli.stopping import exit_on_sigterm
from gfs_sim.paper.scenario import Conditions, paper_world
from gfs_sim.world.graphs import FAMILIES, Family, generate
from gfs_sim.world.troubles import add_troubles
from gfs_stream.cli.options.broker import broker_options
from gfs_stream.cli.options.files import file_options
from gfs_stream.cli.options.values import FILE, NEW_FILE
from gfs_stream.cli.shell import log_notes
from gfs_stream.daemon.transport.broker import Broker
from gfs_stream.network import read_network, write_network
from gfs_stream.tables.options import FileOptions

_PAPER_BANDWIDTH = 50
_NODES_PER_MODE = 20
_SAMPLES_PER_MODE = 3


@click.command()
@click.option("--graph", type=FILE, help="The network, as for the daemon. Else one is generated.")
@click.option("--nodes", type=FILE, help="Coordinates to go with a file of edges.")
@click.option("--family", type=click.Choice(FAMILIES), default="sensor", help="What to generate.")
@click.option(
    "--size", type=click.IntRange(min=2), default=1000, metavar="N", help="Nodes to generate."
)
@click.option(
    "--write-graph", type=NEW_FILE, help="Save the network for the daemon: .npz, .graphml or .csv."
)
@click.option(
    "--bandwidth",
    type=click.IntRange(min=1),
    metavar="K",
    show_default="50, or N/20 if that is less",
    help="Graph frequencies in the signal.",
)
@click.option(
    "--snr",
    "snr_db",
    type=Number(-300, 300),
    default=Conditions.snr_db,
    help="Signal-to-noise ratio of a reading, in dB.",
)
@click.option(
    "--correlation",
    type=SHARE,
    default=Conditions.correlation,
    help="Of the signal from tick to tick; 0 draws it afresh.",
)
@click.option("--p0", type=SHARE, default=Conditions.p0, help="Share of nodes online at first.")
@click.option(
    "--epsilon",
    type=SHARE,
    default=Conditions.epsilon,
    help="Chance per tick that a node goes offline or comes back.",
)
@broker_options
@play_options(default_pace="1s")
@file_options
def run(
    *,
    graph: Path | None,
    nodes: Path | None,
    family: Family,
    size: int,
    write_graph: Path | None,
    bandwidth: int | None,
    seed: int,
    show: Show,
    broker: Broker,
    network: str,
    file_options: FileOptions,
    **conditions: float,
) -> None:
    """Play a simulated network against a daemon that has the same graph and --tick external.

    \b
      gfs-sim run --write-graph net.npz --ticks 0
      gfs-stream run --graph net.npz --budget 150 --bandwidth 50 --tick external &
      gfs-sim run --graph net.npz
    """
    exit_on_sigterm()
    _check_source(graph, nodes, write_graph)
    if show.playback.ticks == 0 and write_graph is None:
        raise click.UsageError("--ticks 0 plays nothing: it is for use with --write-graph")
    # Separate streams, so that a saved graph gives the same run as the generated one.
    graph_rng, world_rng, trouble_rng = np.random.default_rng(seed).spawn(3)
    sensors = (
        read_network(graph, nodes, file_options) if graph else generate(family, size, graph_rng)
    )
    log_notes(sensors.notes)
    node_count = len(sensors.ids)
    bandwidth = bandwidth or max(1, min(_PAPER_BANDWIDTH, node_count // _NODES_PER_MODE))
    if bandwidth > node_count:
        raise click.UsageError(f"--bandwidth {bandwidth} is more than the {node_count} nodes")

    if write_graph:
        write_network(sensors, write_graph)
        daemon = (
            f"gfs-stream run --graph {shlex.quote(str(write_graph))} --bandwidth {bandwidth} "
            f"--budget {min(node_count, _SAMPLES_PER_MODE * bandwidth)} --tick external "
            f"--broker {shlex.quote(str(broker))} --network {shlex.quote(network)}"
        )
        structlog.get_logger().info(f"wrote the graph; a daemon for it: {daemon}")
    elif graph is None:
        structlog.get_logger().info("generated a graph; --write-graph saves it for the daemon")
    if show.playback.ticks != 0:
        world = paper_world(sensors, bandwidth, Conditions(**conditions), world_rng)
        add_troubles(world, show.troubles, sensors.weights, trouble_rng)
        show.run(world, broker, network)


def _check_source(graph: Path | None, nodes: Path | None, write_graph: Path | None) -> None:
    if graph is None:
        if nodes is not None:
            raise click.UsageError("--nodes goes with --graph")
        return
    for name in ("family", "size"):
        if click.get_current_context().get_parameter_source(name) is not ParameterSource.DEFAULT:
            raise click.UsageError(f"--{name} is for a generated network, so not for --graph")
    if write_graph and write_graph.exists():
        for source in filter(None, (graph, nodes)):
            if write_graph.samefile(source):
                raise click.UsageError(f"--write-graph would overwrite the input {source}")
