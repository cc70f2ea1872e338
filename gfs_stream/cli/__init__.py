"""The `gfs-stream` command.

The module of a command defines its options and imports its work only when it runs, so that help and
a mistyped option never wait for NumPy.
"""

import importlib
from typing import NoReturn

import click

from gfs_stream.cli.shell import run_command

_COMMANDS = ("run", "plan", "fit", "fill", "check", "export", "release")


class _Commands(click.Group):
    """Imports a command only when it is used, and gives it variables and `--config`."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        from gfs_stream.cli.options.config import Configurable

        if cmd_name not in _COMMANDS:
            return None
        return Configurable(_load(cmd_name), lambda: [_load(name) for name in _COMMANDS])


def _load(name: str) -> click.Command:
    command: click.Command = getattr(
        importlib.import_module(f"gfs_stream.cli.commands.{name}"), name
    )
    return command


@click.group(
    cls=_Commands,
    context_settings={
        "help_option_names": ["-h", "--help"],
        "show_default": True,
        "max_content_width": 100,
    },
)
@click.version_option(package_name="gfs-stream")
def cli() -> None:
    """Know the value at every sensor from as few transmissions as possible."""


def main() -> NoReturn:
    run_command(cli, "gfs-stream", logs=False)
