"""Stuck-at faults, by a flat-line test: one value for far longer than the node has ever kept one.

That alone would name a calm room, a coarse sensor or a light sensor at night. So the node's peers
must also have moved by several times its resolution, and most other nodes must not be as still. A
node on a whole number at the end of its range may be saturated, as a full car park is, so then its
peers count only as they move back into that range. One that reached the end along with its peers,
as in fog, is sound until they are halfway back.
"""

from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats, Mask
from gfs_stream.engine.quality.detector import Detector, Evidence, quantile
from gfs_stream.engine.snapshot import Keys

# Each of these trades a later alarm for fewer false ones.
_READINGS = 6
_TICKS = 24
_LONGER = 3.0  # times the longest that it has kept a value, and that the others have now
_RESOLUTIONS = 4.0  # the peers must have moved by so many of the node's smallest steps
_SIGMAS = 0.25  # and by so many of its usual residuals
_SIGMAS_AT_AN_END = 1.5
_NEAR_AN_END = 0.5  # of a node's range, within which its peers bear out a reading at an end of it
_PATIENCE_WITH_THE_STILL = 8  # times longer again, for a node that has seldom or never moved
_CHANGES = 48  # a node that has changed so often has shown how long it keeps a value
_FADING = 0.998  # of a node's record, per change


def too_long(longest: Floats, patience: Floats | float = 1.0) -> Floats:
    """The ticks from which one value is suspect, where `longest` is the record so far."""
    return np.maximum(patience * _TICKS, _LONGER * longest)


def is_left_behind(
    readings: Floats, expected: Floats, ends: Floats, resolutions: Floats, usual: Floats
) -> Mask:
    """Whether the peers have moved so far that a sound sensor could not have kept its reading.

    `expected` is what they implied at first, at their lowest and at their highest. `ends` are the
    sensor's own lowest and highest readings.
    """
    first, lowest, highest = expected
    fraction = np.abs(readings - np.round(readings))
    at_bottom = readings <= ends[0]
    at_top = readings >= ends[1]
    inside = np.abs(readings - np.where(at_top, lowest, highest))
    is_near = inside < _NEAR_AN_END * (ends[1] - ends[0])
    is_saturated = (at_bottom | at_top) & (fraction < 0.11) & is_near  # some stop at 99.9
    at_bottom &= fraction == 0
    at_top &= fraction == 0
    moved = np.where(at_bottom, highest - first, highest - lowest)
    moved = np.where(at_top, np.minimum(first - lowest, moved), moved)
    sigmas = np.where(at_bottom | at_top, _SIGMAS_AT_AN_END, _SIGMAS)
    has_moved = moved > np.maximum(_RESOLUTIONS * resolutions, sigmas * usual)
    is_behind: Mask = has_moved & ~is_saturated
    return is_behind


class StuckDetector(Detector):
    """A node's resolution is the smallest step that it has taken."""

    per_node: ClassVar[Keys] = Detector.per_node | {
        "counts": "_repeats",
        "changes": "_changes",
        "longest": "_longest",
        "quanta": "_resolutions",
        "range": "_range",
        "expected": "_expected",
    }

    def __init__(self, node_count: int) -> None:
        super().__init__(node_count)
        self._repeats = np.zeros(node_count)
        self._changes = np.zeros(node_count)
        self._longest = np.zeros(node_count)
        self._resolutions = np.full(node_count, np.nan)
        self._range = np.full((2, node_count), np.nan)
        self._expected = np.zeros((3, node_count))  # at first, lowest and highest, since a change

    @property
    def resolution(self) -> float:
        """The typical node's."""
        return quantile(self._resolutions)

    @property
    def pending(self) -> Mask:
        """The nodes that a few more readings may name."""
        few = (self._repeats > 1) & (self._repeats < _READINGS)
        return few & (self.ticks >= _LONGER * self._longest)

    def update(self, seen: Evidence) -> None:
        """A change clears a node at once."""
        same = seen.steps == 0
        self._note_changes(seen, ~same)
        if not same.any():
            return
        nodes = seen.nodes[same]
        self._repeats[nodes] += 1
        self.ticks[nodes] += seen.gaps[same]
        self._expected[1, nodes] = np.minimum(self._expected[1, nodes], seen.expected[same])
        self._expected[2, nodes] = np.maximum(self._expected[2, nodes], seen.expected[same])
        if not (enough := self._repeats[nodes] >= _READINGS).any():
            return

        resolutions = np.nan_to_num(self._resolutions[nodes], nan=self.resolution)
        left_behind = is_left_behind(
            seen.readings[same],
            self._expected[:, nodes],
            self._range[:, nodes],
            resolutions,
            seen.usual[same],
        )
        # A model that has only known a node dead expects it to stand still.
        dead = np.isnan(self._resolutions[nodes]) & (self.resolution > 0)
        patience = np.clip(_CHANGES / (self._changes[nodes] + 1), 1, _PATIENCE_WITH_THE_STILL)
        patience = np.select([left_behind, dead], [patience, _PATIENCE_WITH_THE_STILL], np.inf)
        others = max(quantile(self._longest), quantile(self.ticks))
        longest = np.maximum(self._longest[nodes], others)
        overdue = self.ticks[nodes] >= too_long(longest, patience)
        self.found[nodes] |= enough & overdue

    def _note_changes(self, seen: Evidence, changed: Mask) -> None:
        nodes = seen.nodes[changed]
        readings = seen.readings[changed]
        longest = self._longest[nodes]
        # A fault sets no record, but a node that is named again and again earns ever more patience.
        most = np.where(self.found[nodes], too_long(longest), np.inf)
        self._longest[nodes] = np.maximum(_FADING * longest, np.minimum(self.ticks[nodes], most))
        self._resolutions[nodes] = np.fmin(self._resolutions[nodes], np.abs(seen.steps[changed]))
        self._range[0, nodes] = np.fmin(self._range[0, nodes], readings)
        self._range[1, nodes] = np.fmax(self._range[1, nodes], readings)
        self._expected[:, nodes] = seen.expected[changed]
        self._changes[nodes] += 1
        self._repeats[nodes] = self.ticks[nodes] = self.found[nodes] = 0
