"""What the network alone says about which nodes move together, and kriging with it."""

from collections.abc import Sequence

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.base.geometry import EARTH_RADIUS_KM, distances
from gfs_stream.base.types import Network, Positions
from gfs_stream.model.learning.gaps import invert

_RANGES = (0.06, 0.25, 1.0)  # as shares of the median distance between nodes
_GRAPH_SHIFTS = (0.3, 0.03)  # added to a Laplacian whose mean degree is 1
_NUGGETS = (0.003, 0.03, 0.3)


def network_kernels(network: Network | None) -> list[Floats]:
    """Correlation matrices of short to long range, from the positions and from the edges."""
    if network is None:
        return []
    kernels = []
    if network.positions is not None and np.isfinite(network.positions.coordinates).all():
        kernels += materns(_chords(network.positions), _RANGES)
    if network.weights.count_nonzero():
        weights = network.weights.toarray() / network.weights.max()
        degree = weights.sum(axis=1)
        laplacian = (np.diag(degree) - weights) / degree.mean()
        for shift in _GRAPH_SHIFTS:
            smoother = invert(laplacian + shift * np.eye(len(degree)))[0]
            kernels.append(correlation(smoother @ smoother))
    return kernels


def materns(distance: Floats, shares: Sequence[float]) -> list[Floats]:
    """The Matérn 3/2 correlations whose ranges are these `shares` of the median distance."""
    apart = distance[distance > 0]
    median = np.median(apart) if apart.size else 1.0
    return [(1 + scaled) * np.exp(-scaled) for scaled in (distance / (s * median) for s in shares)]


def correlation(covariance: Floats) -> Floats:
    spread = np.sqrt(covariance.diagonal())
    scaled: Floats = covariance / np.outer(spread, spread)
    return scaled


def _chords(positions: Positions) -> Floats:
    """Straight-line distances: with arcs, a kernel on a sphere may not be positive definite."""
    nodes = np.arange(len(positions.coordinates))
    lengths = distances(positions, nodes, nodes)
    return np.sin(lengths / (2 * EARTH_RADIUS_KM)) if positions.geographic else lengths


def kriging_covariance(kernels: Sequence[Floats], known: Indices, moments: Floats) -> Floats:
    """The kernel plus nugget that best predicts each known node from the others.

    `moments` are the second moments of the `known` nodes; a level common to all is ignored. The
    result covers every node of the kernels, scaled so that it expects the errors that it made.
    With no kernels it is a multiple of the identity, of the size of `moments`.
    """
    size = len(kernels[0]) if kernels else len(known)
    best, least = np.eye(size), np.inf
    if len(known) < 2:
        return best * float(moments[0, 0])
    options = [(kernel, nugget) for kernel in kernels for nugget in _NUGGETS]
    for kernel, nugget in [(np.zeros((size, size)), 1.0), *options]:
        precision = invert(kernel[np.ix_(known, known)] + nugget * np.eye(len(known)))[0]
        pull = precision.sum(axis=1)
        precision -= np.outer(pull, pull) / pull.sum()
        # Leaving node i out errs by (Py)_i / P_ii, where the kernel expects a variance of 1/P_ii.
        expected = 1 / precision.diagonal()
        errors = np.maximum(((precision @ moments) * precision).sum(axis=1), 0) * expected**2
        if errors.sum() < least:
            least = errors.sum()
            best = (kernel + nugget * np.eye(size)) * (least / expected.sum())
    return best


def krige(covariance: Floats, known: Indices, unknown: Indices) -> tuple[Floats, Floats]:
    """Ordinary kriging: weights (unknown × known, rows summing to 1) and the errors' covariance."""
    precision = invert(covariance[np.ix_(known, known)])[0]
    across = covariance[np.ix_(unknown, known)]
    weights = across @ precision
    pull = precision.sum(axis=1)
    shortfall = 1 - weights.sum(axis=1)
    errors = covariance[np.ix_(unknown, unknown)] - weights @ across.T
    errors += np.outer(shortfall, shortfall) / pull.sum()
    return weights + np.outer(shortfall, pull) / pull.sum(), errors
