"""Made-up networks for the large form: one of any size, and a known model cut into tiles."""

from dataclasses import replace

import numpy as np
import scipy.linalg
from scipy.sparse import diags_array

from gfs_stream.model.dynamics import Dynamics, Tile, Tiling
from gfs_stream.network import Positions, Readings, nearest_neighbour_network
from tests.support.models import names

# How many hops a layer is smoothed over, its persistence, and its standard deviation.
_LAYERS = ((40, 0.98, 1.5), (4, 0.9, 0.7), (0, 0.95, 0.3))


def city(count, steps, ticks, seed=0):
    """The network, a history of so many `steps`, and the rows of the `ticks` that follow."""
    rng = np.random.default_rng(seed)
    network = nearest_neighbour_network(names(count), Positions(rng.random((count, 2))))
    links = (network.weights > 0) + diags_array(np.ones(count))
    blur = (diags_array(1 / links.sum(axis=1)) @ links).astype(np.float32)
    values = np.empty((steps + ticks, count))
    values[:] = rng.normal(20, 1, count) + 2 * np.sin(np.arange(len(values)) / 15)[:, None]
    for hops, kept, size in _LAYERS:
        layer = None
        for rows in np.array_split(values, len(values) // 50 + 1):
            pushes = rng.standard_normal((count, len(rows)), np.float32)
            for _ in range(hops):
                pushes = blur @ pushes
            for row, push in zip(rows, pushes.T * (size / pushes.std()), strict=True):
                layer = push if layer is None else kept * layer + np.sqrt(1 - kept**2) * push
                row += layer
    for row in values:
        row += rng.normal(0, 0.05, count)
    return network, Readings(network.ids, names(steps), values[:steps]), values[steps:].copy()


def in_tiles(model, core, reach):
    """`model`, whose nodes lie along a line, with halos of `reach` nodes to each side."""
    whole, count, tiles = model.dynamics, len(model.ids), []
    for first in range(0, count, core):
        nodes = np.arange(max(first - reach, 0), min(first + core + reach, count))
        modes = whole.modes[nodes]
        kept, patterns = scipy.linalg.eigh(modes * whole.persistence @ modes.T, modes @ modes.T)
        dynamics = Dynamics(modes @ modes.T @ patterns, kept, whole.step, whole.noise[nodes])
        tiles.append(Tile(nodes, model.mean[nodes], None, dynamics))
    return replace(model, dynamics=Tiling(tuple(tiles), np.arange(count) // core))
