"""Where to draw each node: from its coordinates, else from the graph, else from the model."""

import math
import re
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
from scipy.sparse import csr_array, triu

from gfs_stream.base.arrays import Floats, Indices, Mask, upright
from gfs_stream.base.types import Network, Positions
from gfs_stream.engine.snapshot import positions_in
from gfs_stream.model.field_model import FieldModel
from gfs_stream.pictures.graph_layout import lay_out_graph

Kind: TypeAlias = Literal["geographic", "plane", "floors", "space", "graph", "likeness", "grid"]

_CAPTIONS: dict[Kind, str] = {
    "geographic": "Placed by longitude and latitude",
    "plane": "Placed by coordinates",
    "floors": "Placed by coordinates, a floor for each height",
    "space": "Placed by coordinates, projected from 3-D",
    "graph": "Computed layout: joined nodes are close",
    "likeness": "Computed layout: nodes that vary together are close",
    "grid": "In order of name, since no positions are known",
}
_MOST_GRAPH_NODES, _MOST_GRAPH_EDGES = 100_000, 1_000_000
_MOST_EDGES_DRAWN, _MOST_EDGES_PER_NODE = 40_000, 12
_MOST_FLOORS = 12
_FLAT = 0.15
_LANDMARKS, _FEATURES, _NEIGHBOURS, _CHUNK = 10_000, 10, 6, 20_000


@dataclass(frozen=True, eq=False)
class Layout:
    """A finite (x, y) for every node, y upwards. A unit of y is drawn `aspect` units of x long.

    Longitudes run on past 180° where that keeps a network whole. The `unplaced` nodes, whose
    position is unknown, stand in rows below the others.
    """

    points: Floats
    kind: Kind
    unplaced: Mask
    aspect: float = 1.0

    @property
    def caption(self) -> str:
        return _CAPTIONS[self.kind]


def lay_out_nodes(
    ids: tuple[str, ...],
    positions: Positions | None,
    network: Network | None,
    model: FieldModel | None,
) -> Layout:
    """By the first source that knows half of `ids`. The network and the model may have others."""
    if positions is not None and _suffice(known := positions.placed):
        places = positions.coordinates[known]
        if len(known) == 1 or np.ptp(places, axis=0).any():
            return _from_positions(positions)
    if (
        network is not None
        and len(network.ids) <= _MOST_GRAPH_NODES
        and network.weights.nnz <= 2 * _MOST_GRAPH_EDGES
    ):
        rows = positions_in(network.ids, ids)
        if _suffice(rows >= 0):
            computed = Positions(lay_out_graph(network.weights))
            return replace(_from_positions(computed.of(rows)), kind="graph")
    if model is not None:
        rows = positions_in(model.ids, ids)
        if _suffice(rows >= 0):
            computed = Positions(_by_likeness(model.factor))
            return replace(_from_positions(computed.of(rows)), kind="likeness")
    return _by_name(ids)


def edges_to_draw(
    network: Network | None, layout: Layout, ids: tuple[str, ...] | None = None
) -> Indices:
    """A row of two placed nodes per edge; none if so many would only blacken the picture.

    `ids` are the layout's, if they are not the network's.
    """
    if network is None or network.weights.nnz > 2 * min(
        _MOST_EDGES_DRAWN, _MOST_EDGES_PER_NODE * len(network.ids)
    ):
        return np.empty((0, 2), np.intp)
    edges: Indices = np.column_stack(triu(network.weights).nonzero()).astype(np.intp)
    if ids is not None:
        edges = positions_in(ids, network.ids)[edges]
        edges = edges[(edges >= 0).all(axis=1)]
    return edges[~layout.unplaced[edges].any(axis=1)]


def _suffice(known: Mask) -> bool:
    return bool(2 * np.count_nonzero(known) >= len(known) > 0)


def _by_name(ids: tuple[str, ...]) -> Layout:
    """Rows to be read like text, with room2 before room10."""
    keys = [re.sub("[0-9]+", lambda digits: digits[0].zfill(12), name.lower()) for name in ids]
    ranks = np.argsort(sorted(range(len(ids)), key=keys.__getitem__))
    row, column = np.divmod(ranks, math.isqrt(len(ids)) + 1)
    return Layout(np.column_stack([1.8 * column, -row]), "grid", np.zeros(len(ids), bool))


