"""What an experiment measures, and its spread over seeds."""

import csv
import io
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np


class Point(NamedTuple):
    """One measurement. A picture has a column per `graph`, a row per `quantity`."""

    graph: str
    quantity: str
    method: str
    x: int
    value: float


class Spread(NamedTuple):
    """The median, not the mean: one nearly singular set can give an error of any size."""

    median: float
    low: float
    high: float


Curves: TypeAlias = dict[str, dict[int, Spread]]
Panels: TypeAlias = dict[tuple[str, str], Curves]


def summarise(by_seed: Iterable[list[Point]]) -> Panels:
    """The spread at each x, by method, by (graph, quantity), all in order of first appearance."""
    values: dict[tuple[str, str, str, int], list[float]] = defaultdict(list)
    for points in by_seed:
        for point in points:
            values[point[:4]].append(point.value)
    panels: Panels = {}
    for (graph, quantity, method, x), found in values.items():
        curve = panels.setdefault((graph, quantity), {}).setdefault(method, {})
        curve[x] = Spread(float(np.median(found)), min(found), max(found))
    return panels


def as_csv(by_seed: Iterable[list[Point]], x_label: str) -> str:
    """A row per measurement."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["graph", "quantity", "method", x_label, "seed", "value"])
    for seed, points in enumerate(by_seed):
        writer.writerows([*point[:4], seed, f"{point.value:.6g}"] for point in points)
    return text.getvalue()
