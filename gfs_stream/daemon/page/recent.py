"""The last ticks, for the page: who reported when, and one node's readings and estimates."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gfs_stream.base.arrays import Indices
from gfs_stream.daemon.page.answers import troubles
from gfs_stream.daemon.view import ClosedTick, View
from gfs_stream.engine.controller import Field
from gfs_stream.engine.snapshot import positions_in

_MOST_ROWS = 60
_MOST_COLUMNS = 120


def strip(view: View) -> dict[str, Any]:
    """A column of 0s and 1s for each tick. Of a large network the rows are evenly spaced nodes."""
    count = min(len(view.ids), _MOST_ROWS)
    rows = np.arange(count) * len(view.ids) // max(count, 1)
    columns = []
    for past, nodes in _followed(view, rows):
        heard: set[int] = set().union(*past.readings.values())
        cells = "".join("1" if node in heard else "0" for node in nodes.tolist())
        columns.append({"tick": past.tick, "time": past.time, "count": len(heard), "cells": cells})
    return {"ids": [view.ids[node] for node in rows], "columns": columns}


def node_story(view: View, name: str, quantity: int) -> dict[str, Any] | None:
    """None if there is no such node, as when it has just left."""
    if name not in view.ids:
        return None
    node, selection = view.ids.index(name), view.selection
    next_report = int(view.next_reports[node])
    if selection is not None and next_report < 0 and node in selection.nodes:
        next_report = selection.tick
    return {
        **troubles(view, node),
        **_estimate(view.quantities[quantity].field, node),
        "online": view.online[node],
        "duty": view.duties[node],
        "ticks_to_report": next_report - selection.tick if selection and next_report >= 0 else None,
        "past": [
            {
                "tick": past.tick,
                "time": past.time,
                "reading": past.readings.get(quantity, {}).get(int(then)),
                **_estimate(past.fields[quantity], then),
            }
            for past, (then,) in _followed(view, np.array([node]))
        ],
    }


def _estimate(field: Field | None, node: int) -> dict[str, float | None]:
    if field is None or node < 0:
        return {"value": None, "std": None}
    return {"value": field.values[node], "std": field.std[node]}


def _followed(view: View, nodes: Indices) -> Iterator[tuple[ClosedTick, Indices]]:
    """Each recent tick, and the positions that `nodes` had in it: −1 before they joined."""
    ids, then = view.ids, nodes
    for past in view.recent[-_MOST_COLUMNS:]:
        if past.ids is not ids:
            ids, then = past.ids, positions_in(past.ids, view.ids)[nodes]
        yield past, then
