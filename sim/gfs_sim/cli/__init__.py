"""The `gfs-sim` command."""

import importlib
from typing import NoReturn

import click

from gfs_stream.cli.shell import configure_logging, run_command

_SUMMARIES = {
    "demo": "Watch the daemon at work, with a broker and sensors of its own.",
    "backtest": "Find out from past readings what each control would save.",
    "fleet": "Play battery devices against a running daemon.",
    "chaos": "Play faults against the daemon, and check its promises.",
    "replay": "Play a recording against a running daemon.",
    "run": "Play the paper's random signals against a running daemon.",
    "example": "Write invented readings and positions to try things on.",
    "paper": "Repeat the experiments of the graph-sampling paper.",
}


class _Commands(click.Group):
    """Imports a command only when it runs, so that the list of them need not wait for NumPy."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_SUMMARIES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _SUMMARIES:
            return None
        module = importlib.import_module(f"gfs_sim.cli.{cmd_name}")
        command: click.Command = getattr(module, cmd_name)
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_SUMMARIES.items()))


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True}
)
@click.version_option(package_name="gfs-stream")
def cli() -> None:
    """Play a sensor network against the gfs-stream daemon, and run experiments."""
    configure_logging()


def main() -> NoReturn:
    run_command(cli, "gfs-sim", logs=False)
