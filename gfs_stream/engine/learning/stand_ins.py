"""Which sensors have a stand-in, and when one is fitted."""

from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Indices, Mask
from gfs_stream.engine.estimation.interface import Marginals
from gfs_stream.engine.learning.field_log import FieldLog
from gfs_stream.engine.nodes.states import Conditions, State
from gfs_stream.engine.snapshot import Keys, Move, Snapshot, Stateful
from gfs_stream.model.regression.stand_in import FEWEST_READINGS, StandIn, fit_stand_in, most_alike

_PATIENCE = 3  # rows of the log for which the filter serves; most absences are as short
_MORE_PEERS = 1.2  # times as many working nodes are worth a new fit
_NEVER = -1


class StandIns(Stateful):
    """At most one is fitted in a tick, so that the loss of a gateway holds no tick up.

    A stand-in outlasts the readings that it was fitted to. It is fitted again, if they are still
    there, when one of its peers has gone too, or when there are more peers to be had.
    """

    per_node: ClassVar[Keys] = {"absences": "_absences", "choices": "_choices"}

    def __init__(self, node_count: int) -> None:
        self._fits: dict[int, tuple[Indices, StandIn]] = {}  # with the peers of each
        self._absences = np.zeros(node_count)  # in ticks
        self._choices = np.full(node_count, _NEVER)  # the working nodes at the last try to fit

    def replace(
        self, field: Marginals, conditions: Conditions, working: Mask, log: FieldLog
    ) -> list[int]:
        """Change `field` in place at the nodes that have a stand-in, and return them.

        A node keeps its own until it is read again. Peers are chosen among the `working` nodes.
        """
        gone = conditions.states >= State.MISSING.value
        if not (gone.any() or self._absences.any()):
            return []
        gone |= (self._absences > 0) & (self._absences < conditions.unread)
        self._absences = np.where(gone, self._absences + 1, 0)
        self._choices[~gone] = _NEVER
        self._fits = {node: fit for node, fit in self._fits.items() if gone[node]}
        working = working & ~gone
        if (due := self._next_to_fit(working, log)) is not None:
            self._fit(due, np.flatnonzero(working), log)
        now = np.array([log.now], float)
        values, variances = field
        # A peer that has gone since was fitted later, and needs its own stand-in first.
        for node, (peers, stand_in) in reversed(self._fits.items()):
            value, variance = stand_in.at(now, values[None, peers], variances[None, peers], log.day)
            values[node] = value[0]
            variances[node] = variance[0]
        return list(self._fits)

    def snapshot(self) -> Snapshot:
        """Nodes and their peers are stored by their positions."""
        fits = {
            str(node): {"peers": peers} | {key: np.array(a) for key, a in fit._asdict().items()}
            for node, (peers, fit) in self._fits.items()
        }
        return super().snapshot() | {"fits": fits}

    def restore(self, stored: Snapshot, move: Move) -> None:
        """A stand-in is fitted again if one of its peers has left the network."""
        super().restore(stored, move)
        places = np.full(len(stored["absences"]), -1)
        places[move.old] = move.new
        for old, fit in stored.get("fits", {}).items():
            node = int(places[int(old)])
            peers = places[fit["peers"]]
            if node >= 0 and (peers >= 0).all():
                self._fits[node] = peers, StandIn(*(fit[key] for key in StandIn._fields))
            elif node >= 0:
                self._choices[node] = _NEVER

    def _next_to_fit(self, working: Mask, log: FieldLog) -> int | None:
        is_long = self._absences > _PATIENCE * log.stride
        count = np.count_nonzero(working)
        nodes = np.flatnonzero(is_long & (self._choices != count))
        for node in nodes[np.argsort(self._choices[nodes], kind="stable")].tolist():
            if count > _MORE_PEERS * self._choices[node]:
                return int(node)
            if node in self._fits and is_long[self._fits[node][0]].any():
                return int(node)
        return None

    def _fit(self, node: int, others: Indices, log: FieldLog) -> None:
        self._choices[node] = len(others)
        own = log.readings(node)
        if len(read := np.flatnonzero(~np.isnan(own))) < FEWEST_READINGS:
            return
        rows = slice(read[0], read[-1] + 1)
        table = log.estimates(others)[rows]
        alike = most_alike(own[rows], table)
        stand_in = fit_stand_in(log.times[rows], own[rows], table[:, alike], log.day)
        self._fits[node] = others[alike], stand_in
