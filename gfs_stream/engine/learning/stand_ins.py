"""Which sensors have a stand-in, and when one is fitted."""

from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import NO_NODES, Floats, Indices, Mask
from gfs_stream.engine.estimation.interface import Marginals
from gfs_stream.engine.learning.field_log import FieldLog
from gfs_stream.engine.nodes.states import Conditions, State
from gfs_stream.engine.snapshot import Keys, Move, Snapshot, Stateful
from gfs_stream.model.regression.stand_in import (
    FEWEST_READINGS,
    PEERS,
    TERMS,
    StandIn,
    fit_stand_in,
    most_alike,
)

_PATIENCE = 3  # rows of the log for which the filter serves; most absences are as short
_NUMBERS = len(StandIn._fields) - 1  # beside the weights
_NOBODY = -1


class StandIns(Stateful):
    """At most one is fitted in a tick, so that the loss of a gateway holds no tick up.

    A stand-in outlasts the readings that it was fitted to. It is fitted again, if they are still
    there, when one of its peers has gone too, or when there are more peers to be had.
    """

    per_node: ClassVar[Keys] = {
        "fits": "_fits",
        "absences": "_absences",
        "choices": "_choices",
    }

    def __init__(self, node_count: int) -> None:
        self._fits = np.full((_NUMBERS + TERMS, node_count), np.nan)
        self._peers = np.full((PEERS, node_count), _NOBODY)
        self._absences = np.zeros(node_count)  # in ticks
        self._choices = np.full(node_count, _NOBODY)  # the working nodes at the last fit

    def replace(
        self, field: Marginals, conditions: Conditions, working: Mask, log: FieldLog
    ) -> Indices:
        """Change `field` in place at the nodes that have a stand-in, and return them.

        A node keeps its own until it is read again. Peers are chosen among the `working` nodes.
        """
        gone = conditions.states >= State.MISSING.value
        if not (gone.any() or self._absences.any()):
            return NO_NODES
        gone |= (self._absences > 0) & (self._absences < conditions.unread)
        self._absences = np.where(gone, self._absences + 1, 0)
        self._fits[:, ~gone] = np.nan
        self._choices[~gone] = _NOBODY
        self._fit_next(working & ~gone, log)
        nodes = np.flatnonzero(~np.isnan(self._fits[0]))
        if not len(nodes):
            return nodes
        stand_in = StandIn._make([*self._fits[:_NUMBERS, nodes], self._fits[_NUMBERS:, nodes]])
        peers = self._peers[:, nodes]
        theirs = np.where(peers == _NOBODY, 0, np.array(field)[:, peers])
        values, variances = stand_in.at(np.full(len(nodes), log.now), theirs, log.day)
        known = ~np.isnan(values + variances)
        field.values[nodes[known]] = values[known]
        field.variances[nodes[known]] = variances[known]
        return nodes[known]

    def snapshot(self) -> Snapshot:
        """Peers are stored by their positions."""
        return super().snapshot() | {"peers": self._peers.copy()}

    def restore(self, stored: Snapshot, move: Move) -> None:
        """A stand-in is lost with any peer that has left the network."""
        super().restore(stored, move)
        places = np.full(stored["peers"].shape[1] + 1, _NOBODY)
        places[move.old] = move.new
        peers = stored["peers"][:, move.old]
        self._peers[:, move.new] = places[peers]
        lost = move.new[((peers != _NOBODY) & (places[peers] == _NOBODY)).any(axis=0)]
        self._fits[:, lost] = np.nan
        self._choices[lost] = _NOBODY

    def _fit_next(self, working: Mask, log: FieldLog) -> None:
        is_long = self._absences > _PATIENCE * log.stride
        if not len(nodes := np.flatnonzero(is_long)):
            return
        count = np.count_nonzero(working)
        choices = self._choices[nodes]
        is_bereft = np.append(is_long, False)[self._peers[:, nodes]].any(axis=0)
        due = (choices == _NOBODY) | (count > 1.2 * choices) | (is_bereft & (count != choices))
        if not due.any():
            return
        node = nodes[due][np.argmin(choices[due])]
        self._choices[node] = count
        own: Floats = log.readings(np.array([node]))[:, 0]
        if len(read := np.flatnonzero(~np.isnan(own))) < FEWEST_READINGS:
            return
        rows = slice(read[0], read[-1] + 1)
        others = np.flatnonzero(working)
        table = log.estimates(others)[rows]
        alike = most_alike(own[rows], table)
        stand_in = fit_stand_in(log.times[rows], own[rows], table[:, alike], log.day)
        self._fits[:, node] = np.hstack(stand_in)
        self._peers[:, node] = _NOBODY
        self._peers[: len(alike), node] = others[alike]
