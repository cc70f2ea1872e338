"""The last ticks, for the page: who reported when, and one node's readings and estimates."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gfs_stream.base.arrays import Indices
from gfs_stream.daemon.core.batch import Batch
from gfs_stream.daemon.core.view import ClosedTick, View
from gfs_stream.daemon.page.logged import DAY, LATEST_TICKS, WEEK, LoggedReadings, back_to, dated
from gfs_stream.daemon.page.sensors import estimate, names_of, place_estimate, sensor
from gfs_stream.engine.snapshot import positions_in
from gfs_stream.engine.status import Outlook

_MOST_ROWS = 60
_SPANS = {"day": DAY, "week": WEEK}


def strip(view: View, log: LoggedReadings) -> dict[str, Any]:
    """A column of 0s and 1s for each tick. Of a large network the rows are evenly spaced nodes."""
    count = min(len(view.ids), _MOST_ROWS)
    rows = np.arange(count) * len(view.ids) // max(count, 1)
    ids = [view.ids[node] for node in rows]
    recent = view.recent[-LATEST_TICKS:]
    columns = [_column(past, nodes.tolist()) for past, nodes in _followed(view, recent, rows)]
    if len(recent) < LATEST_TICKS and count == len(view.ids):  # the run is young
        start = recent[0].time if recent else np.inf
        earlier = [row for row in log.latest(view)[::-1] if (row.time or 0) < start]
        columns = [_column(row, ids) for row in earlier] + columns
    return {"ids": ids, "columns": columns[-LATEST_TICKS:]}


def _column(past: ClosedTick | Batch, nodes: Sequence[object]) -> dict[str, Any]:
    heard: set[object] = set().union(*past.readings.values())
    cells = "".join("1" if node in heard else "0" for node in nodes)
    return {"tick": past.tick, "time": past.time, "count": len(heard), "cells": cells}


def node_story(
    view: View, log: LoggedReadings, name: str, quantity: int, span: str
) -> dict[str, Any] | None:
    """A node's facts and its chart, over a day, a week or else the latest ticks.

    `past` has the ticks that are still in memory, and `logged` the readings before those. The log
    holds no estimates. Returns None if there is no such node, as when it has just left.
    """
    if name not in (names := names_of(view)):
        return None
    node = names.index(name)
    view = dated(view)
    now = view.time or 0.0
    since = min((row.time or now for row in log.latest(view)), default=now)
    if span in _SPANS or view.seconds:
        since = now - _SPANS.get(span, LATEST_TICKS * (view.seconds or 0))
    ticks: Sequence[ClosedTick] = view.recent[-LATEST_TICKS:]
    if span in _SPANS:
        ticks = list(back_to(since, now, reversed(view.recent)))[::-1]
    logged = log.of(view, quantity, name)[::-1]
    is_earlier = (logged[:, 0] >= since) & (logged[:, 0] < (ticks[0].time if ticks else np.inf))
    return {
        **sensor(view, log, node, quantity),
        "span": _SPANS.get(span),
        "limits": [
            {"kind": limit.kind, "level": limit.level}
            for limit in view.setup.settings.limits.get(view.quantities[quantity].name, ())
            if limit.covers(name)
        ],
        "forecast": _forecast(view.quantities[quantity].forecast, node),
        "logged": logged[is_earlier].tolist(),
        "past": [
            {"tick": past.tick, "time": past.time, **known}
            for past, known in zip(ticks, _known_of(view, ticks, node, quantity), strict=True)
        ],
    }


def _forecast(outlook: Outlook | None, node: int) -> list[dict[str, Any]]:
    """A place has none."""
    if outlook is None or node >= outlook.values.shape[1]:
        return []
    rows = zip(outlook.ticks, outlook.values[:, node], outlook.std[:, node], strict=True)
    return [{"ticks": ticks, "value": value, "std": std} for ticks, value, std in rows]


def _known_of(
    view: View, ticks: Sequence[ClosedTick], node: int, quantity: int
) -> list[dict[str, Any]]:
    """Its reading and its estimate in each tick."""
    if node >= len(view.ids):
        fields = (past.fields[quantity] for past in ticks)
        return [place_estimate(view, field, node) | {"reading": None} for field in fields]
    return [
        estimate(past.fields[quantity], then)
        | {"reading": past.readings.get(quantity, {}).get(int(then))}
        for past, (then,) in _followed(view, ticks, np.array([node]))
    ]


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
