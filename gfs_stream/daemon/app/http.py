"""The daemon's HTTP routes. All are read-only."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator

from aiohttp import web
from prometheus_client.exposition import choose_encoder

from gfs_stream.base.errors import InputError
from gfs_stream.daemon.app.daemon import Daemon
from gfs_stream.daemon.app.live import RealClock
from gfs_stream.daemon.page.routes import page_routes


def bind(host: str, port: int) -> socket.socket:
    """Claim the address before the model is built, since that can take minutes."""
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        return socket.create_server(address[:2], family=family)
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise InputError(f"--http: cannot listen on {host}:{port}: {cause}") from None


@contextlib.asynccontextmanager
async def serving(daemon: Daemon, listener: socket.socket) -> AsyncIterator[None]:
    async def metrics(request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        # Per-node metrics can take longer to write than a tick lasts.
        body = await asyncio.to_thread(encode, daemon.metrics.registry)
        return web.Response(body=body, headers={"Content-Type": content_type})

    async def health(_: web.Request) -> web.Response:
        return _verdict(daemon.failure)

    async def readiness(_: web.Request) -> web.Response:
        return _verdict(daemon.problem)

    application = web.Application()
    application.router.add_get("/metrics", metrics)
    application.router.add_get("/healthz", health)
    application.router.add_get("/readyz", readiness)
    application.add_routes(page_routes(daemon, RealClock()))
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        yield
    finally:
        await runner.cleanup()


def _verdict(problem: str | None) -> web.Response:
    return web.Response(status=503 if problem else 200, text=f"{problem or 'ok'}\n")
