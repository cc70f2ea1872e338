"""The two models that need only a graph."""

import math
from pathlib import Path
from typing import Literal

import numpy as np

from gfs_stream.arrays import Floats
from gfs_stream.errors import InputError
from gfs_stream.model.basis import Operator, laplacian
from gfs_stream.model.basis_cache import cached_modes
from gfs_stream.model.fgft import fgft_basis
from gfs_stream.model.field_model import PAPER_MU, FieldModel
from gfs_stream.network.types import Network

Basis = Literal["exact", "fgft"]

_SMOOTH_NOISE = 0.01  # of the mean prior variance; it steers selection, and `auto` re-estimates it
_SMOOTH_ENTRIES = 30_000_000


def bandlimited_model(
    network: Network,
    bandwidth: int,
    *,
    operator: Operator = "combinatorial",
    basis: Basis = "exact",
    rotations: int | None = None,
    mu: float = PAPER_MU,
    cache: Path | None = None,
) -> FieldModel:
    """The paper's model: the field lies in the span of the `bandwidth` lowest graph modes."""
    node_count = len(network.ids)
    if not 1 <= bandwidth <= node_count:
        raise InputError(f"bandwidth must be from 1 to the {node_count} nodes, not {bandwidth}")
    if not 0 < mu < math.inf:
        raise InputError(f"mu must be a positive number, not {mu}")
    notes: tuple[str, ...]
    if basis == "fgft":
        approximate = fgft_basis(laplacian(network.weights, operator), bandwidth, rotations)
        factor = approximate.vectors
        notes = (
            f"FGFT: {approximate.rotations:,} rotations, "
            f"approximation error {approximate.error:.3g}.",
        )
    elif basis == "exact":
        (eigenvalues, factor), notes = cached_modes(cache, network.weights, bandwidth, operator)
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
    network: Network,
    budget: int,
    *,
    operator: Operator = "combinatorial",
    cache: Path | None = None,
) -> FieldModel:
    """A mode of frequency λ has prior variance 1/(λ + 2λ₂), scaled to a mean of 1 per node.

    Up to 500 nodes every mode is kept. Beyond, enough are kept for `budget` readings, and the
    variance of the rest counts as noise.
    """
    node_count = len(network.ids)
    wanted = max(2 * budget, 500 if node_count <= 2000 else 100)
    count = min(node_count, wanted, max(100, _SMOOTH_ENTRIES // node_count))
    (eigenvalues, factor), notes = cached_modes(
        cache, network.weights, count, operator, most_components=max(1, count // 2)
    )
    flat_count = int(np.count_nonzero(eigenvalues == 0))
    shift = 2 * _lowest_frequency(eigenvalues[flat_count:])
    variances = 1 / (eigenvalues + shift)
    _level_components(factor, variances, flat_count)

    left_out = 0.0
    if count < node_count:
        trace = laplacian(network.weights, operator).trace()
        left_out = (node_count - count) / (
            (trace - eigenvalues.sum()) / (node_count - count) + shift
        )
    factor *= np.sqrt(variances * node_count / variances.sum())
    mu = _SMOOTH_NOISE + min(left_out / variances.sum(), 1.0)
    return FieldModel("smooth", network.ids, factor, mu, positions=network.positions, notes=notes)


def _lowest_frequency(frequencies: Floats) -> float:
    """λ₂, but no lower than a chain's: one weakly joined node must not own all the variance."""
    if len(frequencies) == 0:
        return 1.0
    index = min(len(frequencies), 10)
    return float(max(frequencies[0], frequencies[index - 1] / index**2))


def _level_components(vectors: Floats, variances: Floats, flat_count: int) -> None:
    """Set the variance of each small component's level, so its nodes vary like the others'."""
    if flat_count < 2:
        return
    members = vectors[:, :flat_count] != 0
    sizes = members.sum(axis=0)
    varying = vectors[:, flat_count:]
    within = np.einsum("nk,nk,k->n", varying, varying, variances[flat_count:]) @ members / sizes
    level = variances[0] / sizes[0]
    variances[:flat_count] = sizes * np.maximum(level, level + within[0] - within)
