"""Noisy sensors, by a CUSUM on roughness: the size of a node's second differences beside others'.

    c ← clip(c + clip(roughness − its usual − ln 2, −½, 1), 0, 10),    and a node is found at 7

Real events move one way for a while or lie all to one side of the peers, and a lively day shakes
the other nodes too.
"""

from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats
from gfs_stream.engine.quality.detector import Detector, Evidence, quantile
from gfs_stream.engine.snapshot import Keys

# Each of these trades a later alarm for fewer false ones.
NOISIER = np.log(2)
_SIGMAS = 0.25  # of a node's usual residual; for less, its peers would do no better
_SLACK = 0.5
_FOUND = 7.0
_MOST = 10.0
_BALANCE = 0.15  # the mean residual on the lesser side of its peers, against the greater
_FIRST_STEPS = 10  # that only teach what is usual

_SIDE_RATE = 0.1  # per reading
_MOST_STEPS = 200  # that the usual roughness remembers; fewer would let growing noise become usual


def roughness(
    own: Floats, departures: Floats, typical: Floats | float, least: Floats | float
) -> Floats:
    """The log of the size of second differences, over the `typical` size among the other nodes.

    Those of a node's `own` readings count as far as its `departures` from its peers show them too.
    Sizes below `least` are too small to matter.
    """
    least = least + 1e-100
    return np.log((np.minimum(np.abs(own), np.abs(departures)) + least) / (typical + least))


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
        self._cusum, self._usual, self._counts = np.zeros((3, node_count))
        self._last_steps = np.zeros((2, node_count))  # of the reading, and of the residual
        self._sides = np.zeros((2, node_count))  # the mean residual above the peers, and below
        self._latest_sizes = np.full(node_count, np.nan)

    def update(self, seen: Evidence) -> None:
        """A node is cleared when its CUSUM has halved."""
        nodes = seen.nodes
        steps = np.nan_to_num([seen.steps, seen.residual_steps])
        own, departures = steps - self._last_steps[:, nodes]
        self._last_steps[:, nodes] = steps
        self._latest_sizes[nodes] = np.abs(departures)
        rough = roughness(own, departures, quantile(self._latest_sizes), _SIGMAS * seen.allowed)
        sides = self._sides[:, nodes]
        sides += _SIDE_RATE * (np.maximum([seen.residuals, -seen.residuals], 0) - sides)
        self._sides[:, nodes] = sides
        counts = self._counts[nodes]
        may_rise = (np.minimum(*sides) > _BALANCE * np.maximum(*sides)) & (counts >= _FIRST_STEPS)
        scores = np.clip(rough - np.maximum(self._usual[nodes], 0) - NOISIER, -_SLACK, may_rise)
        cusum = self._cusum[nodes] = np.clip(self._cusum[nodes] + scores, 0, _MOST)
        self.ticks[nodes] = (cusum > 0) * (self.ticks[nodes] + seen.gaps)
        self.found[nodes] = cusum >= np.where(self.found[nodes], _FOUND / 2, _FOUND)

        is_calm = cusum == 0
        self._counts[nodes] = counts = np.minimum(counts + is_calm, _MOST_STEPS)
        self._usual[nodes] += is_calm * (rough - self._usual[nodes]) / np.maximum(counts, 1)
