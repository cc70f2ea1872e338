"""Noisy sensors, by a CUSUM on zigzags: steps that go up and straight down again, and are large.

    c ← clip(c + (1 for a zigzag, else −¼), 0, 6),    and a node is found when c reaches 5

Real events move one way for a while or lie all to one side, and a lively day shakes the other
nodes too.
"""

from typing import ClassVar

import numpy as np

from gfs_stream.engine.quality.detector import Detector, Evidence, quantile
from gfs_stream.engine.snapshot import Keys

# Each of these trades a later alarm for fewer false ones.
_STEPS = 3.0  # a zigzag counts from so many of the node's usual steps
_SIGMAS = 0.25  # and this share of its usual residual, or its peers would do no better
_SLACK = 0.25
_FOUND = 5.0
_MOST = 6.0
_BALANCE = 0.3  # the mean residual on the lesser side of its peers, against the greater
_FIRST_STEPS = 10  # that only teach what is usual

_EASED = 0.6  # of the bar, once found, so that a verdict does not flicker
_SIDE_RATE = 0.1  # per reading
_MOST_STEPS = 200  # that the usual step remembers; fewer would let growing noise become usual
_LARGEST_STEP = 4.0  # usual ones; a larger one would let a single leap hide later noise


class NoiseDetector(Detector):
    """A step that the peers took too is no noise, and nor is one that only they took."""

    per_node: ClassVar[Keys] = Detector.per_node | {
        "scores": "_cusum",
        "last": "_last_steps",
        "usual": "_usual",
        "counts": "_counts",
        "lately": "_latest_sizes",
        "sides": "_sides",
    }

    def __init__(self, node_count: int) -> None:
        super().__init__(node_count)
        self._cusum, self._last_steps, self._usual, self._counts = np.zeros((4, node_count))
        self._sides = np.zeros((2, node_count))  # the mean residual above the peers, and below
        self._latest_sizes = np.full(node_count, np.nan)

    def update(self, seen: Evidence) -> None:
        """A node is cleared when its CUSUM has halved."""
        nodes = seen.nodes
        is_own = np.abs(seen.steps) < np.abs(seen.residual_steps)
        steps = np.where(is_own, seen.steps, seen.residual_steps)
        steps[np.isnan(steps)] = 0
        sizes = np.abs(steps)
        last = self._last_steps[nodes]
        counts = self._counts[nodes]
        usual = np.maximum(self._usual[nodes], quantile(self._usual))
        bar = _STEPS * np.maximum(usual, quantile(self._latest_sizes, 0.75))
        bar = np.maximum(bar, _SIGMAS * seen.allowed) * np.where(self.found[nodes], _EASED, 1)
        zigzags = (steps * last < 0) * np.minimum(sizes, np.abs(last))
        sides = self._sides[:, nodes]
        sides += _SIDE_RATE * (np.maximum([seen.residuals, -seen.residuals], 0) - sides)
        self._sides[:, nodes] = sides
        centred = np.minimum(*sides) > _BALANCE * np.maximum(*sides)
        hit = (zigzags > bar) & centred & (counts >= _FIRST_STEPS)
        cusum = np.minimum(np.maximum(self._cusum[nodes] + np.where(hit, 1, -_SLACK), 0), _MOST)
        self._cusum[nodes] = cusum
        self._last_steps[nodes] = steps
        self.ticks[nodes] = (cusum > 0) * (self.ticks[nodes] + seen.gaps)
        self.found[nodes] = (cusum >= _FOUND) | (self.found[nodes] & (cusum > _FOUND / 2))

        # Steps of nothing would make a coarse sensor's every flicker look large.
        moved = sizes > 0
        self._latest_sizes[nodes[moved]] = sizes[moved]
        calm = moved & (cusum == 0)
        sizes = np.where(counts < _FIRST_STEPS, sizes, np.minimum(sizes, _LARGEST_STEP * usual))
        self._counts[nodes] = counts = np.minimum(counts + calm, _MOST_STEPS)
        self._usual[nodes] += calm * (sizes - self._usual[nodes]) / np.maximum(counts, 1)
