"""Nodes whose readings look like those of two sensors that share an id."""

from collections.abc import Mapping

import numpy as np

from gfs_stream.base.ids import READINGS_JUDGED, two_levels
from gfs_stream.base.notes import quoted
from gfs_stream.daemon.core.batch import Batch, Nodes

_MOST_NODES = 2000  # beyond this, a look at each reading would slow a tick


class SharedIds:
    def __init__(self) -> None:
        self._recent: dict[tuple[str, str], list[float]] = {}
        self._levels: dict[tuple[str, str], tuple[float, float]] = {}

    def hear(self, batch: Batch, nodes: Nodes) -> None:
        if len(nodes.ids) > _MOST_NODES:
            return
        for part in *batch.superseded, batch.readings:
            for quantity, readings in part.items():
                self._add(quantity, readings)

    def keep_only(self, nodes: Nodes) -> None:
        self._recent = {key: own for key, own in self._recent.items() if key[0] in nodes.index}
        self._levels = {key: own for key, own in self._levels.items() if key[0] in nodes.index}

    @property
    def problems(self) -> dict[str, str]:
        """Of the first such node."""
        for (node, _), (low, high) in self._levels.items():
            return {
                "two senders": f"{quoted(node)} keeps leaping between {low:g} and {high:g}. If "
                "two sensors share that id or its topic, give each its own"
            }
        return {}

    def _add(self, quantity: str, readings: Mapping[str, float]) -> None:
        for node, value in readings.items():
            recent = self._recent.setdefault((node, quantity), [])
            recent.append(value)
            if len(recent) == READINGS_JUDGED:
                self._levels.pop((node, quantity), None)
                if levels := two_levels(np.array(recent)):
                    self._levels[node, quantity] = levels
                recent.clear()
