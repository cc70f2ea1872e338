"""What the page is told: the network once, then a frame whenever something has changed.

Both are JSON, with long arrays as little-endian base64. They are private to the page.
"""

import base64
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import orjson
from numpy.typing import ArrayLike

from gfs_stream.base.arrays import Indices
from gfs_stream.daemon.view import View
from gfs_stream.pictures.layout import Layout, edges_to_draw, lay_out

_MOST_NODES = 20_000
_MOST_EXTRAS = 5_000
# A node's state has a bit for each, from the lowest up.
_MARKS = ("wild", "added", "removed", "selected", "audit", "silent", "offline")


@dataclass(frozen=True)
class Moment:
    view: View
    problem: str | None


class Scene:
    """The nodes that are drawn, and where.

    Of a large network that is a fixed random sample. Each frame adds, as extras, the marked nodes
    outside it.
    """

    def __init__(self, view: View, run: str) -> None:
        self.ids, self._run = view.ids, run
        count, settings, model = len(view.ids), view.setup.settings, view.quantities[0].model
        network = view.setup.network
        network = network if network and network.ids == view.ids else None
        if model is not None and model.ids == view.ids:
            layout = lay_out(model, network)
        else:
            places = np.column_stack(np.divmod(np.arange(count), math.isqrt(count) + 1))
            layout = Layout(places.astype(float), "likeness", np.zeros(count, bool))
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
        edges = edges_to_draw(network if count <= _MOST_NODES else None, layout)
        self.document = orjson.dumps(
            {
                "run": run,
                "name": settings.network,
                "unit": settings.unit,
                "model": model.kind if model else "no",
                "budget": view.setup.policy.budget,
                "count": count,
                "marks": _MARKS,
                "caption": layout.caption,
                "size": self._points.max(axis=0, initial=0).tolist(),
                "tray": self._points[layout.unplaced][:1].ravel().tolist() or None,
                "edges": _packed(edges, "<u4"),
                "nodes": self._describe(self._shown),
            }
        )

    def frame(self, moment: Moment, version: str) -> bytes:
        selection, field = moment.view.selection, moment.view.quantities[0].field
        marked = _marked_nodes(moment.view)
        extras = np.concatenate([marked[mark] for mark in _MARKS if mark != "offline"])
        extras = extras[self._hidden[extras]][: 2 * _MOST_EXTRAS]  # added nodes come twice
        extras = extras[np.sort(np.unique(extras, return_index=True)[1])][:_MOST_EXTRAS]
        nodes = np.concatenate([self._shown, extras])
        states = np.zeros(len(self.ids), np.uint8)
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
                "history": moment.view.quantities[0].history,
            },
            option=orjson.OPT_SERIALIZE_NUMPY,
        )

    def _describe(self, nodes: Indices) -> dict[str, Any]:
        return {
            "ids": [self.ids[node] for node in nodes.tolist()],
            "points": _packed(self._points[nodes], "<f4"),
            "unplaced": _packed(self._unplaced[nodes], "u1"),
        }


def _marked_nodes(view: View) -> dict[str, Indices]:
    marked: dict[str, Indices] = dict.fromkeys(_MARKS, np.empty(0, np.intp))
    marked |= {"offline": np.flatnonzero(~view.online), "silent": np.flatnonzero(view.silent)}
    if (chosen := view.selection) is not None:
        marked |= {"selected": chosen.nodes, "audit": chosen.audit}
        marked |= {"added": chosen.added, "removed": chosen.removed}
    if (field := view.quantities[0].field) is not None:
        marked["wild"] = field.wild
    return marked


def _packed(array: ArrayLike, dtype: str) -> str:
    return base64.b64encode(np.asarray(array, dtype).tobytes()).decode()
