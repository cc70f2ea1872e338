"""What the page is told: the network once, then a frame whenever something has changed.

Both are JSON, with long arrays as little-endian base64. Keys and marks are only ever added.
"""

import base64
from dataclasses import dataclass
from typing import Any

import numpy as np
import orjson
from numpy.typing import ArrayLike

from gfs_stream.base.arrays import Indices
from gfs_stream.daemon.core.view import QuantityView, View
from gfs_stream.daemon.page.answers import answers
from gfs_stream.daemon.page.logged import LoggedReadings
from gfs_stream.daemon.page.recent import strip
from gfs_stream.daemon.page.sensors import sensor
from gfs_stream.pictures.layout import edges_to_draw, lay_out_nodes

_MOST_NODES = 20_000
_MOST_EXTRAS = 5_000
_MOST_LISTED = 2_000
_SMALL_FLEET = 60
_COMPUTED_LAYOUTS = ("graph", "likeness", "grid")
# A node's state has a bit for each, from the lowest up.
_MARKS = ("wild", "added", "removed", "selected", "audit", "silent", "offline", "suspect")


@dataclass(frozen=True)
class Moment:
    view: View
    problem: str | None


class Scene:
    """The nodes that are drawn, and where.

    Of a large network that is a fixed random sample. Each frame adds, as extras, the marked nodes
    outside it.
    """

    def __init__(self, view: View, run: str, log: LoggedReadings) -> None:
        self.view = view
        self.ids = view.ids
        self._run = run
        self._log = log
        count = len(view.ids)
        model = view.quantities[0].model
        network = view.setup.network
        layout = lay_out_nodes(view.ids, view.positions, network, model)
        self._unplaced = layout.unplaced
        # Into the unit square, y downwards: single precision is then enough for any coordinates.
        points = layout.points * (1, -layout.aspect)
        points -= points.min(axis=0, initial=np.inf)
        self._points = (points / (points.max(initial=0) or 1)).astype(np.float32)
        self._shown = np.sort(
            np.random.default_rng(0).choice(count, min(count, _MOST_NODES), replace=False)
        )
        self._hidden = np.ones(count, bool)
        self._hidden[self._shown] = False
        edges = edges_to_draw(network if count <= _MOST_NODES else None, layout, view.ids)
        self.document = orjson.dumps(
            {
                "run": run,
                "name": view.setup.settings.network,
                "unit": view.quantities[0].unit,
                "quantities": [{"name": each.name, "unit": each.unit} for each in view.quantities],
                "turns": view.takes_turns,
                "model": model.kind if model else None,
                "budget": view.setup.policy.budget,
                "count": count,
                "has_list": count <= _MOST_LISTED,
                "prefers_list": count <= _SMALL_FLEET and layout.kind in _COMPUTED_LAYOUTS,
                "marks": _MARKS,
                "caption": layout.caption,
                "size": self._points.max(axis=0, initial=0).tolist(),
                "tray": self._points[layout.unplaced][:1].ravel().tolist() or None,
                "edges": _packed(edges, "<u4"),
                "nodes": self._describe(self._shown),
            }
        )

    def frame(
        self, moment: Moment, version: str, quantity: int = 0, with_list: bool = False
    ) -> bytes:
        """A small fleet's list is always included, so that it is there from the first frame."""
        view = moment.view
        selection = view.selection
        shown = view.quantities[quantity]
        field = shown.field
        marked = _marked_nodes(view, shown)
        count = len(self.ids)
        listed = range(count if count <= (_MOST_LISTED if with_list else _SMALL_FLEET) else 0)
        extras = np.concatenate([nodes for mark, nodes in marked.items() if mark != "offline"])
        extras = extras[self._hidden[extras]][: 2 * _MOST_EXTRAS]  # added nodes come twice
        extras = extras[np.sort(np.unique(extras, return_index=True)[1])][:_MOST_EXTRAS]
        nodes = np.concatenate([self._shown, extras])
        states = np.zeros(count, np.uint8)
        for bit, mark in enumerate(_MARKS):
            states[marked[mark]] |= 1 << bit
        return orjson.dumps(
            {
                "run": self._run,
                "version": version,
                "problem": moment.problem,
                "counts": {mark: len(marked[mark]) for mark in _MARKS},
                "extras": self._describe(extras),
                "states": _packed(states[nodes], "u1"),
                "selection": selection
                and {
                    "tick": selection.tick,
                    "replaced": selection.replaced,
                    "improved": selection.improved,
                },
                "field": field
                and {
                    "tick": field.tick,
                    "samples": field.samples,
                    "mse": field.estimated_mse,
                    "values": _packed(field.values[nodes], "<f8"),
                    "std": _packed(field.std[nodes], "<f8"),
                },
                "history": shown.history,
                "quantity": quantity,
                "strip": strip(view),
                "sensors": [sensor(view, self._log, node, quantity) for node in listed],
                **answers(view),
            },
            option=orjson.OPT_SERIALIZE_NUMPY,
        )

    def _describe(self, nodes: Indices) -> dict[str, Any]:
        return {
            "ids": [self.ids[node] for node in nodes.tolist()],
            "points": _packed(self._points[nodes], "<f4"),
            "unplaced": _packed(self._unplaced[nodes], "u1"),
        }


def _marked_nodes(view: View, quantity: QuantityView) -> dict[str, Indices]:
    """In the order in which they get room among the extras."""
    marked: dict[str, Indices] = dict.fromkeys(("suspect", *_MARKS), np.empty(0, np.intp))
    marked["suspect"] = np.array(list(quantity.progress.suspects), np.intp)
    marked |= {"offline": np.flatnonzero(~view.online), "silent": np.flatnonzero(view.silent)}
    if (chosen := view.selection) is not None:
        marked |= {"selected": chosen.nodes, "audit": chosen.audit}
        marked |= {"added": chosen.added, "removed": chosen.removed}
    if (field := quantity.field) is not None:
        marked["wild"] = field.wild
    return marked


def _packed(array: ArrayLike, dtype: str) -> str:
    return base64.b64encode(np.asarray(array, dtype).tobytes()).decode()
