"""The last ticks, for the page: who reported when, and one node's readings and estimates."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gfs_stream.base.arrays import Indices
from gfs_stream.daemon.core.view import ClosedTick, View
from gfs_stream.daemon.page.logged import DAY, WEEK, LoggedReadings, back_to
from gfs_stream.daemon.page.sensors import estimate, sensor
from gfs_stream.engine.snapshot import positions_in

_MOST_ROWS = 60
_LATEST_TICKS = 120
_SPANS = {"day": DAY, "week": WEEK}


def strip(view: View) -> dict[str, Any]:
    """A column of 0s and 1s for each tick. Of a large network the rows are evenly spaced nodes."""
    count = min(len(view.ids), _MOST_ROWS)
    rows = np.arange(count) * len(view.ids) // max(count, 1)
    columns = []
    for past, nodes in _followed(view, view.recent[-_LATEST_TICKS:], rows):
        heard: set[int] = set().union(*past.readings.values())
        cells = "".join("1" if node in heard else "0" for node in nodes.tolist())
        columns.append({"tick": past.tick, "time": past.time, "count": len(heard), "cells": cells})
    return {"ids": [view.ids[node] for node in rows], "columns": columns}


def node_story(
    view: View, log: LoggedReadings, name: str, quantity: int, span: str
) -> dict[str, Any] | None:
    """A node's facts and its chart, over a day, a week or else the latest ticks.

    `past` has the ticks that are still in memory, and `logged` the readings before those. The log
    holds no estimates. Returns None if there is no such node, as when it has just left.
    """
    if name not in view.ids:
        return None
    node = view.ids.index(name)
    now = view.time or 0.0
    since = now - _SPANS.get(span, _LATEST_TICKS * (view.seconds or 0))
    ticks: Sequence[ClosedTick] = view.recent[-_LATEST_TICKS:]
    if span in _SPANS:
        ticks = list(back_to(since, now, reversed(view.recent)))[::-1]
    logged = log.of(view, quantity, name)[::-1]
    is_earlier = (logged[:, 0] >= since) & (logged[:, 0] < (ticks[0].time if ticks else np.inf))
    return {
        **sensor(view, log, node, quantity),
        "span": _SPANS.get(span),
        "logged": logged[is_earlier].tolist(),
        "past": [
            {
                "tick": past.tick,
                "time": past.time,
                "reading": past.readings.get(quantity, {}).get(int(then)),
                **estimate(past.fields[quantity], then),
            }
            for past, (then,) in _followed(view, ticks, np.array([node]))
        ],
    }


def _followed(
    view: View, ticks: Sequence[ClosedTick], nodes: Indices
) -> Iterator[tuple[ClosedTick, Indices]]:
    """Each tick, and the positions that `nodes` had in it: −1 before they joined."""
    ids = view.ids
    then = nodes
    for past in ticks:
        if past.ids is not ids:
            ids = past.ids
            then = positions_in(past.ids, view.ids)[nodes]
        yield past, then
