"""The `gfs-sim` command."""

from typing import NoReturn

import click

from gfs_sim.cli.backtest import backtest
from gfs_sim.cli.demo import demo
from gfs_sim.cli.example import example
from gfs_sim.cli.fleet import fleet
from gfs_sim.cli.paper import paper
from gfs_sim.cli.replay import replay
from gfs_sim.cli.run import run
from gfs_stream.cli.shell import run_command


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="gfs-stream")
def cli() -> None:
    """Play a sensor network against the gfs-stream daemon, and run experiments."""


cli.add_command(backtest)
cli.add_command(demo)
cli.add_command(example)
cli.add_command(fleet)
cli.add_command(paper)
cli.add_command(replay)
cli.add_command(run)


def main() -> NoReturn:
    run_command(cli, "gfs-sim")
