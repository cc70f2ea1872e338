"""`gfs-stream run`: the daemon."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from gfs_stream.cli.options.broker import broker_options
from gfs_stream.cli.options.model import model_options
from gfs_stream.cli.options.run import run_options

if TYPE_CHECKING:
    from gfs_stream.cli.options.model_source import ModelSource
    from gfs_stream.daemon.core.setup import Setup


@click.command()
@model_options
@run_options
@broker_options
def _read(source: "ModelSource", **_: Any) -> "Setup":
    from gfs_stream.cli.commands.run_setup import options_of, settings_from, setup_from

    options = options_of(click.get_current_context())
    return setup_from(source, options, settings_from(options))


def setup_of(arguments: Sequence[str]) -> "Setup":
    """What the daemon would be given for these arguments of `gfs-stream run`."""
    from gfs_stream.cli.options.config import Configurable

    with Configurable(run, lambda: [run]).make_context("run", list(arguments)) as ctx:
        setup: Setup = _read.invoke(ctx)
    return setup


@click.command(params=_read.params)
@click.pass_context
def run(ctx: click.Context, /, **_: Any) -> None:
    """Run the daemon, which steers the sensors over MQTT and publishes a value for each.

    With no settings it only watches, and sends nothing to any device. This example listens to
    Zigbee2MQTT, raises an alarm at a frost, and shows every sensor at http://127.0.0.1:9108/:

    \b
      gfs-stream run --broker mqtt://127.0.0.1 --preset zigbee2mqtt --alarm-below 0

    To let it steer the sensors, add --control change --target-error 0.3 --tick 5m. The signal
    SIGHUP makes the daemon read its configuration, network and model again.
    """
    from gfs_stream.cli.commands.serving import serve

    serve(ctx, _read.invoke)
