"""Starting the daemon from the options of `gfs-stream run`, reloading it and stopping it."""

import asyncio
import contextlib
import os
import socket
import threading
from collections.abc import Callable
from functools import partial

import click
import structlog

from gfs_stream.base.errors import InputError
from gfs_stream.base.machine import one_blas_thread
from gfs_stream.cli.options.config import ARGUMENTS
from gfs_stream.cli.shell import configure_logging
from gfs_stream.cli.stopping import STOP_SIGNALS, Hangups, call_on, exit_on
from gfs_stream.daemon.app import http as http_routes
from gfs_stream.daemon.app.live import LiveDaemon
from gfs_stream.daemon.app.refits import Refits
from gfs_stream.daemon.core.setup import Setup
from gfs_stream.daemon.store.folder import InUse
from gfs_stream.daemon.transport.broker import run_loop
from gfs_stream.daemon.transport.probe import AnotherDaemon
from gfs_stream.engine.learning.learner import Background

_SECONDS_TO_STOP = 8

log = structlog.get_logger()


def serve(ctx: click.Context, read: Callable[[click.Context], Setup]) -> None:
    """Run until a signal. `read` makes the setup from a context's options and their files."""
    options = ctx.params
    configure_logging(options["log_level"])
    exit_on(STOP_SIGNALS)
    hangups = Hangups()
    refits = Refits(patient=options["tick"] != "external")
    with http_routes.bind(*options["http"]) as listener, contextlib.closing(refits):
        try:
            with one_blas_thread():
                daemon = LiveDaemon(read(ctx), refits.submit)
                _log_start(daemon, listener)
                names = options["http"][0], *options["allow_host"]
                http = http_routes.serving(daemon, listener, names)
                run_loop(_serve(daemon, refits, http, hangups, partial(_reread, ctx, read)))
        except (AnotherDaemon, InUse) as error:
            raise click.ClickException(str(error)) from None


def _log_start(daemon: LiveDaemon, listener: socket.socket) -> None:
    setup = daemon.runtime.setup
    controller = daemon.runtime.controller
    host, port = listener.getsockname()[:2]
    about = {
        "nodes": len(controller.ids),
        "model": ", ".join(model.kind if model else "none" for model in controller.models.values()),
        "budget": setup.policy.budget,
        "quantities": ", ".join(setup.settings.quantities) or None,
        "state": setup.state_dir and str(setup.state_dir),
        "page": f"http://{f'[{host}]' if ':' in host else host}:{port}/",
    }
    log.info("Starting", **{key: value for key, value in about.items() if value is not None})


def _reread(first: click.Context, read: Callable[[click.Context], Setup]) -> Setup:
    """The same command line and variables, with the files as they are now."""
    try:
        with first.command.make_context(first.info_name, list(first.meta[ARGUMENTS])) as ctx:
            for name in "http", "allow_host":
                if ctx.params[name] != first.params[name]:
                    raise InputError(f"a change of {name.replace('_', '-')} needs a restart")
            setup = read(ctx)
    except click.ClickException as error:
        raise InputError(error.format_message()) from None
    setup.controller(setup.ids, setup.models, setup.settings.tick, Background())  # it may refuse
    configure_logging(ctx.params["log_level"])
    return setup


async def _serve(
    daemon: LiveDaemon,
    refits: Refits,
    http: contextlib.AbstractAsyncContextManager[None],
    hangups: Hangups,
    reread: Callable[[], Setup],
) -> None:
    serving = asyncio.create_task(daemon.serve(refits.close))

    def stop() -> None:
        log.info("Stopping")
        serving.cancel()
        # A thread stuck in a connection attempt or a long product cannot be interrupted.
        deadline = threading.Timer(_SECONDS_TO_STOP, os._exit, [0])
        deadline.daemon = True
        deadline.start()

    async def reload() -> None:
        while True:
            await hangups.wait()
            await daemon.reload(reread)

    call_on(STOP_SIGNALS, stop)
    reloading = asyncio.create_task(reload())
    async with http:
        with contextlib.suppress(asyncio.CancelledError):
            await serving
    reloading.cancel()
