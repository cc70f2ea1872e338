"""The graphs of the experiments, with the bases and sample sets that several of them share."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from gfs_sim.paper import samplers
from gfs_sim.paper.cutoff import SpectralProxy
from gfs_sim.world.graphs import Family, generate
from gfs_sim.world.signals import noise_variance
from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.base.types import Network, Positions
from gfs_stream.engine.sampling import select
from gfs_stream.model.field_model import FieldModel
from gfs_stream.model.graph.basis import laplacian
from gfs_stream.model.graph.fgft import ApproximateBasis, default_rotations, fgft_basis
from gfs_stream.model.graph.models import bandlimited_model

Result = TypeVar("Result")

GRAPHS: dict[Family, str] = {"community": "G1 community", "sensor": "G2 sensor", "cube": "G3 cube"}


@dataclass(frozen=True)
class Scale:
    """How large a run is. The defaults are the paper's, where it gives them."""

    node_count: int = 1000
    road_nodes: int = 2642
    ticks: int = 20
    signals: int = 40
    timed_sizes: tuple[int, ...] = (250, 500, 1000, 2000)
    seeds: int = 5

    def count(self, papers: int) -> int:
        """A bandwidth or sample size of the paper's, in proportion to `node_count`."""
        return round(papers * self.node_count / 1000)

    def counts(self, first: int, last: int, step: int = 10) -> list[int]:
        return [self.count(papers) for papers in range(first, last + 1, step)]


FULL = Scale()
QUICK = Scale(300, road_nodes=500, ticks=12, signals=15, timed_sizes=(100, 200, 400), seeds=2)


class Testbed:
    """One graph. `effort` is the FGFT's number of rotations as a multiple of N·ln N."""

    def __init__(self, name: str, network: Network, scale: Scale, effort: int = 6) -> None:
        self.name = name
        self.network = network
        self.exact = bandlimited_model(network, scale.count(50))
        self.basis = self.exact.factor
        self._effort = effort
        self._budget = scale.count(150)
        self._transforms: dict[int, tuple[ApproximateBasis, float]] = {}

    def transform(self, effort: int) -> tuple[ApproximateBasis, float]:
        """The FGFT basis, and the CPU seconds that it took."""
        if effort not in self._transforms:
            node_count, bandwidth = self.basis.shape
            rotations = default_rotations(node_count, effort)
            self._transforms[effort] = timed(
                lambda: fgft_basis(laplacian(self.network.weights), bandwidth, rotations)
            )
        return self._transforms[effort]

    def fgft(self, effort: int | None = None) -> FieldModel:
        return replace(self.exact, factor=self.transform(effort or self._effort)[0].vectors)

    @cached_property
    def _greedy_orders(self) -> dict[str, Indices]:
        weights, budget = self.network.weights, self._budget
        everyone = np.ones(len(self.basis), bool)
        return {
            "GFS": select(self.fgft(), budget),
            "GFS, exact basis": select(self.exact, budget),
            "MFN": samplers.mfn(self.basis, budget, everyone),
            "E-optimal": samplers.e_optimal(self.basis, budget, everyone),
            "spectral proxies": samplers.spectral_proxies(SpectralProxy(weights), budget, everyone),
            "MIA": samplers.mia(mia_filter(weights, self.basis), budget, everyone),
        }

    def orders(self, rng: np.random.Generator) -> dict[str, Indices]:
        """Each sampler's nodes in the order chosen, up to the largest sample size."""
        everyone = np.ones(len(self.basis), bool)
        return self._greedy_orders | {"random": samplers.random_nodes(self._budget, everyone, rng)}

    def least_squares_error(self, nodes: Indices, snr_db: float = 0) -> float:
        """E‖x̂ − x‖² = ω²·Σ 1/σᵢ, the paper's Proposition 4; infinite if the rank is short.

        It is exact, where an average over draws of the noise would blur close samplers together.
        """
        values = np.linalg.svdvals(self.basis[nodes])
        if len(values) < self.basis.shape[1] or values[-1] < 1e-12:
            return np.inf
        return noise_variance(self.basis, snr_db) * float(np.sum(values**-2.0))


class Lab:
    """Makes each graph once. A seed gives the same graphs whichever experiments are run."""

    def __init__(self, scale: Scale) -> None:
        self.scale = scale
        self._testbeds: dict[tuple[Family, int], Testbed] = {}

    def graphs(self, seed: int) -> Iterator[Testbed]:
        """G1, G2 and G3."""
        for index, (family, name) in enumerate(GRAPHS.items()):
            if (family, seed) not in self._testbeds:
                node_count = self.scale.node_count
                if family == "cube":
                    node_count += -node_count % 6  # as many on every face
                network = generate(family, node_count, np.random.default_rng([seed, index + 1]))
                self._testbeds[family, seed] = Testbed(name, network, self.scale)
            yield self._testbeds[family, seed]

    @cached_property
    def minnesota(self) -> Testbed:
        """PyGSP's road graph; at a smaller scale, the part nearest its first node."""
        from pygsp.graphs import Minnesota

        with warnings.catch_warnings(action="ignore"):  # PyGSP's use of SciPy is dated
            roads = Minnesota()
        weights = csr_array(roads.W, dtype=np.float64)
        nearest = breadth_first_order(weights, 0, return_predecessors=False)
        kept = np.sort(nearest[: self.scale.road_nodes])
        positions = Positions(roads.coords[kept], geographic=True)
        network = Network(tuple(map(str, kept)), weights[kept][:, kept], positions)
        name = "Minnesota" if len(kept) == roads.N else f"Minnesota, {len(kept)} nodes of it"
        return Testbed(name, network, self.scale, effort=30)


def mia_filter(weights: csr_array, basis: Floats) -> Floats:
    """MIA's filter, with its step at the highest frequency of `basis`."""
    operator = laplacian(weights)
    return samplers.chebyshev_low_pass(operator, np.sum(basis * (operator @ basis), axis=0).max())


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    """The result of `work` and its CPU seconds, which other programs disturb less than a clock."""
    start = time.process_time()
    return work(), time.process_time() - start
