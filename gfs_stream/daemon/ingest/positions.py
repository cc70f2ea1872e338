"""From names to positions in the engine's list of nodes, on the engine's thread.

Since only that thread changes the list, and no position is older than the list, a reading can never
reach the wrong node.
"""

from itertools import repeat
from typing import TypeVar

import numpy as np

from gfs_stream.daemon.ingest.newcomers import Admission
from gfs_stream.daemon.ingest.span import CutOff, Heard, Kind, Nodes, Span
from gfs_stream.daemon.monitoring.metrics import Metrics

Value = TypeVar("Value")


class Positions:
    def __init__(self, nodes: Nodes, metrics: Metrics) -> None:
        self.nodes, self._metrics = nodes, metrics
        self._admission = Admission(self._turn_away)
        self._kinds: dict[str, Kind] = {}
        self._cut_off: CutOff | None = None
        self._is_new_list = False

    def set_nodes(self, nodes: Nodes) -> None:
        self.nodes, self._is_new_list = nodes, True
        self._admission.keep_only(nodes)
        self._kinds = {name: kind for name, kind in self._kinds.items() if name in nodes.index}

    def span_of(self, heard: Heard, max_nodes: int | None) -> Span:
        """`max_nodes` is None without discovery."""
        span = Span(
            last_reading_at=heard.last_reading_at,
            next_tick=heard.next_tick,
            opened_at=heard.opened_at,
            seconds=heard.seconds,
            time=heard.time,
        )
        if max_nodes is not None:
            self._admission.sort_out(heard, self.nodes)
            if heard.next_tick is not None:
                span.joined, span.displaced = self._admission.decide(self.nodes, max_nodes)
        for quantity, named in heard.readings.items():
            if readings := self._by_position(named):
                span.readings[quantity] = readings
        span.order = {q: self._by_position(named) for q, named in heard.order.items()}
        count = len(self.nodes.ids)
        for tick, truth in heard.truths.items():
            if len(truth) == count:
                span.truths[tick] = truth
            else:
                self._metrics.reject("malformed", f"a truth must be a list of {count} numbers")
        self._add_states(heard, span)
        return span

    def _add_states(self, heard: Heard, span: Span) -> None:
        index = self.nodes.index
        if heard.changes:
            changes = np.zeros(len(index) + 1, np.int8)  # the last is for whoever is no node
            nodes = np.fromiter(map(index.get, heard.changes, repeat(-1)), np.intp)
            changes[nodes] = np.fromiter(heard.changes.values(), np.int8)
            span.changes = changes[:-1]
        span.batteries = self._by_position(heard.batteries)

        news = {
            name: kind
            for name, kind in heard.kinds.items()
            if name in index and kind != self._kinds.get(name, Kind())
        }
        self._kinds |= news
        span.kinds = self._by_position(self._kinds if self._is_new_list else news)

        if heard.cut_off is not None:
            self._cut_off = heard.cut_off
        if self._cut_off is not None and (heard.cut_off is not None or self._is_new_list):
            names, all_but = self._cut_off
            span.cut_off = np.full(len(index), all_but)
            span.cut_off[[index[name] for name in names if name in index]] = not all_but
        self._is_new_list = False

    def _by_position(self, named: dict[str, Value]) -> dict[int, Value]:
        index = self.nodes.index
        return {index[name]: value for name, value in named.items() if name in index}

    def _turn_away(self, names: list[str]) -> None:
        detail = f"{names[0]!r} cannot join, since the network has its --max-nodes"
        self._metrics.reject("unknown_node", detail, len(names))
