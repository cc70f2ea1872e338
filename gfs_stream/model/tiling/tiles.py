"""Learning a large network tile by tile. A few tiles choose the weights of the blend for all."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_array

from gfs_stream.base.arrays import Floats, Indices, Singles
from gfs_stream.base.machine import core_count, one_blas_thread
from gfs_stream.base.types import Network
from gfs_stream.model.dynamics import Dynamics, Tile, Tiling
from gfs_stream.model.field_model import warped
from gfs_stream.model.learning.gaps import Gaussian, fill
from gfs_stream.model.learning.kernels import network_kernels
from gfs_stream.model.learning.past import Past, among, sample
from gfs_stream.model.learning.stages import Moves, levels_of, weights_for
from gfs_stream.model.tiling.partition import cores_of, links_of, with_halo
from gfs_stream.model.tiling.summary import recoloured
from gfs_stream.model.warp import PiecewiseWarp

Job = TypeVar("Job")
Result = TypeVar("Result")

_JUDGES = 3  # tiles that validate
_SUMMARY_STEPS = 1000
_MOST_THREADS = 4
_TILES_TO_A_THREAD = 4


class Sizes(NamedTuple):
    """In nodes. Memory is one filter up to `dense`, and the factor is exact up to `whole`.

    On a real network, tiles and one filter cost the same at about `dense`. A larger core or halo
    took more time and memory, and made the error no smaller.
    """

    dense: int = 300
    whole: int = 3000
    core: int = 96
    halo: int = 48

    def steps(self, node_count: int) -> int:
        """How often, at most, `fit_tiles` reports a step."""
        return 2 * _JUDGES + math.ceil(node_count / self.core)


SIZES = Sizes()


class Fitted(NamedTuple):
    """`tiling` is None without memory. `anomalies` are some steps, recoloured, in that `unit`."""

    tiling: Tiling | None
    mean: Floats
    anomalies: Singles
    unit: float


@one_blas_thread()
def fit_tiles(
    past: Past,
    network: Network | None,
    warp: PiecewiseWarp | None,
    sizes: Sizes,
    step_done: Callable[[], None],
) -> Fitted:
    links = links_of(past.values, network)
    owners = cores_of(links, sizes.core)
    # A halo of learnable nodes lets even a core with no history be kriged.
    members = [
        with_halo(links, owners == tile, past.learnable, sizes.halo)
        for tile in range(owners.max() + 1)
    ]
    site = _Site(past, network, warp, sample(len(past.values), _SUMMARY_STEPS))
    weights = _weights(site, members, step_done)

    mean, anomalies = np.empty(len(owners)), np.empty((len(owners), len(site.rows)), np.float32)
    tiles, remembering, unit = [], 0, 0.0
    for tile, (levels, dynamics, filled) in enumerate(
        _in_threads(lambda nodes: site.fit(nodes, *weights), members, len(members))
    ):
        nodes, core = members[tile], owners[members[tile]] == tile
        unit = unit or math.sqrt(levels.covariance.diagonal().max())
        mean[nodes[core]] = levels.mean[core]
        anomalies[nodes[core]] = np.clip(filled.T[core] / unit, -1e30, 1e30)
        remembering += dynamics is not None
        tiles.append(Tile(nodes, levels.mean, warp, dynamics or _fleeting(levels, past.clock.step)))
        step_done()
    tiling = Tiling(tuple(tiles), owners) if 2 * remembering >= len(tiles) else None
    return Fitted(tiling, mean, anomalies, unit)


def kernels_among(network: Network | None, nodes: Indices) -> list[Floats]:
    """`network_kernels` of some nodes. There are as many whichever they are."""
    if network is None:
        return []
    positions, weights = network.positions, network.weights[nodes][:, nodes]
    if positions is not None and np.isfinite(positions.coordinates).all():
        positions = positions.of(nodes)
    else:
        positions = None
    if network.weights.count_nonzero() and not weights.count_nonzero():
        weights = csr_array(np.eye(len(nodes)))  # loops give the kernels of nodes that stand alone
    return network_kernels(Network(tuple(network.ids[node] for node in nodes), weights, positions))


@dataclass(frozen=True, eq=False)
class _Site:
    """`rows` are the steps for the summary."""

    past: Past
    network: Network | None
    warp: PiecewiseWarp | None
    rows: Indices

    def level_weights(self, nodes: Indices) -> Floats:
        past, kernels = self.past.among(nodes), kernels_among(self.network, nodes)
        learned = np.flatnonzero(past.learnable)
        return weights_for(past.values[:, learned], among(kernels, learned), self.warp)

    def move_weights(self, nodes: Indices) -> Floats | None:
        moves = Moves.of(self.past.among(nodes), self.warp)
        return moves and moves.weights(kernels_among(self.network, nodes))

    def fit(
        self, nodes: Indices, level_weights: Floats, move_weights: Floats | None
    ) -> tuple[Gaussian, Dynamics | None, Floats]:
        past, kernels = self.past.among(nodes), kernels_among(self.network, nodes)
        levels, dynamics = levels_of(past, kernels, self.warp, level_weights), None
        if move_weights is not None and (moves := Moves.of(past, self.warp)):
            dynamics = moves.dynamics(levels.covariance, kernels, move_weights)
        table = self.past.values[np.ix_(self.rows, nodes)]
        table = warped(self.warp, table) - levels.mean
        varying = np.flatnonzero(~past.constant)
        filled = np.zeros(table.shape)
        covariance = among([levels.covariance], varying)[0]
        filled[:, varying] = recoloured(fill(table[:, varying], covariance)[0], covariance)
        return levels, dynamics, filled


def _weights(
    site: _Site, members: list[Indices], step_done: Callable[[], None]
) -> tuple[Floats, Floats | None]:
    """For the levels and for the moves: the mean over a few of the tiles that are read most."""
    counts = np.isfinite(site.past.values).sum(axis=0)
    order = np.argsort([-counts[nodes].mean() for nodes in members], kind="stable")
    fuller = order[: max(len(order) // 2, _JUDGES)]
    judges = [members[tile] for tile in fuller[sample(len(fuller), _JUDGES)]]
    found: list[list[Floats]] = [[], []]
    jobs = [(stage, nodes) for stage in (0, 1) for nodes in judges]
    stages = site.level_weights, site.move_weights
    results = _in_threads(lambda job: stages[job[0]](job[1]), jobs, len(members))
    for (stage, _), weights in zip(jobs, results, strict=True):
        found[stage] += [] if weights is None else [weights]
        step_done()
    return np.mean(found[0], axis=0), np.mean(found[1], axis=0) if found[1] else None


def _fleeting(levels: Gaussian, step: float | None) -> Dynamics:
    """For a tile whose history does not show how it moves: every step is drawn afresh."""
    variances = levels.covariance.diagonal()
    room = np.diag((variances == 0) * 0.01 * variances[variances > 0].min())
    modes = np.linalg.cholesky(levels.covariance + room).astype(float, copy=False)
    return Dynamics(modes, np.zeros(len(modes)), step)


def _in_threads(work: Callable[[Job], Result], jobs: list[Job], tiles: int) -> Iterator[Result]:
    """Each thread holds tens of megabytes, so a network of a few `tiles` is learned without."""
    threads = min(core_count(), _MOST_THREADS, tiles // _TILES_TO_A_THREAD)
    if threads < 2:
        yield from map(work, jobs)
        return
    with ThreadPoolExecutor(threads, "gfs-tiles") as pool:
        yield from pool.map(work, jobs)
