"""Metrics for each node. They are read at scrape time, so a tick pays nothing for them."""

import math
from collections.abc import Iterator
from enum import IntEnum

import numpy as np
import structlog
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from gfs_stream.base.arrays import Floats
from gfs_stream.base.types import Positions
from gfs_stream.daemon.settings import Settings
from gfs_stream.daemon.station import Station, View
from gfs_stream.model.field_model import FieldModel

_PLAN_DEGREES = 0.1

log = structlog.get_logger()


class NodeState(IntEnum):
    OFFLINE = 0
    ONLINE = 1
    SELECTED = 2
    SILENT = 3


class NodeMetrics(Collector):
    """Always the same nodes, so that the number of series never grows."""

    def __init__(self, model: FieldModel, settings: Settings, station: Station) -> None:
        self._station = station
        total = len(model.ids)
        count = min(settings.node_metrics, total)
        if count < total:
            log.warning(
                f"Per-node metrics cover {count:,} of the {total:,} nodes: see --node-metrics"
            )
        # Evenly spaced, since files are often sorted by place.
        self._nodes = np.arange(count) * total // count
        self._labels = [(settings.network, model.ids[node]) for node in self._nodes]
        self._info = GaugeMetricFamily(
            "gfs_node_info",
            "Where a node is drawn on a map",
            labels=["network", "node", "longitude", "latitude", "geographic"],
        )
        if (positions := model.positions) is not None:
            geographic = str(positions.geographic).lower()
            for labels, place in zip(self._labels, _on_map(positions)[self._nodes], strict=True):
                if np.isfinite(place).all():
                    self._info.add_metric([*labels, *(f"{x:.7f}" for x in place), geographic], 1)

    def collect(self) -> Iterator[GaugeMetricFamily]:
        view = self._station.view
        values = std = np.full(len(view.online), np.nan)
        if view.field is not None:
            values, std = view.field.values, view.field.std
        yield self._family("estimate", "A node's value in the last field", values)
        yield self._family("std", "Standard deviation of a node's estimate", std)
        legend = ", ".join(f"{state.value} {state.name.lower()}" for state in NodeState)
        yield self._family("state", legend, _states(view))
        yield self._info

    def _family(self, name: str, text: str, values: Floats) -> GaugeMetricFamily:
        family = GaugeMetricFamily(f"gfs_node_{name}", text, labels=["network", "node"])
        for labels, value in zip(self._labels, values[self._nodes].tolist(), strict=True):
            if math.isfinite(value):
                family.add_metric(labels, value)
        return family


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
    low, high = known.min(axis=0), known.max(axis=0)
    placed: Floats = (points - (low + high) / 2) * (_PLAN_DEGREES / ((high - low).max() or 1))
    return placed
