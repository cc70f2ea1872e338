"""Serving the page. Nothing is computed until someone looks, and never on the event loop."""

import asyncio
import secrets
from dataclasses import dataclass
from importlib.resources import files
from typing import Protocol

import orjson
from aiohttp import web

from gfs_stream.daemon.core.inbox import Inbox
from gfs_stream.daemon.core.machine import Clock
from gfs_stream.daemon.core.view import View
from gfs_stream.daemon.page.documents import Moment, Scene
from gfs_stream.daemon.page.logged import LoggedReadings
from gfs_stream.daemon.page.recent import node_story
from gfs_stream.daemon.page.sensors import names_of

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
_MOST_NEWCOMERS = 20


class Source(Protocol):
    """The daemon, as the page sees it."""

    problem: str | None
    inbox: Inbox

    @property
    def view(self) -> View: ...
    @property
    def failure(self) -> str | None: ...


def page_routes(daemon: Source, clock: Clock) -> list[web.RouteDef]:
    live = _Live(daemon, clock)
    routes = [
        web.get("/page/network", live.network),
        web.get("/page/frame", live.frame),
        web.get("/page/node", live.node),
    ]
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


@dataclass(frozen=True)
class _Frame:
    moment: Moment
    version: str
    encoded_at: float
    document: _Document


class _Live:
    """All viewers share one scene and a frame per quantity, so many cost little more than one."""

    def __init__(self, daemon: Source, clock: Clock) -> None:
        self._clock = clock
        self._daemon = daemon
        self._drawn: tuple[object, ...] = ()
        self._scene: asyncio.Task[Scene] | None = None
        self._encoding = asyncio.Lock()
        self._frames: dict[tuple[Scene, int, bool], _Frame] = {}
        self._log = LoggedReadings()
        self._telling = asyncio.Lock()

    async def network(self, request: web.Request) -> web.Response:
        if (scene := await self._scene_if_ready()) is None:
            return web.Response(status=202, headers=_HEADERS)
        return await _Document(scene.document).serve(request)

    async def frame(self, request: web.Request) -> web.Response:
        if (scene := await self._scene_if_ready()) is None:
            return web.Response(status=202, headers=_HEADERS)
        async with self._encoding:
            frame = await self._latest(
                scene, _quantity(scene.view, request), "list" in request.query
            )
        response = web.Response(status=204, headers=_HEADERS)
        if request.query.get("after") != frame.version:
            response = await frame.document.serve(request)
        # The tick's age is a header, since it changes while the frame stays the same.
        inbox = self._daemon.inbox
        age = 0 if inbox.tick is None else self._clock.steady() - inbox.opened_at
        response.headers["Tick-Age"] = f"{age:.1f}"
        return response

    async def node(self, request: web.Request) -> web.Response:
        name = request.query.get("id", "")
        span = request.query.get("span", "")
        async with self._telling:  # one at a time, so that viewers cannot take every thread
            view = self._daemon.view
            quantity = _quantity(view, request)
            story = await asyncio.to_thread(node_story, view, self._log, name, quantity, span)
        body = orjson.dumps(story, option=orjson.OPT_SERIALIZE_NUMPY)
        return await _Document(body).serve(request)

    async def _latest(self, scene: Scene, quantity: int, with_list: bool) -> _Frame:
        daemon = self._daemon
        clock = self._clock.steady
        view = daemon.view
        # The nodes may have changed again while the scene was laid out.
        view = view if names_of(view) == scene.names else scene.view
        newcomers = tuple(daemon.inbox.newcomers[:_MOST_NEWCOMERS])
        moment = Moment(view, daemon.failure or daemon.problem, newcomers)
        frame = self._frames.get((scene, quantity, with_list))
        if frame is None or (
            frame.moment != moment and clock() - frame.encoded_at >= _SECONDS_BETWEEN_FRAMES
        ):
            version = secrets.token_hex(8)
            body = await asyncio.to_thread(scene.frame, moment, version, quantity, with_list)
            frame = _Frame(moment, version, clock(), _Document(body))
            self._frames[scene, quantity, with_list] = frame
        return frame

    async def _scene_if_ready(self) -> Scene | None:
        """A long layout is answered with "not yet", so the page can tell it from a dead daemon."""
        view = self._daemon.view
        if self._scene is None or (self._scene.done() and self._drawn != _grounds(view)):
            self._drawn = _grounds(view)
            self._frames = {}
            # Another `run` tells the page to ask for the network again.
            run = secrets.token_hex(8)
            self._scene = asyncio.create_task(asyncio.to_thread(Scene, view, run, self._log))
        scene = self._scene
        if not scene.done():
            await asyncio.wait([scene], timeout=_SECONDS_FOR_SCENE)
        return scene.result() if scene.done() else None


def _grounds(view: View) -> tuple[object, ...]:
    """What a scene rests on. A better model of the same nodes is not among it, so the map stays."""
    model = view.quantities[0].model
    units = [quantity.unit for quantity in view.quantities]
    return view.ids, view.setup, units, model and (model.kind, model.ids)


def _quantity(view: View, request: web.Request) -> int:
    """The first, unless another is named: a restart may have removed the one that a page shows."""
    names = [quantity.name for quantity in view.quantities]
    name = request.query.get("quantity")
    return names.index(name) if name in names else 0
