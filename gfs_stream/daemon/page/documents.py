"""What the page is told: the network once, then a frame whenever something has changed.

Both are JSON, with long arrays as little-endian base64. Keys and marks are only ever added.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import orjson

from gfs_stream.base.arrays import NO_NODES, Indices
from gfs_stream.base.geometry import EARTH_RADIUS_KM
from gfs_stream.base.types import Positions
from gfs_stream.daemon.core.settings import Settings
from gfs_stream.daemon.core.view import QuantityView, View
from gfs_stream.daemon.page.answers import answers
from gfs_stream.daemon.page.logged import LoggedReadings, dated
from gfs_stream.daemon.page.packing import packed
from gfs_stream.daemon.page.recent import strip
from gfs_stream.daemon.page.sensors import alarmed, names_of, places_in, sensor
from gfs_stream.daemon.page.surface import Surface
from gfs_stream.devices.wire.topics import Topics
from gfs_stream.engine.controller import Field
from gfs_stream.engine.nodes.states import State
from gfs_stream.pictures.layout import edges_to_draw, lay_out_nodes

_MOST_NODES = 20_000
_MOST_EXTRAS = 5_000
_MOST_LISTED = 2_000
_MOST_WITH_SURFACE = 500  # more fill the map by themselves
_SMALL_FLEET = 60
_COMPUTED_LAYOUTS = ("graph", "likeness", "grid")
# The length of a unit of x, for the layouts that are to scale. Metres, on the globe.
_UNITS = {"geographic": np.radians(1000 * EARTH_RADIUS_KM), "plane": 1.0}
# A node has a bit for each, from the lowest up: eight in `states`, and the rest in `more_states`.
_MARKS = (
    *("wild", "added", "removed", "selected", "audit", "silent", "offline", "suspect", "alarm"),
    *(state.label for state in State),
)
# The marks that get room among the extras, in that order. Added nodes are also selected.
_RARE = ("alarm", "suspect", "failing", "wild", "added", "removed", "selected", "audit", "silent")


@dataclass(frozen=True)
class Moment:
    view: View
    problem: str | None
    newcomers: tuple[str, ...] = ()


class Scene:
    """The nodes that are drawn, and where.

    Of a large network that is a fixed random sample. Each frame adds, as extras, the marked nodes
    outside it.
    """

    def __init__(self, view: View, run: str, log: LoggedReadings) -> None:
        self.view = view
        self._run = run
        self._log = log
        self.names = names = names_of(view)
        count = len(names)
        model = view.quantities[0].model
        network = view.setup.network
        settings = view.setup.settings
        layout = lay_out_nodes(names, _positions(view), network, model)
        self._unplaced = layout.unplaced
        # Into the unit square, y downwards: single precision is then enough for any coordinates.
        points = layout.points * (1, -layout.aspect)
        points -= points.min(axis=0, initial=np.inf)
        extent = points.max(initial=0)
        self._points = (points / (extent or 1)).astype(np.float32)
        self._surface = None
        sensors = len(view.ids)
        if layout.kind in _UNITS and extent and 0 < sensors <= _MOST_WITH_SURFACE:
            known = np.where(layout.unplaced[:, None], np.nan, points / extent)
            self._surface = Surface(known, sensors)
        self._shown = np.sort(
            np.random.default_rng(0).choice(count, min(count, _MOST_NODES), replace=False)
        )
        self._hidden = np.ones(count, bool)
        self._hidden[self._shown] = False
        edges = edges_to_draw(network if count <= _MOST_NODES else None, layout, names)
        self.document = orjson.dumps(
            {
                "run": run,
                "name": settings.network,
                "unit": view.quantities[0].unit,
                "quantities": [{"name": each.name, "unit": each.unit} for each in view.quantities],
                "turns": view.takes_turns,
                "model": model.kind if model else None,
                "budget": view.setup.policy.budget,
                "count": sensors,
                "has_list": count <= _MOST_LISTED,
                "prefers_list": count <= _SMALL_FLEET and layout.kind in _COMPUTED_LAYOUTS,
                "marks": _MARKS,
                "caption": layout.caption,
                "extent": extent * _UNITS.get(layout.kind, 0) / layout.aspect,
                "geographic": layout.kind == "geographic",
                "period": settings.tick,
                "broker": str(settings.broker),
                "topics": _reading_topics(settings),
                "size": self._points.max(axis=0, initial=0).tolist(),
                "tray": self._points[layout.unplaced][:1].ravel().tolist() or None,
                "edges": packed(edges, "<u4"),
                "nodes": self._describe(self._shown),
            },
            option=orjson.OPT_SERIALIZE_NUMPY,
        )

    def frame(
        self, moment: Moment, version: str, quantity: int = 0, with_list: bool = False
    ) -> bytes:
        """A small fleet's list is always included, so that it is there from the first frame."""
        view = dated(moment.view)
        selection = view.selection
        shown = view.quantities[quantity]
        field = shown.field
        marked = _marked_nodes(view, shown)
        surface = None if with_list else self._surface
        count = len(self.names)
        listed = range(count if count <= (_MOST_LISTED if with_list else _SMALL_FLEET) else 0)
        extras = np.concatenate([marked[mark] for mark in _RARE])
        extras = extras[self._hidden[extras]][: 2 * _MOST_EXTRAS]
        extras = extras[np.sort(np.unique(extras, return_index=True)[1])][:_MOST_EXTRAS]
        nodes = np.concatenate([self._shown, extras])
        states = np.zeros(count, np.uint16)
        for bit, mark in enumerate(_MARKS):
            states[marked[mark]] |= 1 << bit
        return orjson.dumps(
            {
                "run": self._run,
                "version": version,
                "problem": moment.problem,
                "counts": {mark: len(marked[mark]) for mark in _MARKS},
                "extras": self._describe(extras),
                "newcomers": moment.newcomers,
                "states": packed(states[nodes] & 255, "u1"),
                "more_states": packed(states[nodes] >> 8, "u1"),
                "surface": field and surface and surface.of(view, quantity, field),
                "selection": selection
                and {
                    "tick": selection.tick,
                    "replaced": selection.replaced,
                    "improved": selection.improved,
                },
                "field": field and _field_at(nodes, field, view),
                "history": shown.history,
                "quantity": quantity,
                "strip": strip(view, self._log),
                "sensors": [sensor(view, self._log, node, quantity) for node in listed],
                **answers(view),
            },
            option=orjson.OPT_SERIALIZE_NUMPY,
        )

    def _describe(self, nodes: Indices) -> dict[str, Any]:
        return {
            "ids": [self.names[node] for node in nodes.tolist()],
            "points": packed(self._points[nodes], "<f4"),
            "unplaced": packed(self._unplaced[nodes], "u1"),
        }


