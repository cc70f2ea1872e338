"""Serving the page. Nothing is computed until someone looks, and never on the event loop."""

import asyncio
import secrets
from dataclasses import dataclass
from importlib.resources import files

from aiohttp import web

from gfs_stream.daemon.app import Daemon
from gfs_stream.daemon.page.documents import Moment, Scene

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
_SECONDS_BETWEEN_FRAMES = 0.1
_SECONDS_FOR_SCENE = 1.0


def page_routes(daemon: Daemon) -> list[web.RouteDef]:
    live = _Live(daemon)
    routes = [web.get("/page/network", live.network), web.get("/page/frame", live.frame)]
    for file in (files(__package__) / "static").iterdir():
        if content_type := _TYPES.get(file.name.rpartition(".")[2]):
            path = "/" if file.name == "index.html" else f"/page/{file.name}"
            routes.append(web.get(path, _Document(file.read_bytes(), content_type).serve))
    return routes


@dataclass(frozen=True)
class _Document:
    body: bytes
    content_type: str = "application/json"

    async def serve(self, _: web.Request) -> web.Response:
        return web.Response(
            body=self.body, content_type=self.content_type, charset="utf-8", headers=_HEADERS
        )


class _Live:
    """All viewers share one scene and one frame, so many cost little more than one."""

    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self._drawn: tuple[object, ...] = ()
        self._scene: asyncio.Task[Scene] | None = None
        self._encoding = asyncio.Lock()
        self._moment: Moment | None = None
        self._frame = _Document(b"")
        self._version = ""
        self._encoded_at = -_SECONDS_BETWEEN_FRAMES

    async def network(self, request: web.Request) -> web.Response:
        if (scene := await self._scene_if_ready()) is None:
            return web.Response(status=202, headers=_HEADERS)
        return await _Document(scene.document).serve(request)

    async def frame(self, request: web.Request) -> web.Response:
        if (scene := await self._scene_if_ready()) is None:
            return web.Response(status=202, headers=_HEADERS)
        async with self._encoding:
            clock = asyncio.get_running_loop().time
            due = clock() - self._encoded_at >= _SECONDS_BETWEEN_FRAMES
            moment = self._now()
            if due and moment != self._moment and moment.view.ids == scene.ids:
                version = secrets.token_hex(8)
                self._frame = _Document(await asyncio.to_thread(scene.frame, moment, version))
                self._moment, self._version, self._encoded_at = moment, version, clock()
        if request.query.get("after") == self._version:
            return web.Response(status=204, headers=_HEADERS)
        return await self._frame.serve(request)

    async def _scene_if_ready(self) -> Scene | None:
        """A long layout is answered with "not yet", so the page can tell it from a dead daemon."""
        view = self._daemon.view
        if self._scene is None or (self._scene.done() and self._drawn != (view.ids, view.setup)):
            self._drawn, self._moment = (view.ids, view.setup), None
            # Another `run` tells the page to ask for the network again.
            self._scene = asyncio.create_task(asyncio.to_thread(Scene, view, secrets.token_hex(8)))
        if not self._scene.done():
            await asyncio.wait([self._scene], timeout=_SECONDS_FOR_SCENE)
        return self._scene.result() if self._scene.done() else None

    def _now(self) -> Moment:
        daemon = self._daemon
        return Moment(daemon.view, daemon.failure or daemon.problem)
