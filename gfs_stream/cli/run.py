"""`gfs-stream run`: the daemon."""

import asyncio
import contextlib
import os
import socket
import threading
from dataclasses import fields
from typing import Any

import click
import structlog

from gfs_stream.base.machine import one_blas_thread
from gfs_stream.base.types import Network
from gfs_stream.cli.broker_options import broker_options
from gfs_stream.cli.device_options import configured_devices
from gfs_stream.cli.model_options import ModelSource, model_options
from gfs_stream.cli.shell import LOG_LEVELS, configure_logging
from gfs_stream.cli.stopping import STOP_SIGNALS, call_on, exit_on
from gfs_stream.cli.values import ADDRESS, BETA, CLOCK
from gfs_stream.daemon import http as http_routes
from gfs_stream.daemon.app import Daemon
from gfs_stream.daemon.mqtt.broker import run_loop
from gfs_stream.daemon.mqtt.connection import AnotherDaemon
from gfs_stream.daemon.settings import Settings
from gfs_stream.devices.families import FAMILIES
from gfs_stream.devices.topics import Topics
from gfs_stream.engine.controller import Controller
from gfs_stream.engine.policy import Policy

_AT_LEAST_0 = click.IntRange(0)
_SECONDS_TO_STOP = 6


@click.command()
@model_options
@click.option("--tick", type=CLOCK, default="1s", help="The daemon's own clock, or the tick topic.")
@click.option(
    "--http", type=ADDRESS, default="127.0.0.1:9108", help="The live page, /metrics and the probes."
)
@click.option(
    "--max-exchanges",
    type=_AT_LEAST_0,
    metavar="K0",
    default=Policy.max_exchanges,
    help="Improving exchanges a tick.",
)
@click.option(
    "--exchange",
    type=click.Choice(["best", "paper"]),
    default=Policy.exchange,
    help="The best exchange first, or Algorithm 2's scan order.",
)
@click.option(
    "--beta", type=BETA, default=Policy.beta, help="The reconstruction's shift; 0 is least squares."
)
@click.option(
    "--audit",
    type=_AT_LEAST_0,
    metavar="N",
    default=Policy.audit,
    help="Extra nodes a tick, to measure the error.",
)
@click.option("--seed", type=_AT_LEAST_0, default=Policy.seed, help="For drawing the audit nodes.")
@click.option(
    "--silent-ticks",
    type=_AT_LEAST_0,
    metavar="N",
    default=Policy.silent_ticks,
    help="Replace a selected node after this many ticks with no reading; 0 never does.",
)
@click.option(
    "--reject-wild/--no-reject-wild",
    default=Policy.reject_wild,
    help="Leave out readings that the rest contradict.",
)
@click.option(
    "--damp-flapping/--no-damp-flapping",
    default=Policy.damp_flapping,
    help="Hold back nodes that keep dropping out.",
)
@click.option(
    "--sleep-disconnects",
    is_flag=True,
    help="Devices go offline when they sleep, and can still be selected.",
)
@click.option(
    "--preset",
    multiple=True,
    metavar="NAME[:QUANTITY]",
    help=f"Also listen to {', '.join(FAMILIES)}. Repeatable.",
)
@click.option("--commands/--no-commands", default=True, help="Tell each node to sample or sleep.")
@click.option("--resume/--no-resume", default=True, help="Carry on from the retained state.")
@click.option(
    "--field-format",
    type=click.Choice(["json", "binary"]),
    default="json",
    help="Of the field topic.",
)
@click.option(
    "--field-every", type=click.IntRange(1), metavar="N", default=1, help="Publish one field in N."
)
@click.option("--estimates", is_flag=True, help="Publish each node's estimate on its own topic.")
@click.option("--home-assistant", is_flag=True, help="The same, with Home Assistant discovery.")
@click.option("--unit", help="The readings' unit, for Home Assistant and the live page.")
@click.option(
    "--node-metrics",
    type=click.IntRange(0, 10_000),
    metavar="N",
    default=0,
    help="Export per-node metrics for up to N nodes.",
)
@click.option(
    "--log-level", type=click.Choice(LOG_LEVELS), default="info", help="The least that is logged."
)
@click.option("--client-id", help="The MQTT client id, where a broker's policy names one.")
@broker_options
def run(
    source: ModelSource,
    tick: float | str,
    http: tuple[str, int],
    preset: tuple[str, ...],
    log_level: str,
    **options: Any,
) -> None:
    """Run the daemon: select nodes and reconstruct the field, over MQTT."""
    configure_logging(log_level)
    exit_on(STOP_SIGNALS)
    settings = Settings(
        tick=None if isinstance(tick, str) else tick,
        devices=configured_devices(preset),
        missing=source.file_options.missing,
        **{
            field.name: options.pop(field.name)
            for field in fields(Settings)
            if field.name in options
        },
    )
    Topics(settings.network)  # checks the name
    with http_routes.bind(*http) as listener:
        model, network, policy = source.load(**options)
        with one_blas_thread():
            controller = Controller(model, policy)
            host, port = listener.getsockname()[:2]
            structlog.get_logger().info(
                "Starting",
                nodes=len(model.ids),
                model=model.kind,
                budget=policy.budget,
                page=f"http://{f'[{host}]' if ':' in host else host}:{port}/",
            )
            try:
                run_loop(_serve(controller, network, settings, listener))
            except AnotherDaemon as error:
                raise click.ClickException(str(error)) from None


async def _serve(
    controller: Controller, network: Network | None, settings: Settings, listener: socket.socket
) -> None:
    daemon = Daemon(controller, settings)
    serving = asyncio.create_task(daemon.serve())

    def stop() -> None:
        structlog.get_logger().info("Stopping")
        serving.cancel()
        # A thread stuck in a connection attempt or a long product cannot be interrupted.
        deadline = threading.Timer(_SECONDS_TO_STOP, os._exit, [0])
        deadline.daemon = True
        deadline.start()

    call_on(STOP_SIGNALS, stop)
    async with http_routes.serving(daemon, network, listener):
        with contextlib.suppress(asyncio.CancelledError):
            await serving
