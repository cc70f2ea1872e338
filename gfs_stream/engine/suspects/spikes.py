"""Implausible: readings beyond anything in the field that come and go, or are never believed.

A far reading that stays is an event, or at worst an offset, and so is one that builds up or fades.
"""

import numpy as np

from gfs_stream.engine.suspects.signs import Evidence, Sign, typical

_BRIEF, _NEAR = 3, 3.0  # a spike is back in so many readings, to so many standard deviations
_SPIKES, _MOST = 2.3, 4.0
_MEMORY = 0.99  # per reading
_MEMORY_IN_AN_EVENT = 0.7  # a plume has readings of every size; a glitch is all or nothing
_REJECTIONS = 4  # of one value in a row; any but a failure's code has been believed by then
_CLEAN, _CLEAN_PER_SPIKE = 3, 10  # readings in a row that clear a node


class Spikes(Sign):
    per_node = (*Sign.per_node, "_spikes", "_away", "_rejected", "_clean")

    def __init__(self, node_count: int) -> None:
        super().__init__(node_count)
        self._spikes, self._away, self._rejected, self._clean = np.zeros((4, node_count))

    def update(self, seen: Evidence) -> None:
        nodes, far, away = seen.nodes, seen.far, self._away[seen.nodes]
        near = np.abs(seen.misses) < _NEAR * seen.allowed
        ended = near & (away > 0) & (away <= _BRIEF)
        memory = np.where(near | far, _MEMORY, _MEMORY_IN_AN_EVENT)
        spikes = self._spikes[nodes] = np.minimum(memory * self._spikes[nodes] + ended, _MOST)
        self._away[nodes] = ~near * (away + np.where(far, 1, _BRIEF + 1))
        self._rejected[nodes] = seen.wild * (self._rejected[nodes] * (seen.steps == 0) + 1)
        self._clean[nodes] = ~far * (self._clean[nodes] + 1)
        self.ticks[nodes] = (far | ended) * (self.ticks[nodes] + seen.gaps)
        again = (away < _BRIEF) & (spikes + 1 > _SPIKES + 2 * typical(self._spikes))
        named = far & (again | (self._rejected[nodes] >= _REJECTIONS))
        cleared = self._clean[nodes] >= _CLEAN + _CLEAN_PER_SPIKE * spikes
        self.shown[nodes] = named | (self.shown[nodes] & ~cleared)
