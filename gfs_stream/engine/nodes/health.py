"""Which online nodes should be passed over: exponential backoff, and flap damping.

Time is counted in ticks. Only the nodes concerned are touched, so a tick costs almost nothing.
"""

from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Indices, Mask
from gfs_stream.engine.snapshot import Keys, Stateful

_FIRST_REST = (
    4  # times the silence that earned it; longer wastes fewer calls, but is slower to retry
)
_MOST_DOUBLINGS = 6
_LEAST_BLAME = 1 / 20  # of a missed tick, when all are silent; less would wait longer for a gateway

_HALF_LIFE = 20  # ticks, of a drop; longer keeps a flapping node out for longer
_FLAPPING = 2.0  # decayed drops beyond the network's usual; fewer would punish two reboots


class Backoff(Stateful):
    """Rests a member that has missed `patience` ticks, twice as long each time it does so again."""

    per_node: ClassVar[Keys] = {
        "missed": "_missed",
        "rests": "_rests",
        "was_wild": "_was_wild",
        "until": "until",
    }

    def __init__(self, node_count: int, patience: int, longest_rest: int | None) -> None:
        self._patience = patience
        self._longest_rest = longest_rest
        self._missed = np.zeros(node_count)
        self._rests = np.zeros(node_count, np.int8)
        self._was_wild = np.zeros(node_count, bool)
        self.until = np.zeros(node_count, np.int64)

    def observe(self, members: Indices, heard: Mask, wild: Mask, now: int) -> Indices:
        """Take in who answered in the tick that ends. Returns the nodes newly put to rest."""
        self._was_wild[members] = wild
        heard = heard & ~wild
        self.forgive(members[heard])
        if not self._patience or heard.all():
            return members[:0]
        # When most are silent at once, the fault is more likely a gateway's than theirs.
        blame = min(1.0, max(2 * heard.mean(), 1 / len(members), _LEAST_BLAME))
        silent = members[~heard]
        self._missed[silent] += blame
        tired = silent[self._missed[silent] > self._patience - 1e-9]
        fresh = tired[self.until[tired] <= now]
        rests = self._rests[tired].astype(np.int64)
        rest = 1 + _FIRST_REST * self._patience * 2**rests
        self.until[tired] = now + rest.clip(0, self._longest_rest)
        self._rests[tired] = np.minimum(rests + 1, _MOST_DOUBLINGS)
        self._missed[tired] = 0
        return fresh

    def overhear(self, nodes: Indices) -> None:
        """A node that speaks unasked need rest no longer, unless what it said last was wild."""
        self.until[nodes[~self._was_wild[nodes]]] = 0

    def forgive(self, nodes: Indices) -> None:
        """These nodes are well again."""
        self._missed[nodes] = self._rests[nodes] = self.until[nodes] = 0


class Flapping(Stateful):
    """Holds back a node that drops out much more often than the others, until it has calmed."""

    per_node: ClassVar[Keys] = {"drops": "_drops", "last": "_last", "until": "until"}
    shared: ClassVar[Keys] = {"usual": "_usual"}

    def __init__(self, node_count: int) -> None:
        self._drops = np.zeros(node_count)
        self._last = np.zeros(node_count, np.int64)
        self._usual = 0.0
        self.until = np.zeros(node_count, np.int64)

    def observe(self, dropped: Indices, now: int) -> None:
        """Take in the nodes that went offline since the last tick."""
        self._usual = self._usual * 0.5 ** (1 / _HALF_LIFE) + len(dropped) / (len(self._drops) or 1)
        if not len(dropped):
            return
        drops = self._drops[dropped] * 0.5 ** ((now - self._last[dropped]) / _HALF_LIFE) + 1
        self._drops[dropped] = drops
        self._last[dropped] = now
        bar = _FLAPPING + 3 * self._usual
        if (held := drops > bar).any():
            self.until[dropped[held]] = now + _HALF_LIFE * np.log2(2 * drops[held] / bar)
