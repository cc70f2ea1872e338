"""What goes wrong with real sensors, as SimPy processes on a `World`."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from gfs_sim.world.world import Process, World
from gfs_stream.base.arrays import Indices
from gfs_stream.base.errors import InputError


@dataclass(frozen=True)
class Troubles:
    """How often each trouble strikes. The default is a network with none."""

    lost: float = 0  # these three are chances per reading
    late: float = 0
    duplicated: float = 0
    stuck: float = 0  # these two are failures per node and tick
    deaths: float = 0
    outages: float = 0  # per tick
    outage_size: float = 0.1  # a share of the nodes
    repair_ticks: float = 20  # the mean; infinite for never


def add_troubles(
    world: World, troubles: Troubles, weights: csr_array | None, rng: np.random.Generator
) -> None:
    """Start the troubles' processes. `weights` says which nodes make up a region."""
    if troubles.outages and weights is None:
        raise InputError("--outages needs --graph, to know which nodes make up a region")
    node_count = len(world.ids)
    # A stream each, so that turning one trouble on leaves the others as they were.
    radio_rng, stuck_rng, death_rng, outage_rng = rng.spawn(4)

    def jam(node: int) -> int:
        if not world.jams[node]:
            world.stuck_at[node] = world.measured[node]
        return node

    def region(centre: int) -> Indices:
        by_hops: Indices = breadth_first_order(weights, centre, return_predecessors=False)
        return by_hops[: max(1, round(troubles.outage_size * node_count))].copy()

    def failures(
        rate: float,
        counts: Indices,
        strike: Callable[[int], int | Indices],
        rng: np.random.Generator,
    ) -> Process:
        """Poisson arrivals, each at a random node, each lasting an exponential time."""
        while rate:
            yield world.env.timeout(rng.exponential(1 / rate))
            nodes = strike(int(rng.integers(node_count)))
            counts[nodes] += 1
            if math.isfinite(troubles.repair_ticks):
                world.env.process(repair(counts, nodes, rng.exponential(troubles.repair_ticks)))

    def repair(counts: Indices, nodes: int | Indices, duration: float) -> Process:
        yield world.env.timeout(duration)
        counts[nodes] -= 1

    world.env.process(_radio(world, troubles, radio_rng))
    world.env.process(failures(troubles.stuck * node_count, world.jams, jam, stuck_rng))
    world.env.process(failures(troubles.deaths * node_count, world.deaths, int, death_rng))
    world.env.process(failures(troubles.outages, world.outages, region, outage_rng))


def _radio(world: World, troubles: Troubles, rng: np.random.Generator) -> Process:
    """Decide, tick by tick, the fate of the reading that each node might send."""
    node_count = len(world.ids)
    loss_rng, delay_rng, repeat_rng = rng.spawn(3)
    while True:
        if troubles.lost:
            world.lost = loss_rng.random(node_count) < troubles.lost
        if troubles.late:
            late = delay_rng.random(node_count) < troubles.late
            world.delay[:] = 0
            world.delay[late] = delay_rng.geometric(0.5, np.count_nonzero(late))
        if troubles.duplicated:
            world.duplicated = repeat_rng.random(node_count) < troubles.duplicated
        yield world.env.timeout(1)
