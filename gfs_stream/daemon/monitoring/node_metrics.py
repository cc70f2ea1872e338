"""Metrics for each node. They are read at scrape time, so a tick pays nothing for them."""

import math
import threading
from collections.abc import Callable, Iterator
from enum import IntEnum

import numpy as np
import structlog
from prometheus_client import Metric
from prometheus_client.registry import Collector

from gfs_stream.base.arrays import Floats, picked
from gfs_stream.base.types import Positions
from gfs_stream.daemon.core.metrics import quantity_labels
from gfs_stream.daemon.core.view import View
from gfs_stream.daemon.monitoring.progress_metrics import Samples, family, literal
from gfs_stream.engine.nodes.states import State
from gfs_stream.engine.snapshot import positions_in

_PLAN_DEGREES = 0.1

log = structlog.get_logger()


class NodeState(IntEnum):
    OFFLINE = 0
    ONLINE = 1
    SELECTED = 2
    SILENT = 3


class NodeMetrics(Collector):
    """The same nodes for as long as they stay, so that the number of series never grows."""

    def __init__(self, view: Callable[[], View]) -> None:
        self._view = view
        self._ids: tuple[str, ...] = ()
        self._chosen: dict[str, int] = {}
        self._limit = 0
        self._lock = threading.Lock()
        self._choose(view())

    def collect(self) -> Iterator[Metric]:
        view = self._view()
        settings = view.setup.settings
        if not (chosen := self._choose(view)):
            return
        nodes = list(chosen.values())
        network = {"network": settings.network}

        def by_node(name: str, text: str, labels: list[dict[str, str]], *rows: Floats) -> Metric:
            samples = (
                (own | {"node": node}, value)
                for own, row in zip(labels, rows, strict=True)
                for node, value in zip(chosen, row[nodes].tolist(), strict=True)
                if math.isfinite(value)
            )
            return family(f"node_{name}", text, samples)

        labels = quantity_labels(settings.network, settings.quantities)
        unknown = np.full(len(view.ids), np.nan)
        fields = [q.field for q in view.quantities]
        values = (field.values if field else unknown for field in fields)
        yield by_node("estimate", "A node's value in the last field", labels, *values)
        stds = (field.std if field else unknown for field in fields)
        yield by_node("std", "Standard deviation of a node's estimate", labels, *stds)
        yield by_node("reading", "What it reported in the last tick", labels, *_readings(view))
        yield by_node("next_report_ticks", "Until it is expected", [network], _waits(view))
        legend = ", ".join(f"{state.value} {state.name.lower()}" for state in NodeState)
        yield by_node("state", legend, [network], _states(view))
        legend = ", ".join(f"{state.value} {state.label}" for state in State)
        states = (quantity.conditions.states.astype(float) for quantity in view.quantities)
        yield by_node("value_state", legend, labels, *states)
        yield by_node("duty", "Share of recent ticks in which it reported", [network], view.duties)
        yield by_node("battery_percent", "The level last reported", [network], view.batteries)
        yield by_node("battery_days", "Days left, at the recent rate", [network], view.days_left)
        yield family("node_info", "Where a node is drawn on a map", _places(view, chosen, network))
        names = ((network | {"literal": literal(node)}, 1) for node in chosen)
        yield family("node_name_info", "An id, for use in queries", names)

    def _choose(self, view: View) -> dict[str, int]:
        with self._lock:
            ids = view.ids
            limit = view.setup.settings.node_metrics
            if ids is not self._ids or limit != self._limit:
                if 0 < limit < len(ids) and not 0 < self._limit < len(self._ids):
                    covered = f"{limit:,} of the {len(ids):,} nodes"
                    log.warning(f"Per-node metrics cover {covered}: see --node-metrics")
                count = min(limit, len(ids))
                kept = positions_in(ids, tuple(self._chosen)).tolist() if self._chosen else []
                # Evenly spaced, since files are often sorted by place.
                spaced = (node * len(ids) // count for node in range(count))
                nodes = list(dict.fromkeys(n for n in (*kept, *spaced) if n >= 0))[:count]
                self._ids = ids
                self._limit = limit
                self._chosen = {ids[node]: node for node in nodes}
            return self._chosen


def _places(view: View, chosen: dict[str, int], network: dict[str, str]) -> Samples:
    if (positions := view.positions) is None:
        return
    shared = network | {"geographic": str(positions.geographic).lower()}
    for node, (x, y) in zip(chosen, _on_map(positions)[list(chosen.values())], strict=True):
        if math.isfinite(x + y):
            yield shared | {"node": node, "longitude": f"{x:.7f}", "latitude": f"{y:.7f}"}, 1


def _readings(view: View) -> Floats:
    """A row per quantity, of the last tick that is over."""
    past = view.recent[-1] if view.recent else None
    if past is None:
        return np.full((len(view.quantities), len(view.ids)), np.nan)
    rows = np.full((len(view.quantities), len(past.ids)), np.nan)
    for quantity, readings in past.readings.items():
        rows[quantity, list(readings)] = list(readings.values())
    return picked(rows, positions_in(past.ids, view.ids))


def _waits(view: View) -> Floats:
    now = view.selection.tick if view.selection else np.nan
    return np.where(view.next_reports >= 0, view.next_reports - now, np.nan)


def _states(view: View) -> Floats:
    states = np.full(len(view.online), float(NodeState.ONLINE))
    if view.selection is not None:
        states[view.selection.nodes] = NodeState.SELECTED
    states[~view.online] = NodeState.OFFLINE
    states[view.silent] = NodeState.SILENT
    return states


def _on_map(positions: Positions) -> Floats:
    """Longitude and latitude. A plan is shrunk onto the open sea at 0°, 0°, keeping its shape."""
    points = positions.coordinates[:, :2]
    known = points[np.isfinite(points).all(axis=1)]
    if positions.geographic or not len(known):
        return points
    low = known.min(axis=0)
    high = known.max(axis=0)
    placed: Floats = (points - (low + high) / 2) * (_PLAN_DEGREES / ((high - low).max() or 1))
    return placed
