"""Ways to run a network: the controller, and rivals that have no memory.

A method learns who is online, names its nodes, and is handed their readings and nothing else.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.sparse.csgraph import dijkstra

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.base.geometry import distances
from gfs_stream.base.types import Network
from gfs_stream.engine.controller import Controller, Policy
from gfs_stream.engine.estimation.interface import Estimate

Estimator = Callable[[Indices, Floats], Estimate]


class Method(Protocol):
    def choose(self, tick: int, online: Mask) -> Indices:
        """The nodes to sample in this tick."""

    def estimate(self, nodes: Indices, readings: Floats) -> Estimate | None:
        """The field from the readings of those nodes; None if there are none."""


class Controlled:
    """What the daemon would do."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller

    def choose(self, tick: int, online: Mask) -> Indices:
        self._take_availability(online)
        return self._controller.open_tick(tick).nodes

    def _take_availability(self, online: Mask) -> None:
        changed = np.flatnonzero(online != self._controller.online)
        self._controller.set_availability(changed, online[changed])

    def estimate(self, nodes: Indices, readings: Floats) -> Estimate | None:
        self._controller.report(nodes, readings)
        return self._controller.close_tick()


class RandomNodes:
    """The first online nodes in a random order.

    The order is drawn again every `period` ticks, so that a score is not the luck of one draw.
    """

    def __init__(
        self, ids: tuple[str, ...], policy: Policy, estimator: Estimator, period: int
    ) -> None:
        self._budget, self._estimator, self._period = policy.budget, estimator, period
        self._included, excluded = policy.named_nodes(ids)
        self._others = np.setdiff1d(np.arange(len(ids)), np.append(self._included, excluded))
        self._rng = np.random.default_rng(policy.seed)

    def choose(self, tick: int, online: Mask) -> Indices:
        if tick % self._period == 0:
            self._rng.shuffle(self._others)
        order = np.append(np.unique(self._included), self._others)
        return order[online[order]][: self._budget]

    def estimate(self, nodes: Indices, readings: Floats) -> Estimate | None:
        return self._estimator(nodes, readings) if len(nodes) else None


class InverseDistance:
    """Shepard's mean, with weights 1/d². It has no uncertainty, so `std` is NaN.

    Without a position for every node, d is the shortest path with edges 1/weight long.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self._nodes = np.empty(0, np.intp)
        self._shares = np.empty((len(network.ids), 0))

    def __call__(self, nodes: Indices, readings: Floats) -> Estimate:
        if not np.array_equal(nodes, self._nodes):
            self._nodes, self._shares = nodes, self._shares_of(nodes)
        values = self._shares @ readings
        return Estimate(values, np.full(len(values), np.nan), None, nodes[:0])

    def _shares_of(self, nodes: Indices) -> Floats:
        positions, weights = self._network.positions, self._network.weights
        if positions is not None and np.isfinite(positions.coordinates).all():
            lengths = distances(positions, np.arange(len(self._network.ids)), nodes)
        else:
            edges = weights.copy()
            edges.eliminate_zeros()
            edges.data = 1 / edges.data
            lengths = dijkstra(edges, indices=nodes).T
        nearest = lengths.min(axis=1, keepdims=True)
        # The nearest count 1, also when they are on the spot or when none can be reached.
        with np.errstate(invalid="ignore"):
            pull = np.where(lengths == nearest, 1.0, (nearest / lengths) ** 2)
        shares: Floats = pull / pull.sum(axis=1, keepdims=True)
        return shares
