"""Which sensors have a stand-in, and when one is fitted."""

from typing import ClassVar, TypeAlias

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.estimation.interface import Marginals
from gfs_stream.engine.learning.field_log import FieldLog
from gfs_stream.engine.snapshot import Keys, Move, Snapshot, Stateful, positions_in
from gfs_stream.model.field_model import FieldModel
from gfs_stream.model.regression.conditional import Conditional
from gfs_stream.model.regression.stand_in import StandIn, are_enough, fit_stand_in, most_alike

_PATIENCE = 3  # rows of the log for which the filter serves; most absences are as short
_MORE_PEERS = 1.2  # times as many working nodes are worth a new fit
_RECENT = 0.25  # days for which the filter's estimate of an unread node is worth starting from
_NEVER = -1

_Fit: TypeAlias = tuple[Indices, StandIn]  # with its peers


class StandIns(Stateful):
    """At most one is fitted in a tick, so that the loss of a gateway holds no tick up.

    It is fitted to the `log`, or made from the model if the log has too little of its node. It is
    made again when one of its peers has gone too, or when there are more peers to be had.
    """

    per_node: ClassVar[Keys] = {"absences": "_absences", "choices": "_choices"}

    def __init__(self, ids: tuple[str, ...], log: FieldLog) -> None:
        self._ids = ids
        self._log = log
        self._fits: dict[int, _Fit] = {}
        self._absences = np.zeros(len(ids))  # in ticks
        self._choices = np.full(len(ids), _NEVER)  # the working nodes at the last try to fit

    def replace(
        self, field: Marginals, gone: Mask, working: Mask, unread: Floats, model: FieldModel | None
    ) -> list[int]:
        """Change `field` in place at the nodes that have a stand-in, and return them.

        A node that is `gone` keeps its own until it is read again, which makes its ticks `unread`
        start afresh. Peers are chosen among the `working` nodes.
        """
        if not (gone.any() or self._absences.any()):
            return []
        gone = gone | ((self._absences > 0) & (self._absences < unread))
        self._absences = np.where(gone, self._absences + 1, 0)
        self._choices[~gone] = _NEVER
        self._fits = {node: fit for node, fit in self._fits.items() if gone[node]}
        others = np.flatnonzero(working & ~gone)
        if (due := self._next_to_fit(len(others))) is not None:
            self._choices[due] = len(others)
            fit = self._from_log(due, others)
            if fit is None and model is not None:
                fit = self._from_model(model, due, others, field, unread[due])
            if fit is not None:
                self._fits[due] = fit
        now = np.array([self._log.now], float)
        values, variances = field
        # A peer that has gone since was fitted later, and needs its own stand-in first.
        for node, (peers, stand_in) in reversed(self._fits.items()):
            estimate = stand_in.at(now, values[None, peers], variances[None, peers], self._log.day)
            (values[node],), (variances[node],) = estimate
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

    def _next_to_fit(self, count: int) -> int | None:
        """`count` nodes are working."""
        is_long = self._absences > _PATIENCE * self._log.stride
        nodes = np.flatnonzero(is_long & (self._choices != count))
        for node in nodes[np.argsort(self._choices[nodes], kind="stable")].tolist():
            if count > _MORE_PEERS * self._choices[node]:
                return int(node)
            if node in self._fits and is_long[self._fits[node][0]].any():
                return int(node)
        # One that was made from the model is linear only near the values that its peers had then.
        oldest = self._log.now - _RECENT * self._log.day.ticks
        for node, (_, fit) in self._fits.items():
            if len(fit.shares) == 1 and fit.last < oldest:
                return node
        return None

    def _from_log(self, node: int, others: Indices) -> _Fit | None:
        own = self._log.readings(node)
        if not are_enough(own):
            return None
        read = np.flatnonzero(~np.isnan(own))
        rows = slice(read[0], read[-1] + 1)
        table = self._log.estimates(others)[rows]
        alike = most_alike(own[rows], table)
        times = self._log.times[rows]
        return others[alike], fit_stand_in(times, own[rows], table[:, alike], self._log.day)

    def _from_model(
        self, model: FieldModel, node: int, others: Indices, field: Marginals, unread: float
    ) -> _Fit | None:
        columns = positions_in(model.ids, self._ids)
        if model.mean is None or columns[node] < 0 or self._ids[node] in model.unlearned:
            return None
        known = columns[others]
        conditional = Conditional.of(model, columns[node], known[known >= 0])
        peers = positions_in(self._ids, model.ids)[conditional.peers]
        is_recent = unread < _RECENT * self._log.day.ticks
        start = (field.values[node], field.variances[node]) if is_recent else None
        return peers, conditional.stand_in(self._log.now, field.values[peers], start)
