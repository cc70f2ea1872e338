"""The first selection of a huge network, where Algorithm 1 would read the whole factor M times.

The greedy choice is among a random sample, which covers the network, and the nodes that score best
at the start of each round, which finds what few nodes see. Exchanges then make up for the nodes
left out. This is not exact, and nor would a lazy greedy be: a node's gain can rise as others join,
so an old score is no bound.
"""

from collections.abc import Sequence

import numpy as np

from gfs_stream.base.arrays import Mask
from gfs_stream.engine.sampling.exchange import fill, improve_best_first
from gfs_stream.engine.sampling.pool import Pool
from gfs_stream.engine.sampling.sample_set import SampleSet

HUGE = 500_000
_RANDOM = 12_288
_BEST_BY_ROUND = (12_288, 4096)  # the first are the network's edges, which stay useful
_SWEEPS = 2
_FEW_SLOTS = 32  # the exact choice of so few costs no more than the rounds


def suits_rounds(sample: SampleSet, eligible: Mask) -> bool:
    """Whether rounds would save time, and have several candidates for each slot."""
    slot_count = len(sample.slots)
    return _FEW_SLOTS < slot_count <= _RANDOM // 4 and int(np.count_nonzero(eligible)) >= HUGE


def fill_in_rounds(sample: SampleSet, eligible: Mask, include: Sequence[int]) -> None:
    """Fill every slot of the empty `sample`, with the eligible nodes of `include` first."""
    first = [node for node in include if eligible[node]]
    for slot, node in enumerate(first):
        sample.add(slot, node)
    nodes = np.random.default_rng(0).choice(np.flatnonzero(eligible), _RANDOM, replace=False)
    vacant = np.arange(len(first), len(sample.slots))
    rounds = np.array_split(vacant, len(_BEST_BY_ROUND))
    for slots, count in zip(rounds, _BEST_BY_ROUND, strict=True):
        best = np.argpartition(Pool(sample, eligible).gains(), -count)[-count:]
        nodes = np.union1d(nodes, best)
        pool = Pool(sample, eligible, nodes)
        for slot in slots.tolist():
            fill(pool, slot)
    for _ in range(_SWEEPS):
        improve_best_first(Pool(sample, eligible, nodes), vacant, len(vacant))
