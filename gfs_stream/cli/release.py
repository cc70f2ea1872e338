"""`gfs-stream release`: hand devices back to their own schedule."""

import copy
from typing import Any

import click

from gfs_stream.base.notes import counted
from gfs_stream.cli.run import run
from gfs_stream.cli.run_setup import settings_from
from gfs_stream.daemon.actuation import release as releasing
from gfs_stream.daemon.transport.broker import run_loop
from gfs_stream.daemon.transport.wiring import AnotherDaemon, BrokerFault

_SHOWN = ("broker", "network", "username", "password_file", "preset", "control", "home_assistant")


def _borrowed(param: click.Parameter) -> click.Parameter:
    """The command line of `run` must do as it is, though little of it matters here."""
    borrowed: Any = copy.copy(param)
    borrowed.required, borrowed.hidden = False, param.name not in _SHOWN
    if isinstance(param.type, click.Path) and not param.opts[0].endswith("-file"):
        borrowed.type = click.Path(path_type=param.type.type)  # a model may be gone by now
    result: click.Parameter = borrowed
    return result


@click.command(params=[*map(_borrowed, run.params)])
@click.option("--node", multiple=True, metavar="ID", help="Only this node. Repeatable.")
def release(node: tuple[str, ...], **options: Any) -> None:
    """Return devices to their own schedule, and clear what the daemon retained.

    It takes every option of `run`: give the ones that the daemon ran with.
    """
    try:
        outcome = run_loop(releasing.release(settings_from(options), node))
    except (AnotherDaemon, BrokerFault) as error:
        raise click.ClickException(str(error)) from None
    if outcome.nodes:
        click.echo(f"Released {counted(outcome.nodes, 'node')}. One asleep follows when it wakes.")
    elif not outcome.problems:
        click.echo(f"The broker has no record of devices in the network {options['network']!r}.")
    if outcome.kept:
        click.echo(
            f"For devices that are offline, {counted(len(outcome.kept), 'command')} such as "
            f"{outcome.kept[0]} stay retained. Clear one before setting that device by hand."
        )
    for note in outcome.notes:
        click.echo(note)
    if outcome.problems:
        more = f" (and {len(outcome.problems) - 1} more)" if len(outcome.problems) > 1 else ""
        raise click.ClickException(outcome.problems[0] + more)
