"""The daemon's HTTP routes. All are read-only."""

import asyncio
import contextlib
import ipaddress
import logging
import re
import socket
from collections.abc import AsyncIterator, Iterable

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler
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
async def serving(
    daemon: Daemon, listener: socket.socket, names: Iterable[str]
) -> AsyncIterator[None]:
    """On loopback it answers only to local names and to `names`.

    Otherwise a web page could point a name of its own at 127.0.0.1, and read the sensors.
    """
    allowed = {_bare(name) for name in (*names, socket.gethostname())}
    is_guarded = _is_local(listener.getsockname()[0])

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        host = _bare(request.headers.get("Host", "localhost"))
        if is_guarded and not (host in allowed or _is_local(host)):
            raise web.HTTPForbidden(text="This is not a local name. Add it with --allow-host.\n")
        return await handler(request)

    async def metrics(request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        # Per-node metrics can take longer to write than a tick lasts.
        body = await asyncio.to_thread(encode, daemon.metrics.registry)
        return web.Response(body=body, headers={"Content-Type": content_type})

    async def health(_: web.Request) -> web.Response:
        return _verdict(daemon.failure)

    async def readiness(_: web.Request) -> web.Response:
        return _verdict(daemon.problem)

    application = web.Application(middlewares=[guard])
    application.router.add_get("/metrics", metrics)
    application.router.add_get("/healthz", health)
    application.router.add_get("/readyz", readiness)
    application.add_routes(page_routes(daemon, RealClock()))
    logging.getLogger("aiohttp.server").addFilter(_without_request)
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        yield
    finally:
        await runner.cleanup()


def _bare(host: str) -> str:
    """Without its port, its brackets or a final dot."""
    return re.sub(r"(?<!:):\d+$", "", host.lower()).strip("[]").removesuffix(".")


def _is_local(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return f".{host}".endswith(".localhost")


def _without_request(record: logging.LogRecord) -> bool:
    """The parser's error quotes the line that it could not read, which may hold a password."""
    if record.exc_info and isinstance(record.exc_info[1], HttpProcessingError):
        record.exc_info = None
    return True


def _verdict(problem: str | None) -> web.Response:
    return web.Response(status=503 if problem else 200, text=f"{problem or 'ok'}\n")
