"""`gfs-stream release`: hand devices back to their own schedule."""

import copy
from typing import Any

import click

from gfs_stream.base.notes import counted
from gfs_stream.cli.commands.run import run
from gfs_stream.cli.options.values import DURATION

_SHOWN = (
    "broker",
    "network",
    "username",
    "password_file",
    "preset",
    "control",
    "home_assistant",
    "state_dir",
)


def _borrowed(param: click.Parameter) -> click.Parameter:
    """The command line of `run` must do as it is, though little of it matters here."""
    borrowed: Any = copy.copy(param)
    borrowed.required = False
    borrowed.hidden = param.name not in _SHOWN
    if isinstance(param.type, click.Path) and not param.opts[0].endswith("-file"):
        borrowed.type = click.Path(path_type=param.type.type)  # a model may be gone by now
    result: click.Parameter = borrowed
    return result


@click.command(params=[*map(_borrowed, run.params)])
@click.option("--node", multiple=True, metavar="ID", help="Release only this node. Repeatable.")
@click.option(
    "--wait",
    type=DURATION,
    help="Wait up to this long for sleeping Zigbee and Shelly devices to report, and restore each "
    "when it does.",
)
def release(node: tuple[str, ...], wait: float | None, **options: Any) -> None:
    """Return devices to their own schedule, and clear what the daemon retained.

    It takes every option of `run`: give the ones that the daemon ran with.
    """
    from gfs_stream.cli.commands.run_setup import settings_from
    from gfs_stream.daemon.actuation.release import NotReleased, Release
    from gfs_stream.daemon.app.release import carry_out
    from gfs_stream.daemon.store.folder import default_folder
    from gfs_stream.daemon.transport.broker import run_loop
    from gfs_stream.daemon.transport.session import BrokerFault

    settings = settings_from(options)
    folder = options["state_dir"] or default_folder(settings.network)
    releasing = Release(settings, node, folder, wait)
    report = releasing.report
    try:
        run_loop(carry_out(releasing, settings))
    except (NotReleased, BrokerFault) as error:
        raise click.ClickException(str(error)) from None
    if report.nodes:
        released = counted(report.nodes, "node")
        click.echo(f"Released {released}. A device that is asleep follows when it next wakes.")
    elif not report.problems:
        click.echo(
            f"Neither the broker nor {folder} has a record of devices in the network "
            f"{settings.network!r}. Check --network and --state-dir, or name each with --node."
        )
    if report.kept:
        click.echo(
            f"The broker retains {counted(len(report.kept), 'command')} for devices that are "
            f"offline, as on {report.kept[0]}. Clear such a topic before you change that setting "
            "by hand."
        )
    for note in report.notes:
        click.echo(note)
    if report.problems:
        raise click.ClickException("\n".join(report.problems))
