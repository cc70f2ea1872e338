"""The `gfs-sim` command."""

from typing import NoReturn

import click

from gfs_sim.cli.backtest import backtest
from gfs_sim.cli.paper import paper
from gfs_stream.cli.shell import run_command


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="gfs-stream")
def cli() -> None:
    """Play a sensor network against the gfs-stream daemon, and run experiments."""


cli.add_command(backtest)
cli.add_command(paper)


def main() -> NoReturn:
    run_command(cli, "gfs-sim")
