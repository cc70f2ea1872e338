"""`gfs-sim demo`."""

import click

from gfs_sim.cli.display import print_totals
from gfs_sim.cli.playing import seed_option
from gfs_sim.cli.stage import run_demo
from gfs_sim.cli.stopping import exit_on_sigterm, run_until_stopped
from gfs_sim.player.results import Totals
from gfs_stream.cli.shell import configure_logging
from gfs_stream.cli.values import DURATION


@click.command()
@click.option(
    "--ticks",
    type=click.IntRange(min=1),
    metavar="N",
    show_default="until Ctrl-C",
    help="Stop after N.",
)
@click.option("--pace", type=DURATION, default="500ms", help="The least time per tick.")
@seed_option
def demo(ticks: int | None, pace: float, seed: int) -> None:
    """Run a broker, the daemon and 1,000 simulated sensors, on free loopback ports."""
    exit_on_sigterm()
    configure_logging("warning")  # so that the addresses come first
    totals = Totals()
    run_until_stopped(run_demo(ticks, pace, seed, totals))
    print_totals(totals)
