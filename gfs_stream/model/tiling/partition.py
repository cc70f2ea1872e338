"""Splitting a large network into cores of nodes that move together, each with a halo around it.

One sparse graph decides both: the network's edges, plus links between the nodes whose changes are
most alike. So it needs no positions, and places a node that has no history.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array, diags_array

from gfs_stream.base.arrays import Floats, Indices, Mask, Singles
from gfs_stream.base.types import Network

_LAG, _MOST_CHANGES = 3, 1000
_LINKS = 10
_BLOCK = 256  # nodes at a time
_LEAK = 1e-3  # of a usual node's links, spread over all nodes: it joins what has no edge
_STEPS = (3, 100)  # that a halo spreads for


def links_of(values: Floats, network: Network | None) -> csr_array:
    """Symmetric weights. `values` has a row per step and a column per node."""
    links = _likeness(_signatures(values))
    if network is not None and network.weights.count_nonzero():
        totals = network.weights.sum(axis=1)
        links = links + diags_array(1 / np.where(totals > 0, totals, 1)) @ network.weights
    return csr_array(links + links.T)


def cores_of(links: csr_array, size: int) -> Indices:
    """The number of each node's core. Cores are of equal size, and at most `size`."""
    count = links.shape[0]
    owners = np.empty(count, np.intp)
    for number, core in enumerate(_split(links, np.arange(count), math.ceil(count / size))):
        owners[core] = number
    return owners


def with_halo(links: csr_array, core: Mask, wanted: Mask, size: int) -> Indices:
    """The `core`, and the `size` of the other `wanted` nodes that a walk from it visits most."""
    totals, others = np.maximum(links.sum(axis=1), 1e-30), np.flatnonzero(wanted & ~core)
    walkers, visits = core.astype(float), np.zeros(len(others))
    for step in range(1, _STEPS[1]):
        walkers = links @ (walkers / totals) / 2
        visits += walkers[others]
        if step >= _STEPS[0] and np.count_nonzero(visits) >= min(size, len(others)):
            break
    return np.union1d(np.flatnonzero(core), others[np.argsort(-visits, kind="stable")[:size]])


def _signatures(values: Floats) -> Singles:
    """A unit row per node: its changes, tempered so that no storm decides, less what all share."""
    starts = np.random.default_rng(0).permutation(len(values) - _LAG)[:_MOST_CHANGES]
    rows = np.empty((values.shape[1], len(starts)), np.float32)
    blocks = [slice(first, first + _BLOCK) for first in range(0, len(rows), _BLOCK)]
    for block in blocks:
        changes = np.nan_to_num(values[starts + _LAG, block] - values[starts, block]).T
        rows[block] = _unit(np.tanh(_unit(changes) * math.sqrt(len(starts)) / 2))
    common = _unit(rows.sum(axis=0, dtype=float))
    for block in blocks:
        rows[block] = _unit(rows[block] - np.outer(rows[block] @ common, common))
    return rows


def _unit(rows: Floats) -> Floats:
    unit: Floats = rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-150)
    return unit


def _likeness(signatures: Singles) -> csr_array:
    """Each node's best correlations, squared, less what the best of so many has by chance."""
    count, length = signatures.shape
    peers, strengths = np.empty((count, _LINKS), np.intp), np.empty((count, _LINKS))
    for first in range(0, count, _BLOCK):
        block = slice(first, first + _BLOCK)
        correlations = signatures[block] @ signatures.T
        own = np.arange(len(correlations))
        correlations[own, first + own] = 0
        for place in range(_LINKS):  # quicker than a partition, for so few
            peers[block, place] = best = correlations.argmax(axis=1)
            strengths[block, place], correlations[own, best] = correlations[own, best], 0
    beyond = np.maximum(strengths**2 - 2 * math.log(count) / length, 0.01 * strengths**2)
    beyond /= np.maximum(beyond.sum(axis=1, keepdims=True), 1)
    cells = np.repeat(np.arange(count), _LINKS), peers.ravel()
    return csr_array((beyond.ravel(), cells), shape=(count, count))


def _split(links: csr_array, nodes: Indices, parts: int) -> Iterator[Indices]:
    if parts == 1:
        yield nodes
        return
    order = np.argsort(_fiedler(links), kind="stable")
    cut = len(nodes) * (parts // 2) // parts
    for side, share in (order[:cut], parts // 2), (order[cut:], parts - parts // 2):
        yield from _split(links[side][:, side], nodes[side], share)


def _fiedler(links: csr_array) -> Floats:
    """The slowest pattern of a random walk: cutting it anywhere severs few links."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    totals = links.sum(axis=1)
    leak = _LEAK * (totals.mean() or 1)
    roots = np.sqrt(totals + leak)
    steady = roots / np.linalg.norm(roots)

    def step(vector: Floats) -> Floats:
        spread = vector / roots
        moved: Floats = (links @ spread + leak * spread.mean()) / roots
        moved += vector - 2 * steady * (steady @ vector)
        return moved

    walk = LinearOperator(links.shape, step, dtype=float)
    pattern: Floats = eigsh(walk, 1, which="LA", tol=1e-4, rng=0)[1][:, 0] / roots
    return pattern
