"""What the samplers cost to run, and what the FGFT's approximation costs in accuracy."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from gfs_sim.paper import samplers
from gfs_sim.paper.cutoff import SpectralProxy
from gfs_sim.paper.results import Point
from gfs_sim.paper.testbed import GRAPHS, Lab, mia_filter, timed
from gfs_sim.world.graphs import generate
from gfs_stream.base.types import Network
from gfs_stream.engine.sampling import objective, select
from gfs_stream.model.graph.models import bandlimited_model


def run_time(lab: Lab, seed: int) -> Iterator[Point]:
    rng = np.random.default_rng([seed, 14])
    for node_count in lab.scale.timed_sizes:
        for method, (preparing, choosing) in _seconds(generate("sensor", node_count, rng)).items():
            point = partial(Point, GRAPHS["sensor"], method=method, x=node_count)
            yield point("CPU seconds in all", value=preparing + choosing)
            yield point("CPU seconds to select", value=choosing)


def _seconds(network: Network) -> dict[str, tuple[float, float]]:
    """Each sampler's time to prepare and to select, with M = K = N/20."""
    budget = len(network.ids) // 20
    everyone = np.ones(len(network.ids), bool)
    fgft, rotating = timed(lambda: bandlimited_model(network, budget, basis="fgft"))
    exact, solving = timed(lambda: bandlimited_model(network, budget))
    proxy, decomposing = timed(lambda: SpectralProxy(network.weights))
    low_pass, filtering = timed(lambda: mia_filter(network.weights, exact.factor))
    steps = {
        "GFS": (rotating, partial(select, fgft, budget)),
        "GFS, exact basis": (solving, partial(select, exact, budget)),
        "MFN": (solving, partial(samplers.mfn, exact.factor, budget, everyone)),
        "E-optimal": (solving, partial(samplers.e_optimal, exact.factor, budget, everyone)),
        "spectral proxies": (
            decomposing,
            partial(samplers.spectral_proxies, proxy, budget, everyone),
        ),
        "MIA": (solving + filtering, partial(samplers.mia, low_pass, budget, everyone)),
    }
    return {method: (preparing, timed(choose)[1]) for method, (preparing, choose) in steps.items()}


def fgft(lab: Lab, seed: int) -> Iterator[Point]:
    budgets = lab.scale.counts(50, 150, 50)
    for bed in lab.graphs(seed):
        bandwidth = bed.basis.shape[1]
        _, solving = timed(partial(bandlimited_model, bed.network, bandwidth))
        exact_order = select(bed.exact, budgets[-1])
        for effort in (2, 6, 18):
            point = partial(Point, bed.name, x=effort)
            transform, rotating = bed.transform(effort)
            yield point("CPU seconds", "FGFT", value=rotating)
            yield point("CPU seconds", "exact basis", value=solving)

            # ‖T − T̃‖²/‖T‖² = 2 − 2‖VᵀṼ‖²/K, since both filters are projections of rank K.
            overlap = np.sum((bed.basis.T @ transform.vectors) ** 2) / bandwidth
            yield point("relative error", "of the filter", value=math.sqrt(max(2 - 2 * overlap, 0)))
            yield point("relative error", "of the Laplacian", value=transform.error)

            order = select(bed.fgft(effort), budgets[-1])
            for budget in budgets:
                ours, best = (objective(bed.exact, each[:budget]) for each in (order, exact_order))
                yield point("objective / exact basis's", f"M = {budget}", value=ours / best)
