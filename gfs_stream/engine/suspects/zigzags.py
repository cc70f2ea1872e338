"""Noisy: readings that keep going up and straight down again, by much more than they used to.

Real events move one way for a while or lie all to one side, and a lively day shakes the other
nodes too.
"""

import numpy as np

from gfs_stream.engine.suspects.signs import Evidence, Sign, typical

_STEPS = 3.0  # a zigzag counts from so many of the node's usual steps
_SIGMAS = 0.25  # and this share of what its peers miss it by, or they would do no better
_MISS, _NAMED, _MOST = 0.25, 5.0, 6.0  # a CUSUM: a zigzag adds 1, and any other reading takes off
_EASED = 0.6  # of the bar, once named, so that a verdict does not flicker
_BALANCE, _SIDE_RATE = 0.3, 0.1  # the lesser side against the greater, and per reading
_FIRST_STEPS, _MOST_STEPS = 10, 200
_LARGEST_STEP = 4.0


class Zigzags(Sign):
    per_node = (*Sign.per_node, "_scores", "_last", "_usual", "_counts", "_lately", "_sides")

    def __init__(self, node_count: int) -> None:
        super().__init__(node_count)
        self._scores, self._last, self._usual, self._counts = np.zeros((4, node_count))
        self._sides = np.zeros((2, node_count))  # the mean miss above the peers, and below
        self._lately = np.full(node_count, np.nan)

    def update(self, seen: Evidence) -> None:
        # A step that the peers took too is no noise, and nor is one that only they took.
        steps = np.where(np.abs(seen.steps) < np.abs(seen.miss_steps), seen.steps, seen.miss_steps)
        nodes, steps = seen.nodes, np.nan_to_num(steps)
        last, sizes, counts = self._last[nodes], np.abs(steps), self._counts[nodes]
        usual = np.maximum(self._usual[nodes], typical(self._usual))
        bar = _STEPS * np.maximum(usual, typical(self._lately, 0.75))
        zigzags = np.where(steps * last < 0, np.minimum(sizes, np.abs(last)), 0)
        bar = np.maximum(bar, _SIGMAS * seen.allowed) * np.where(self.shown[nodes], _EASED, 1)
        sides = self._sides[:, nodes]
        sides += _SIDE_RATE * ~seen.far * (np.maximum([seen.misses, -seen.misses], 0) - sides)
        self._sides[:, nodes] = sides
        centred = sides.min(axis=0) > _BALANCE * sides.max(axis=0)
        hit = (zigzags > bar) & centred & (counts >= _FIRST_STEPS)
        scores = np.clip(self._scores[nodes] + np.where(hit, 1, -_MISS), 0, _MOST)
        self._scores[nodes], self._last[nodes] = scores, steps
        self.ticks[nodes] = (scores > 0) * (self.ticks[nodes] + seen.gaps)
        self.shown[nodes] = (scores >= _NAMED) | (self.shown[nodes] & (scores > _NAMED / 2))

        # Steps of nothing would make a coarse sensor's every flicker look large.
        moved = (sizes > 0) & ~seen.far
        self._lately[nodes[moved]] = sizes[moved]
        calm = moved & (scores == 0)
        sizes = np.where(counts < _FIRST_STEPS, sizes, np.minimum(sizes, _LARGEST_STEP * usual))
        self._counts[nodes] = counts = np.minimum(counts + calm, _MOST_STEPS)
        self._usual[nodes] += calm * (sizes - self._usual[nodes]) / np.maximum(counts, 1)
