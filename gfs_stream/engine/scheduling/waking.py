"""How many ticks each node takes to answer once it is called."""

from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Indices, Mask
from gfs_stream.engine.snapshot import Keys, Stateful

_REMEMBERED = 3  # delays of each node; more ignore lost messages better, but adapt more slowly
_LONGEST = 8  # ticks; each one more means planning a tick further ahead


class Waking(Stateful):
    """`waited` counts the ticks for which a node has been called without answering."""

    per_node: ClassVar[Keys] = {"waited": "waited", "awake": "awake", "delays": "_delays"}

    def __init__(self, node_count: int) -> None:
        self.waited = np.zeros(node_count, np.int64)
        self.awake = np.zeros(node_count, bool)
        self._delays = np.full((_REMEMBERED, node_count), np.nan)

    @property
    def delays(self) -> Indices:
        """The shortest of a node's latest, since a lost message only ever adds to it."""
        delays = np.fmin.reduce(self._delays)
        if not (delays > 0).any():
            return np.zeros(len(delays), np.intp)
        # Until a node has been slow twice, it is taken to be no slower than most.
        usual = np.fmin(delays, np.nanmedian(delays))
        whole: Indices = np.where(np.isnan(self._delays[1]), usual, delays).astype(np.intp)
        return whole

    def observe(self, called: Mask, heard: Mask) -> None:
        """Take in who was called in the tick that ends, and who was heard."""
        woken = (called & heard & ~self.awake).nonzero()[0]
        self._delays[1:, woken] = self._delays[:-1, woken]
        self._delays[0, woken] = np.minimum(self.waited[woken], _LONGEST)
        self.waited = np.where(called & ~heard, self.waited + 1, 0)
        self.awake = called & (self.awake | heard)