def _from_positions(positions: Positions) -> Layout:
    known = positions.placed
    places, aspect = positions.coordinates[known], 1.0
    kind: Kind = "plane"
    if positions.geographic:
        kind = "geographic"
        places[:, 0] = _unbroken(places[:, 0])
        middle = (places[:, 1].min() + places[:, 1].max()) / 2
        aspect = 1 / max(math.cos(math.radians(middle)), 0.05)
    elif places.shape[1] == 3:
        places, kind = _flatten(places)
    points = np.empty((len(known), 2))
    points[known] = places
    if missing := int(np.count_nonzero(~known)):
        width = max(np.ptp(places, axis=0) * (1, aspect))
        columns = max(12, math.ceil(math.sqrt(8 * missing)))
        row, column = np.divmod(np.arange(missing), columns)
        step, (left, bottom) = width / columns, places.min(axis=0)
        points[~known, 0] = left + step * column
        points[~known, 1] = bottom - (0.1 * width + step * row) / aspect
    return Layout(points, kind, ~known, aspect)


def _unbroken(longitudes: Floats) -> Floats:
    """Cut the globe at the widest gap between nodes, unless the date line does nearly as well."""
    longitudes = (longitudes + 180) % 360 - 180
    ordered = np.sort(longitudes)
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    if gaps.max() < gaps[0] + 30:
        return longitudes
    return np.where(longitudes < ordered[gaps.argmax()], longitudes + 360, longitudes)


def _flatten(places: Floats) -> tuple[Floats, Kind]:
    """Floors are pulled apart, flat things are seen face on, and the rest from a corner."""
    heights, floor = np.unique(places[:, 2], return_inverse=True)
    if len(heights) == 1:
        return places[:, :2], "plane"
    places = places - places.min(axis=0)
    places /= places.max()
    width, depth, height = places.max(axis=0)
    x, y, z = places.T
    if len(heights) <= min(_MOST_FLOORS, len(places) // 4):
        tilt = min(0.6, 1.5 / len(heights))
        storey = max(1.25 * tilt * depth, 0.1 * width) or 1.0
        return np.column_stack([x + 0.4 * y, tilt * y + storey * floor]), "floors"
    if height < _FLAT * min(width, depth):
        return places[:, :2], "space"
    spreads, axes = np.linalg.eigh(np.cov(places.T))
    if spreads[0] < _FLAT**2 * spreads[1] and abs(axes[2, 0]) < 0.5:  # a wall: keep up up
        along = upright(np.array([[-axes[1, 0]], [axes[0, 0]]]))
        along /= np.linalg.norm(along)
        return np.column_stack([places[:, :2] @ along, z]), "space"
    turn, tilt = math.radians(30), math.radians(30)
    across = x * math.cos(turn) - y * math.sin(turn)
    away = x * math.sin(turn) + y * math.cos(turn)
    return np.column_stack([across, away * math.sin(tilt) + z * math.cos(tilt)]), "space"


def _by_likeness(factor: Floats) -> Floats:
    """Lay out the graph of the best-correlated landmarks, and put other nodes among theirs."""
    from scipy.spatial import KDTree

    node_count = len(factor)
    rng = np.random.default_rng(0)
    landmarks = np.sort(rng.permutation(node_count)[:_LANDMARKS])
    rows = _unit_rows(factor[landmarks])
    centred = rows - rows.mean(axis=0)
    axes = np.linalg.eigh(centred.T @ centred)[1][:, -_FEATURES:]
    tree = KDTree(rows @ axes)
    ranks = list(range(1, min(_NEIGHBOURS + 1, len(landmarks)) + 1))
    near = tree.query(tree.data, ranks)[1]
    sources = np.repeat(np.arange(len(landmarks)), len(ranks))
    joined = csr_array(((sources != near.ravel()).astype(float), (sources, near.ravel())))
    joined.resize(len(landmarks), len(landmarks))
    anchors = lay_out_graph(csr_array(joined + joined.T))
    if node_count == len(landmarks):
        return anchors

    points = rng.normal(0, 0.2, (node_count, 2))
    for start in range(0, node_count, _CHUNK):
        chunk = slice(start, start + _CHUNK)
        points[chunk] += anchors[tree.query(_unit_rows(factor[chunk]) @ axes, eps=1)[1]]
    return points


def _unit_rows(rows: Floats) -> Floats:
    lengths = np.sqrt(np.vecdot(rows, rows))
    return rows / np.where(lengths > 0, lengths, 1)[:, None]
