"""Drawing a graph so that distances on the page follow distances along its edges.

Pivot MDS (Brandes and Pich) gives a start, and sparse stress (after Ortmann, Klimenta and Brandes)
refines it. All components are worked on at once, then packed. A point is a complex number.
"""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gfs_stream.base.arrays import Floats, Indices, Singles

Points: TypeAlias = NDArray[np.complex64]

_PIVOTS = 50
_WORK = 60_000_000  # terms of the stress, summed over the rounds
_FEWEST_ROUNDS, _MOST_ROUNDS = 10, 200
_ELBOW_ROOM = 0.45  # of the shortest edge
_MARGIN = 1.5


def lay_out_graph(weights: csr_array) -> Floats:
    """An (x, y) per node, in units of the strongest edge's length."""
    from scipy.sparse.csgraph import connected_components

    lengths = csr_array(weights, dtype=float, copy=True)
    lengths.eliminate_zeros()
    if lengths.nnz:
        # This undoes a Gaussian weight, and keeps weights of any other kind within bounds.
        weakness = np.log(lengths.data.max()) - np.log(lengths.data)
        lengths.data = np.sqrt(1 + np.minimum(weakness, 25))
    component = connected_components(lengths, directed=False)[1].astype(np.intp)
    members = np.split(np.argsort(component, kind="stable"), np.bincount(component).cumsum()[:-1])
    pivots, distances = _choose_pivots(lengths, component)

    # Twins, such as two leaves of one node, would otherwise never part.
    shake = np.random.default_rng(0).normal(0, 0.1, (len(component), 2))
    points = (shake @ [1, 1j]).astype(np.complex64)
    for nodes in members:
        if len(nodes) > 3:
            points[nodes] += _pivot_scaling(distances[nodes], pivots[nodes[0]], nodes)
    points = _reduce_stress(points, lengths, pivots, distances)
    points = _spread(_pack(points, members))
    return np.column_stack([points.real, points.imag]).astype(float)


def _choose_pivots(lengths: csr_array, component: Indices) -> tuple[Indices, Singles]:
    """For each node, its component's pivots and its distance to each. They lie far apart."""
    from scipy.sparse.csgraph import dijkstra

    shape = (len(component), min(_PIVOTS, np.bincount(component).max()))
    pivots, distances = np.empty(shape, np.intp), np.empty(shape, np.float32)
    nearest = np.full(len(component), np.inf)
    for column in range(shape[1]):
        farthest = np.zeros(component.max() + 1)
        np.maximum.at(farthest, component, nearest)
        candidates = np.flatnonzero(nearest == farthest[component])
        chosen = candidates[np.unique(component[candidates], return_index=True)[1]]
        found = dijkstra(lengths, indices=chosen, min_only=True)
        pivots[:, column], distances[:, column] = chosen[component], found
        nearest = np.minimum(nearest, found)
    return pivots, distances


def _pivot_scaling(distances: Singles, pivots: Indices, nodes: Indices) -> Points:
    distances = distances[:, : len(nodes)]
    squares = np.square(distances, dtype=float)
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    strengths, axes = np.linalg.eigh(squares.T @ squares)
    axes = axes[:, :-3:-1] / np.maximum(strengths[:-3:-1], 1e-9 * strengths[-1]) ** 0.25
    points = squares @ axes @ [1, 1j]
    drawn = np.abs(points - points[np.searchsorted(nodes, pivots[0])])
    scaled: Points = (points * distances[:, 0].sum() / (drawn.sum() or 1)).astype(np.complex64)
    return scaled


def _reduce_stress(
    points: Points, lengths: csr_array, pivots: Indices, distances: Singles
) -> Points:
    """Each node moves to where its neighbours and pivots would have it, on a weighted average."""
    count = len(points)
    # A pivot speaks for the nodes nearest to it, but less so to a node that is among them.
    region = pivots[np.arange(count), distances.argmin(axis=1)]
    radius = np.ones(count, np.float32)
    np.maximum.at(radius, region, distances.min(axis=1))
    voices = np.bincount(region, minlength=count).astype(np.float32)[pivots]
    voices = np.maximum(voices * np.minimum(distances / (2 * radius[pivots]), 1) ** 2, 1)
    pulls = np.divide(voices, distances**2, out=np.zeros_like(voices), where=distances > 0)

    edges = lengths.tocoo()
    edge_lengths = edges.data.astype(np.float32)
    gather = csr_array(
        (edge_lengths**-2, np.arange(edges.nnz), lengths.indptr), shape=(count, edges.nnz)
    )
    total = np.maximum(pulls.sum(axis=1) + gather.sum(axis=1), 1e-9)
    rounds = np.clip(_WORK // (pulls.size + edges.nnz), _FEWEST_ROUNDS, _MOST_ROUNDS)
    step = np.zeros_like(points)
    for _ in range(rounds):
        force = (pulls * _correction(points[:, None] - points[pivots], distances)).sum(axis=1)
        force += gather @ _correction(points[edges.row] - points[edges.col], edge_lengths)
        step = 0.7 * step + 0.8 * force / total
        points = points + step
    return points


def _correction(offsets: Points, wanted: Singles | float) -> Points:
    """The move that would give each offset its wanted length."""
    return offsets * (wanted / np.maximum(np.abs(offsets), 1e-6) - 1)


def _pack(points: Points, members: list[Indices]) -> Points:
    """Lay each component on its long side, then put them on shelves, the tallest first."""
    sizes = np.full((len(members), 2), _MARGIN)
    for size, nodes in zip(sizes, members, strict=True):
        if len(nodes) == 1:
            points[nodes] = 0
            continue
        part = points[nodes] - points[nodes].mean()
        part *= np.exp(-0.5j * np.angle(np.sum(part**2)))
        points[nodes] = part = part - complex(part.real.min(), part.imag.max())
        size += part.real.max(), -part.imag.min()
    sizes += 0.02 * sizes.max() / math.sqrt(len(members))
    shelf_width = max(sizes[:, 0].max(), 1.25 * math.sqrt(sizes.prod(axis=1).sum()))
    left = top = bottom = 0.0
    for index in np.argsort(-sizes[:, 1], kind="stable"):
        width, height = sizes[index]
        if left + width > shelf_width:
            left, top = 0.0, bottom
        points[members[index]] += complex(left, top)
        left, bottom = left + width, min(bottom, top - height)
    return points


def _spread(points: Points) -> Points:
    """Push apart the nodes that would hide each other."""
    from scipy.spatial import KDTree

    ranks = list(range(2, min(len(points), 5) + 1))
    for _ in range(min(20, 1 + 200_000 // len(points)) if ranks else 0):
        plane = np.column_stack([points.real, points.imag])
        offsets = points[:, None] - points[KDTree(plane).query(plane, ranks)[1]]
        crowded = np.abs(offsets) < _ELBOW_ROOM
        points = points + 0.3 * (crowded * _correction(offsets, _ELBOW_ROOM)).sum(axis=1)
    return points
