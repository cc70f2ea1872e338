"""The two models that need only a graph."""

import math
from pathlib import Path
from typing import Literal

import numpy as np

from gfs_stream.base.arguments import NetworkLike, as_network, whole
from gfs_stream.base.arrays import Floats
from gfs_stream.base.errors import InputError
from gfs_stream.model.field_model import PAPER_MU, FieldModel
from gfs_stream.model.graph.basis import Operator, laplacian
from gfs_stream.model.graph.basis_cache import cached_modes
from gfs_stream.model.graph.fgft import fgft_basis

Basis = Literal["exact", "fgft"]

_MOST_NODES_PER_MODE = 1000
_SMOOTH_NOISE = 0.01  # of the prior variance; it steers selection, and `auto` re-estimates it
_SMOOTH_DECAY = 1.5
_SMOOTH_ENTRIES = 30_000_000


def bandlimited_model(
    network: NetworkLike,
    bandwidth: int,
    *,
    operator: Operator = "combinatorial",
    basis: Basis = "exact",
    rotations: int | None = None,
    mu: float | None = None,
    cache: Path | None = None,
) -> FieldModel:
    """The paper's model: the field lies in the span of the `bandwidth` lowest graph modes.

    `mu` is the paper's 1/99 up to 1000 nodes a mode. Beyond, that would dwarf the filter's entries,
    which shrink as K/N, and every sample would go to a few corners; so it is K/(5N), the paper's
    own proportion.
    """
    network = as_network(network)
    bandwidth = whole(bandwidth, "bandwidth")
    node_count = len(network.ids)
    if not 1 <= bandwidth <= node_count:
        raise InputError(f"bandwidth must be from 1 to the {node_count} nodes, not {bandwidth}")
    notes: tuple[str, ...] = ()
    if mu is None and node_count > _MOST_NODES_PER_MODE * bandwidth:
        mu = bandwidth / (5 * node_count)
        notes = (f"The paper's μ does not suit so many nodes a mode, so μ is {mu:.3g}.",)
    mu = PAPER_MU if mu is None else mu
    if not 0 < mu < math.inf:
        raise InputError(f"mu must be a positive number, not {mu}")
    if basis == "fgft":
        approximate = fgft_basis(laplacian(network.weights, operator), bandwidth, rotations)
        factor = approximate.vectors
        notes += (
            f"FGFT: {approximate.rotations:,} rotations, "
            f"approximation error {approximate.error:.3g}.",
        )
    elif basis == "exact":
        (eigenvalues, factor), cached = cached_modes(cache, network.weights, bandwidth, operator)
        notes += cached
        if bandwidth > 1 and eigenvalues[-1] == 0:
            notes += (
                f"The graph has at least {bandwidth} components, so the field is taken as flat on "
                "each of the largest. Raise the bandwidth, or use the smooth model.",
            )
    else:
        raise InputError(f"basis must be exact or fgft, not {basis!r}")
    return FieldModel(
        "bandlimited", network.ids, factor, mu, positions=network.positions, notes=notes
    )


def smooth_model(
    network: NetworkLike,
    budget: int,
    *,
    operator: Operator = "combinatorial",
    cache: Path | None = None,
) -> FieldModel:
    """A mode of frequency λ has prior variance (λ + 2λ₂)^−1.5; then each node's is scaled to 1.

    On a planar graph that spectrum is the exponential covariance, kriging's usual default. The
    scaling says that a remote node varies no more than any other. Up to 500 nodes every mode is
    kept; beyond, enough for `budget` readings, and the variance of the rest counts as noise.
    """
    network = as_network(network)
    node_count = len(network.ids)
    wanted = max(2 * whole(budget, "budget"), 500 if node_count <= 2000 else 100)
    count = min(node_count, wanted, max(100, _SMOOTH_ENTRIES // node_count))
    (eigenvalues, factor), notes = cached_modes(
        cache, network.weights, count, operator, most_components=max(1, count // 2)
    )
    shift = 2 * _lowest_frequency(eigenvalues[eigenvalues > 0])
    variances = (eigenvalues + shift) ** -_SMOOTH_DECAY
    factor *= np.sqrt(variances)
    factor /= np.maximum(np.sqrt(np.vecdot(factor, factor)), 1e-150)[:, None]
    # Orthogonal columns describe the same covariance, and make the engine's W diagonal.
    factor = factor @ np.linalg.eigh(factor.T @ factor)[1]

    mu = _SMOOTH_NOISE
    if rest := node_count - count:
        frequency = (laplacian(network.weights, operator).trace() - eigenvalues.sum()) / rest
        mu += min(rest * (frequency + shift) ** -_SMOOTH_DECAY / variances.sum(), 1.0)
    return FieldModel("smooth", network.ids, factor, mu, positions=network.positions, notes=notes)


def _lowest_frequency(frequencies: Floats) -> float:
    """λ₂, but no lower than a chain's: one weakly joined node must not own all the variance."""
    if len(frequencies) == 0:
        return 1.0
    index = min(len(frequencies), 10)
    return float(max(frequencies[0], frequencies[index - 1] / index**2))
