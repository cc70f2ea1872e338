"""The paper's three families of random graphs, after GSPBOX's recipes."""

import math
from collections.abc import Callable
from typing import Literal, TypeAlias, get_args

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.base.errors import InputError
from gfs_stream.base.types import Network, Positions

Family: TypeAlias = Literal["sensor", "community", "cube"]
FAMILIES: tuple[Family, ...] = get_args(Family)

_SENSOR_NEIGHBOURS = 6
_CUBE_NEIGHBOURS = 10
_COMMUNITIES = 31
_SMALLEST_COMMUNITY = 11
# The chance that a draw is connected falls with its size, so the redraws share a budget of points.
_REDRAW_POINTS = 200_000


def generate(family: Family, node_count: int, rng: np.random.Generator) -> Network:
    """A random graph with positions and the ids "0" to "N-1".

    The paper uses 1000 nodes, and 1002 for the cube (167 on each face).
    """
    if family not in FAMILIES:
        raise InputError(f"unknown graph family {family!r}: choose from {', '.join(FAMILIES)}")
    if node_count < 2:
        raise InputError(f"a graph needs at least 2 nodes, not {node_count}")
    notes: tuple[str, ...] = ()
    if family == "community":
        points, weights = _community_graph(node_count, rng)
    elif family == "cube":
        points, weights, notes = _connected_graph(
            lambda: _cube_points(node_count, rng), _CUBE_NEIGHBOURS
        )
    else:
        points, weights, notes = _connected_graph(
            lambda: rng.random((node_count, 2)), _SENSOR_NEIGHBOURS
        )
    return Network(tuple(map(str, range(node_count))), weights, Positions(points), notes)


def _cube_points(node_count: int, rng: np.random.Generator) -> Floats:
    points = rng.random((node_count, 3))
    face = np.arange(node_count) * 6 // node_count
    points[np.arange(node_count), face // 2] = face % 2
    return points


def _connected_graph(
    draw_points: Callable[[], Floats], neighbours: int
) -> tuple[Floats, csr_array, tuple[str, ...]]:
    """Redraw a nearest-neighbour graph until it is connected; failing that, join its parts."""
    points_drawn = 0
    while True:
        points = draw_points()
        weights, width = _neighbour_weights(points, neighbours)
        part_count, part = connected_components(weights, directed=False)
        if part_count == 1:
            return points, weights, ()
        points_drawn += len(points)
        if points_drawn >= _REDRAW_POINTS:
            note = (
                f"No draw of {len(points):,} nodes was connected: joined {part_count - 1} stray "
                "component(s) to the nearest node of the main one."
            )
            return points, weights + _bridges(points, part, width), (note,)


def _neighbour_weights(points: Floats, neighbours: int) -> tuple[csr_array, float]:
    """Gaussian weights to the nearest neighbours, averaged with their transpose; and the width."""
    node_count = len(points)
    tree = KDTree(points, balanced_tree=False)
    # Asking in the tree's own order keeps it in cache: several times faster at a million nodes.
    sources = tree.indices
    distances, nearest = tree.query(points[sources], min(neighbours + 1, node_count))
    width = float(distances.mean())  # GSPBOX counts each node's zero distance to itself
    return _averaged(
        np.repeat(sources, nearest.shape[1] - 1),
        nearest[:, 1:].ravel(),
        np.exp(-((distances[:, 1:].ravel() / width) ** 2)),
        node_count,
    ), width


def _bridges(points: Floats, part: Indices, width: float) -> csr_array:
    """The shortest edge from each stray component to the largest one."""
    in_main = part == np.bincount(part).argmax()
    main, strays = np.flatnonzero(in_main), np.flatnonzero(~in_main)
    distances, nearest = KDTree(points[main], balanced_tree=False).query(points[strays])
    by_distance = np.argsort(distances)
    closest = by_distance[np.unique(part[strays[by_distance]], return_index=True)[1]]
    weights = np.exp(-((distances[closest] / width) ** 2))
    return _averaged(strays[closest], main[nearest[closest]], weights, len(points))


def _averaged(sources: Indices, targets: Indices, weights: Floats, node_count: int) -> csr_array:
    directed = csr_array((weights / 2, (sources, targets)), shape=(node_count, node_count))
    return directed + directed.T


def _community_graph(node_count: int, rng: np.random.Generator) -> tuple[Floats, csr_array]:
    sizes = _community_sizes(node_count, rng)
    community = np.repeat(np.arange(len(sizes)), sizes)
    centres = math.sqrt(node_count) * np.exp(2j * np.pi * community / len(sizes))
    radii = np.sqrt(sizes[community] * rng.random(node_count)) / 2
    places = centres + radii * np.exp(2j * np.pi * rng.random(node_count))
    points = np.column_stack([places.real, places.imag])

    near = KDTree(points).query_pairs(math.sqrt(math.log(node_count)), output_type="ndarray")
    far = rng.integers(node_count, size=(node_count // 2, 2))
    edges = np.concatenate([near, far[far[:, 0] != far[:, 1]]])
    weights = _averaged(edges[:, 0], edges[:, 1], np.ones(len(edges)), node_count)
    weights.data[:] = 1
    return points, weights


def _community_sizes(node_count: int, rng: np.random.Generator) -> Indices:
    """Sizes from uniform cut points. Below 1000 nodes there are fewer and smaller communities."""
    count = min(_COMMUNITIES, math.isqrt(node_count))
    smallest = min(_SMALLEST_COMMUNITY, round(node_count / count / 3))
    spare = node_count - (smallest - 1) * count
    cuts = np.sort(rng.choice(spare - 1, count - 1, replace=False)) + 1
    return np.diff(cuts, prepend=0, append=spare).astype(np.intp) + smallest - 1
