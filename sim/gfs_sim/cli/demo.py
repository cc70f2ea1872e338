"""`gfs-sim demo`."""

from typing import Any

import click
import numpy as np

from gfs_sim.cli.autopilot import run_autopilot
from gfs_sim.cli.display import print_tick, print_totals
from gfs_sim.cli.playing import seed_option
from gfs_sim.cli.stage import NETWORK, Ports, staged
from gfs_sim.cli.stopping import exit_on_sigterm, run_until_stopped
from gfs_sim.paper.scenario import Conditions, paper_world
from gfs_sim.player.player import Playback, play
from gfs_sim.player.results import TickResult, Totals
from gfs_sim.world.graphs import generate
from gfs_stream.cli.options.values import DURATION
from gfs_stream.cli.shell import configure_logging

# The paper's settings for its experiment with changing availability.
_NODES = 1000
_BANDWIDTH = 50
_BUDGET = 150
_MAX_EXCHANGES = 50
_CONDITIONS = Conditions(p0=0.8, epsilon=0.02)
_PORT: dict[str, Any] = {
    "type": click.IntRange(1, 65535),
    "metavar": "PORT",
    "show_default": "any free one",
}


@click.command()
@click.option(
    "--autopilot",
    is_flag=True,
    help="Instead, an unknown fleet is learned and put to rest, and meets a storm and a fault.",
)
@click.option(
    "--ticks",
    type=click.IntRange(min=1),
    metavar="N",
    show_default="until Ctrl-C",
    help="Stop after N.",
)
@click.option(
    "--pace",
    type=DURATION,
    show_default="500ms; 150ms with --autopilot",
    help="The least time per tick.",
)
@click.option("--http-port", **_PORT, help="The port of the live page and the metrics.")
@click.option("--mqtt-port", **_PORT, help="The port of the broker.")
@seed_option
def demo(
    *,
    autopilot: bool,
    ticks: int | None,
    pace: float | None,
    http_port: int | None,
    mqtt_port: int | None,
    seed: int,
) -> None:
    """Run a broker, the daemon and 1,000 simulated sensors, on the loopback address."""
    exit_on_sigterm()
    configure_logging("warning")  # so that the addresses come first
    ports = Ports(mqtt=mqtt_port or 0, http=http_port or 0)
    if autopilot:
        run_autopilot(ports, ticks, pace or 0.15, seed)
        return
    totals = Totals()
    run_until_stopped(_play_the_paper(ports, Playback(ticks, period=pace or 0.5), seed, totals))
    print_totals(totals)


async def _play_the_paper(ports: Ports, playback: Playback, seed: int, totals: Totals) -> None:
    graph_rng, world_rng = np.random.default_rng(seed).spawn(2)
    sensors = generate("sensor", _NODES, graph_rng)
    options = (
        f"--bandwidth={_BANDWIDTH}",
        f"--budget={_BUDGET}",
        f"--max-exchanges={_MAX_EXCHANGES}",
    )

    def on_tick(result: TickResult) -> None:
        if result.tick == 1:
            click.echo(
                f"{stage.addresses}\n{_BUDGET} of {_NODES:,} sensors are awake, and "
                f"{_CONDITIONS.epsilon:.0%} go or come back each tick. Ctrl-C stops.\n"
            )
        totals.add(result)
        print_tick(result)

    async with staged(ports, *options, graph=sensors) as stage:
        world = paper_world(sensors, _BANDWIDTH, _CONDITIONS, world_rng)
        await play(world, stage.broker, NETWORK, playback, on_tick)
