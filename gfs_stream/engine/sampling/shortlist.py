"""The nodes worth scoring in one tick of a large network.

A node becomes much more useful in only two ways: it comes back, or a member like it leaves. Both
kinds are listed at once. A slice that moves through the network finds the small gains, and each
member's best stand-in is carried from tick to tick.
"""

import numpy as np

from gfs_stream.base.arrays import Indices, Mask
from gfs_stream.engine.sampling.pool import Pool
from gfs_stream.engine.sampling.sample_set import SampleSet
from gfs_stream.model.field_model import FieldModel
from gfs_stream.model.scan import scan_of

_SLICE = 1024
_MOST_RETURNED = 1024
_RETURNED_PER_STEP = 32768


class Shortlist:
    """The candidates that are worth scoring in a network too large to score whole."""

    def __init__(self, sample: SampleSet, model: FieldModel) -> None:
        self._sample = sample
        self._model = model
        self._turn = 0
        self.carried: Indices = np.empty(0, np.intp)

    def pool(self, eligible: Mask, returned: Indices, leaving: Indices) -> Pool:
        """Candidates for the slots in `leaving` and for improvement."""
        sample = self._sample
        free = eligible & ~sample.contains
        candidates = np.flatnonzero(free)
        # A stride spreads the slice over the network, and takes in all of a few candidates.
        stride = max(1, len(candidates) // max(_SLICE, len(sample.slots)))
        self._turn += 1
        parts = [self.carried, candidates[self._turn % stride :: stride]]
        if len(leaving):
            directions = np.array([sample.leaving(slot).u for slot in leaving.tolist()])
            parts.append(scan_of(self._model).most_aligned(directions, free))
        parts += [
            self._most_useful(returned[start : start + _RETURNED_PER_STEP], free)
            for start in range(0, len(returned), _RETURNED_PER_STEP)
        ]
        return Pool(sample, eligible, np.unique(np.concatenate(parts)))

    def _most_useful(self, nodes: Indices, free: Mask) -> Indices:
        if len(nodes) <= 2 * _MOST_RETURNED:
            return nodes
        pool = Pool(self._sample, free, nodes)
        return nodes[np.argpartition(pool.r / pool.e, -_MOST_RETURNED)[-_MOST_RETURNED:]]
