"""Sampling while nodes come and go: GFS-NE against choosing again from scratch."""

from collections.abc import Iterator

import numpy as np

from gfs_sim.paper import samplers
from gfs_sim.paper.cutoff import SpectralProxy, good_initial_availability
from gfs_sim.paper.results import Point
from gfs_sim.paper.static import error_at
from gfs_sim.paper.testbed import Lab, Testbed
from gfs_sim.world.availability import cross_over
from gfs_stream.base.arrays import Indices
from gfs_stream.engine.controller import Controller, Policy
from gfs_stream.engine.sampling import select

_P0 = 0.8
_EPSILON = 0.02
_MAX_EXCHANGES = 50
_FGFT_EFFORT = 18
# The rivals keep nothing from tick to tick, so skipping ticks saves time and changes no result.
_RIVAL_PERIOD = 4


def dynamic(lab: Lab, seed: int) -> Iterator[Point]:
    rng = np.random.default_rng([seed, 13])
    for bed, budget in zip(lab.graphs(seed), (150, 150, 100), strict=True):
        yield from _follow(bed, lab.scale.count(budget), lab.scale.ticks, rng)


def _follow(bed: Testbed, budget: int, ticks: int, rng: np.random.Generator) -> Iterator[Point]:
    graph = f"{bed.name}, M = {budget}"
    model = bed.fgft(_FGFT_EFFORT)
    proxy = SpectralProxy(bed.network.weights)
    controllers = {
        f"GFS-NE, {exchange} order": Controller(
            model,
            Policy(
                budget,
                max_exchanges=_MAX_EXCHANGES,
                exchange=exchange,
                silent_ticks=0,
                reject_wild=False,
                damp_flapping=False,
            ),
        )
        for exchange in ("paper", "best")
    }
    online = good_initial_availability(bed.network, _P0, rng)
    previous: dict[str, Indices] = {}
    for tick in range(ticks + 1):
        sets = {}
        for method, controller in controllers.items():
            controller.set_availability(np.arange(len(online)), online)
            sets[method] = np.array(controller.open_tick(tick).nodes)
            controller.close_tick()
        sets["GFS"] = select(model, budget, online=online)
        for method, nodes in previous.items():
            woken = len(np.setdiff1d(sets[method], nodes))
            yield Point(graph, "nodes woken", method, tick, woken)
        previous = sets.copy()

        if tick % _RIVAL_PERIOD == 0:
            sets["E-optimal"] = samplers.e_optimal(bed.basis, budget, online)
            sets["spectral proxies"] = samplers.spectral_proxies(proxy, budget, online)
        for method, nodes in sets.items():
            yield Point(graph, error_at(0), method, tick, bed.least_squares_error(nodes))
        online = cross_over(online, _EPSILON, rng)
