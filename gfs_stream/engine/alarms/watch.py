"""Which alarms are on, for one quantity. What a value can do depends on its node's state:

| State                   | Raises an alarm       | Ends one that a reading raised |
|-------------------------|-----------------------|--------------------------------|
| measured                | past the limit        | back by the hysteresis         |
| quiet, resting, unsure  | clearly past it       | never: a reading is to come    |
| missing, failing, place | past the limit        | clearly back                   |

An alarm that an estimate raised ends when the estimate is back by the hysteresis, or at the first
reading that is within the limit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.alarms.limits import Limit, levels_at
from gfs_stream.engine.nodes.states import Codes, State
from gfs_stream.engine.snapshot import Move

_CLEARLY = 2.0  # standard deviations
_USUAL_HYSTERESIS = 0.05  # of a node's usual range
_STAND_INS = (State.MISSING, State.FAILING, State.PLACE)


class Crossing(NamedTuple):
    """An alarm that has just begun or ended. `since` is when its value passed the limit."""

    limit: Limit
    node: str
    active: bool
    value: float
    measured: bool
    since: float


class Watch:
    """Times are in seconds. `raised` has a row for each limit and a column for each node.

    The estimates of `unasked` nodes count as stand-ins, since no reading of theirs may ever come.
    """

    def __init__(self, limits: Sequence[Limit], ids: Sequence[str]) -> None:
        self.limits = tuple(limits)
        self.ids = ids
        self.usual_range = 0.0
        self.unasked = np.zeros(len(ids), bool)
        self._awaits_second = np.zeros(len(ids), bool)
        self._levels = levels_at(limits, ids)
        self._is_upper = np.array([limit.kind == "above" for limit in limits], bool)[:, None]
        self._delays = np.array([limit.delay for limit in limits])[:, None]
        self.raised = np.zeros(self._levels.shape, bool)
        self._since = np.full(self._levels.shape, np.nan)  # NaN while within the limit
        self._measured = np.zeros(self._levels.shape, bool)  # whether a reading was beyond it
        self._values = np.full(self._levels.shape, np.nan)  # the latest that counted

    def hear(
        self, nodes: Indices, readings: Floats, believed: Mask, held_back: Mask, now: float
    ) -> list[Crossing]:
        """Take readings as they arrive. One that is held back is confirmed by a second."""
        counts = believed | (held_back & self._awaits_second[nodes])
        self._awaits_second[nodes] = held_back
        return self.read(nodes[counts], readings[counts], now)

    def read(self, nodes: Indices, readings: Floats, now: float) -> list[Crossing]:
        """Take believed readings of distinct nodes."""
        levels = self._levels[:, nodes]
        holds = self.raised[:, nodes] & self._measured[:, nodes]
        ends = np.where(holds, self._ends(levels), levels)
        beyond = self._is_beyond(readings, levels)
        within = ~self._is_beyond(readings, ends)
        return self._move(nodes, readings, beyond, within, True, now)

    def follow(self, values: Floats, std: Floats, states: Codes, now: float) -> list[Crossing]:
        """Take a tick's field, in which a measured node has its reading."""
        heard = np.flatnonzero(states == State.MEASURED)
        self._awaits_second[heard] = False
        return self.read(heard, values[heard], now) + self._estimate(values, std, states, now)

    def _estimate(self, values: Floats, std: Floats, states: Codes, now: float) -> list[Crossing]:
        nodes = np.flatnonzero((states != State.MEASURED) & ~np.isnan(values))
        values = values[nodes]
        stands_in = np.isin(states[nodes], _STAND_INS) | self.unasked[nodes]
        doubt = np.where(self._is_upper, _CLEARLY, -_CLEARLY) * std[nodes]
        levels = self._levels[:, nodes]
        ends = np.where(self.raised[:, nodes], self._ends(levels), levels)
        beyond = self._is_beyond(values - np.where(stands_in, 0, doubt), levels)
        is_refuted = stands_in & ~np.isnan(doubt) & ~self._is_beyond(values + doubt, ends)
        within = np.where(self._measured[:, nodes], is_refuted, ~self._is_beyond(values, ends))
        beyond &= ~self._measured[:, nodes]
        return self._move(nodes, values, beyond, within, False, now)

    def resume(self, kind: str, level: float, node: int, measured: bool, since: float) -> bool:
        """This alarm is on already. Returns whether the node has such a limit."""
        rows = self._rows(kind, level) & ~np.isnan(self._levels[:, node])
        anew = rows & ~self.raised[:, node]
        self.raised[anew, node] = True
        self._since[anew, node] = since
        self._measured[anew, node] = measured
        return bool(rows.any())

    def take_over(self, earlier: "Watch") -> None:
        """Carry on with the limits and the nodes that both have."""
        self.usual_range = earlier.usual_range
        new, old = Move.between(earlier.ids, self.ids)
        for before, limit in enumerate(earlier.limits):
            for row in np.flatnonzero(self._rows(limit.kind, limit.level)):
                both = self._levels[row, new] == earlier._levels[before, old]
                for name in "raised", "_since", "_measured", "_values":
                    getattr(self, name)[row, new[both]] = getattr(earlier, name)[before, old[both]]

    def _rows(self, kind: str, level: float) -> Mask:
        return np.array([(each.kind, each.level) == (kind, level) for each in self.limits], bool)

    def _ends(self, levels: Floats) -> Floats:
        """Where an alarm that is on ends."""
        usual = _USUAL_HYSTERESIS * self.usual_range
        widths = [usual if limit.hysteresis is None else limit.hysteresis for limit in self.limits]
        ends: Floats = levels + np.where(self._is_upper, -1, 1) * np.array(widths)[:, None]
        return ends.round(12)

    def _is_beyond(self, values: Floats, levels: Floats) -> Mask:
        return np.where(self._is_upper, values >= levels, values < levels)

    def _move(
        self, nodes: Indices, values: Floats, beyond: Mask, within: Mask, measured: bool, now: float
    ) -> list[Crossing]:
        since = self._since[:, nodes]
        was_raised = self.raised[:, nodes]
        self._values[:, nodes] = np.where(beyond | within, values, self._values[:, nodes])
        self._measured[:, nodes] = ~within & np.where(beyond, measured, self._measured[:, nodes])
        # The clock may have gone back, and the delay then counts from now.
        since = np.where(beyond | ~np.isnan(since), np.fmin(since, now), np.nan)
        self._since[:, nodes] = np.where(within, np.nan, since)
        raised = ~within & (was_raised | (since + self._delays <= now))
        self.raised[:, nodes] = raised
        crossings = []
        for row, column in np.argwhere(raised != was_raised).tolist():
            cell = row, nodes[column]
            is_on = bool(raised[row, column])
            crossings.append(
                Crossing(
                    self.limits[row],
                    self.ids[nodes[column]],
                    is_on,
                    float(self._values[cell]),
                    bool(self._measured[cell]) if is_on else measured,
                    float(since[row, column]),
                )
            )
        return crossings
