"""Distances between nodes, and the network that joins each to its nearest neighbours."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from gfs_stream.base.arguments import as_ids, as_indices, whole
from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.base.errors import InputError
from gfs_stream.base.limits import check_edges
from gfs_stream.base.notes import counted, listed
from gfs_stream.base.types import Network, Positions

EARTH_RADIUS_KM = 6371.0088
# A Gaussian falls so fast that a remote node would otherwise be cut off in all but name.
WEIGHT_FLOOR = 1e-4


def distances(positions: Positions, rows: ArrayLike, columns: ArrayLike) -> Floats:
    """From each node in `rows` to each in `columns`: great-circle kilometres, or Euclidean.

    NaN where a position is unknown.
    """
    from scipy.spatial.distance import cdist

    coordinates = positions.coordinates
    first, second = (
        in_space(coordinates[as_indices(nodes, len(coordinates))], positions.geographic)
        for nodes in (rows, columns)
    )
    return _along_surface(cdist(first, second), positions.geographic)


def gaussian_weights(lengths: Floats, scale: float) -> Floats:
    """exp(−d²/σ²), kept above the floor."""
    if scale == 0:
        return np.ones_like(lengths)
    return np.maximum(np.exp(-np.square(lengths / scale)), WEIGHT_FLOOR)


def nearest_neighbour_network(
    ids: Sequence[str], positions: Positions, neighbours: int = 6
) -> Network:
    """Join each node to its nearest neighbours with Gaussian weights, symmetrised by averaging.

    Nodes that share a position count as one neighbour, or a crowded mast would be joined only to
    itself. A node with no position gets no edges.
    """
    ids = as_ids(ids)
    if len(ids) != len(positions.coordinates):
        raise InputError(f"there are {len(ids)} ids, but {len(positions.coordinates)} positions")
    if whole(neighbours, "neighbours") < 1:
        raise InputError(f"--neighbours must be at least 1, not {neighbours}")
    known = positions.placed
    located = np.flatnonzero(known)
    if not located.size:
        raise InputError("no node has a position")
    check_edges(f"--neighbours {neighbours}", located.size * min(neighbours, located.size))
    places, first, place_of = np.unique(
        positions.coordinates[located], axis=0, return_index=True, return_inverse=True
    )
    place_of, leaders = place_of.ravel(), located[first]
    near, nearness = _nearest_places(places, positions.geographic, neighbours)

    shape = (len(ids), len(ids))
    sources, targets = np.repeat(located, near.shape[1]), leaders[near[place_of]].ravel()
    one_way = csr_array((nearness[place_of].ravel(), (sources, targets)), shape=shape) / 2
    repeats = located != leaders[place_of]
    followers, followed = located[repeats], leaders[place_of[repeats]]
    one_way = one_way + csr_array((np.ones(followers.size), (followers, followed)), shape=shape)

    notes = [f"joined each node to its {counted(near.shape[1], 'nearest neighbour')}"]
    if followers.size:
        names = listed([ids[node] for node in followers.tolist()])
        notes.append(f"joined {counted(followers.size, 'node')} to one at the same place: {names}")
    if not known.all():
        unplaced = [ids[node] for node in np.flatnonzero(~known).tolist()]
        notes.append(
            f"no position, so no edges, for {counted(len(unplaced), 'node')}: {listed(unplaced)}"
        )
    return Network(tuple(ids), csr_array(one_way + one_way.T), positions, tuple(notes))


def _nearest_places(places: Floats, geographic: bool, neighbours: int) -> tuple[Indices, Floats]:
    from scipy.spatial import KDTree

    count = min(neighbours, len(places) - 1)
    points = in_space(places, geographic)
    # Weights depend on ratios alone, and squares of very large coordinates would overflow.
    unit = 1.0 if geographic else float(np.abs(points).max()) or 1.0
    chords, near = KDTree(points / unit).query(points / unit, k=list(range(1, count + 2)))
    lengths = _along_surface(chords, geographic)
    # Distinct coordinates can still be no distance apart, so a place may not come first.
    is_self = near == np.arange(len(places))[:, None]
    is_self[~is_self.any(axis=1), -1] = True
    # As in GSPBOX, σ counts each node's zero distance to itself.
    weights = gaussian_weights(lengths, float(lengths.mean()))
    shape = (len(places), count)
    return near[~is_self].reshape(shape), weights[~is_self].reshape(shape)


def in_space(coordinates: Floats, geographic: bool) -> Floats:
    """Degrees become points on the unit sphere, where chords rank as great circles do."""
    if not geographic:
        return coordinates
    longitude, latitude = np.radians(coordinates).T
    ring = np.cos(latitude)
    return np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])


def _along_surface(chords: Floats, geographic: bool) -> Floats:
    if not geographic:
        return chords
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chords / 2, 1))
