"""The candidate covariances that a learned model is a blend of.

Each is positive semidefinite, so every blend with positive weights is a covariance. Each errs in
its own way: the sample covariance is noisy, the others are steady but assume something.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gfs_stream.base.arrays import Floats
from gfs_stream.model.learning.gaps import Completed, invert
from gfs_stream.model.learning.kernels import correlation, materns

_LOCAL_PARENTS = 8
_LOCAL_ORDERS = 6
_MINOR = 0.05


class Candidate(NamedTuple):
    name: str
    usual_weight: float
    covariance: Floats


def candidates(table: Completed, kernels: Sequence[Floats]) -> Iterator[Candidate]:
    """Always the same candidates in the same order, one at a time to spare memory."""
    sample, mean, pilot = table.sample, table.pilot.mean, table.pilot.covariance
    steps, nodes = table.anomalies.shape
    noise = 1 / invert(pilot)[0].diagonal()
    yield Candidate("sample", 0.3, sample)
    yield Candidate("common noise", 0.2, np.eye(nodes) * noise.mean())
    yield Candidate("own noise", 0.2, np.diag(noise))

    # The future may shift every node at once, or stretch the map of means, more than the past did.
    variance = pilot.diagonal()
    yield Candidate("offset", _MINOR, np.full((nodes, nodes), variance.mean()))
    yield Candidate("stretch", _MINOR, 0.1 * np.outer(mean - mean.mean(), mean - mean.mean()))

    # In units of each node's noise, so that a noisy node does not pass for a pattern.
    unit = np.sqrt(noise)
    strengths, patterns = np.linalg.eigh(sample / np.outer(unit, unit))
    strengths, patterns = np.maximum(strengths[::-1], 0), patterns[:, ::-1] * unit[:, None]
    leading = patterns[:, : int(np.sqrt(min(steps, nodes)))]
    leading = leading * np.sqrt(strengths[: leading.shape[1]])
    first = np.outer(leading[:, 0], leading[:, 0])
    yield Candidate("first pattern", _MINOR, first)
    yield Candidate("leading patterns", _MINOR, leading @ leading.T)
    yield Candidate("flattened", _MINOR, (patterns * np.sqrt(strengths)) @ patterns.T)

    # The first pattern (the season, the rush hour) reaches everywhere. What is left is local, so
    # its weak and distant correlations are mostly chance.
    rest = sample - first + np.diag(0.01 * noise)
    rest_correlation = correlation(rest)
    yield Candidate("without weak links", _MINOR, rest * rest_correlation**2)
    yield Candidate("without negative links", _MINOR, rest * (1 + rest_correlation) ** 2 / 4)

    unlikeness = np.sqrt(np.maximum(1 - correlation(pilot), 0))
    np.fill_diagonal(unlikeness, 0)
    yield Candidate("local regressions", _MINOR, _local(sample + np.diag(0.2 * noise), unlikeness))

    whole_spread = np.sqrt(variance * rest.diagonal().mean() / variance.mean())
    rest_spread = np.sqrt(rest.diagonal())
    for kernel in [*kernels, *materns(unlikeness, (0.3, 1.0))]:
        yield Candidate("kernel", _MINOR, kernel * np.outer(whole_spread, whole_spread))
        yield Candidate("kernel of the rest", _MINOR, kernel * np.outer(rest_spread, rest_spread))
        yield Candidate("tapered", _MINOR, kernel * rest)

    yield Candidate("calm steps", _MINOR, _evened(table, first_pattern=leading[:, 0]))


def _evened(table: Completed, first_pattern: Floats) -> Floats:
    """The sample covariance with each step weighted down by its size, so no storm dominates."""
    rows = table.anomalies
    along = (rows @ first_pattern) ** 2 / (first_pattern @ first_pattern + 1e-12)
    size = np.maximum((rows**2).sum(axis=1) - along, 0) + np.trace(table.doubt) + 1e-12
    weight = 1 / (size / size.mean() + 0.1)
    evened: Floats = (rows.T * (weight / weight.sum())) @ rows + table.doubt
    return evened


def _local(covariance: Floats, unlikeness: Floats) -> Floats:
    """Vecchia's approximation: each node regressed on the few most alike among those before it.

    The precisions of several orders are averaged.
    """
    nodes = len(covariance)
    if nodes <= _LOCAL_PARENTS + 1:  # every earlier node is a parent, so nothing is approximated
        return covariance
    rng = np.random.default_rng(0)
    own = np.tile(np.arange(nodes), _LOCAL_ORDERS)[:, None]
    parents = np.empty((len(own), _LOCAL_PARENTS), np.intp)
    # The first few nodes have too few before them; their spare places get a coefficient of 0.
    real = np.empty(parents.shape, bool)
    for first in range(0, len(own), nodes):
        rank = rng.permutation(nodes)
        earlier = np.where(rank < rank[:, None], unlikeness, np.inf)
        nearest = np.argpartition(earlier, _LOCAL_PARENTS - 1)[:, :_LOCAL_PARENTS]
        parents[first : first + nodes] = nearest
        real[first : first + nodes] = rank[nearest] < rank[:, None]
    among = covariance[parents[:, :, None], parents[:, None, :]]
    among = np.where(real[:, :, None] & real[:, None, :], among, np.eye(_LOCAL_PARENTS))
    across = covariance[own, parents] * real
    coefficients = np.linalg.solve(among, across[:, :, None])[:, :, 0]
    error = np.sqrt(covariance[own, own] - np.vecdot(coefficients, across)[:, None])
    entries = np.hstack([np.ones(own.shape), -coefficients]) / error
    columns = np.hstack([own, parents])
    cells = columns[:, :, None] * nodes + columns[:, None, :]
    products = entries[:, :, None] * entries[:, None, :]
    precision = np.bincount(cells.ravel(), products.ravel(), nodes**2).reshape(nodes, nodes)
    return invert(precision / _LOCAL_ORDERS)[0]