def _field_at(nodes: Indices, field: Field, view: View) -> dict[str, Any]:
    values, std = places_in(view, field)
    return {
        "tick": field.tick,
        "samples": field.samples,
        "mse": field.estimated_mse,
        "values": packed(np.append(field.values, values)[nodes], "<f8"),
        "std": packed(np.append(field.std, std)[nodes], "<f8"),
    }


def _marked_nodes(view: View, quantity: QuantityView) -> dict[str, Indices]:
    marked: dict[str, Indices] = dict.fromkeys(_MARKS, NO_NODES)
    marked["suspect"] = np.array(list(quantity.progress.suspects), np.intp)
    marked["alarm"] = alarmed(view)
    marked |= {"offline": np.flatnonzero(~view.online), "silent": np.flatnonzero(view.silent)}
    marked |= {state.label: np.flatnonzero(quantity.conditions.states == state) for state in State}
    marked["place"] = len(view.ids) + np.arange(len(view.setup.settings.places))
    if (chosen := view.selection) is not None:
        marked |= {"selected": chosen.nodes, "audit": chosen.audit}
        marked |= {"added": chosen.added, "removed": chosen.removed}
    if (field := quantity.field) is not None:
        marked["wild"] = field.wild
    return marked


def _positions(view: View) -> Positions | None:
    """Of the sensors, and then of the places."""
    sensors = view.positions
    if sensors is None or view.setup.places is None:
        return sensors
    coordinates = np.vstack([sensors.coordinates, view.setup.places.positions.coordinates])
    return Positions(coordinates, sensors.geographic)


def _reading_topics(settings: Settings) -> list[str]:
    tables = [topic for table in settings.devices for topic in table.reading_topic]
    return [*dict.fromkeys(tables), Topics(settings.network).any_node("reading")]
