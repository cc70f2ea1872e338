"""One refit. It is a plain function of its arguments, so it can run in another process.

The latest rows are kept back. Models are learned from the rest, alone and averaged with the one in
use, and whichever foretells those rows best is the answer, unless it is the one in use.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.base.machine import one_blas_thread
from gfs_stream.base.types import Network
from gfs_stream.engine.learning.trial import Validation, tried
from gfs_stream.engine.snapshot import positions_in
from gfs_stream.model.field_model import FieldModel, warped
from gfs_stream.model.learned import factorised
from gfs_stream.model.learning.kernels import network_kernels
from gfs_stream.model.learning.moments import Moments
from gfs_stream.model.learning.screening import implausible
from gfs_stream.model.learning.sparse import HALF_LIFE, SparseLearner, likeliest_warp
from gfs_stream.model.warp import PiecewiseWarp

_KEPT_BACK = (12, 80)  # a sixth of the rows, within these bounds
_LEAST_READINGS = 24  # of a node, for a model to take it in; fewer would make it too sure
_LEAST_VALUES = 3
_FRESH_SHARE = 0.5
_FRESH_SHARE_OF_GIVEN = 0.15


@dataclass(frozen=True, eq=False)
class Refit:
    """`readings` has a row per tick and a column per id. `tick` is in seconds.

    `given` says that `current` stands on a history that is not in the `readings`.
    """

    ids: tuple[str, ...]
    readings: Floats
    current: FieldModel | None
    network: Network | None
    tick: float | None
    given: bool = False

    def __call__(self) -> Validation | None:
        """The trial of a model that is at least as good as `current`, or None."""
        kept_back = int(np.clip(len(self.readings) // 6, *_KEPT_BACK))
        if np.isfinite(self.readings[-kept_back:]).sum() < _KEPT_BACK[0]:
            return None
        with one_blas_thread():
            models = list(self._candidates(self.readings[:-kept_back]))
            if not models:
                return None
            trials = (
                tried(model, self.ids, self.tick, self.readings, kept_back)
                for model in [*models, self.current]
            )
            best = min(trials, key=lambda trial: trial.error)
        return None if best.model is self.current else best

    def _candidates(self, readings: Floats) -> Iterator[FieldModel]:
        if np.isnan(readings).all():
            return
        readings = np.where(implausible(readings), np.nan, readings)
        nodes = np.flatnonzero([is_known(column) for column in readings.T])
        if not len(nodes):
            return
        readings = readings[np.isfinite(readings[:, nodes]).any(axis=1).argmax() :]
        earlier = self._earlier()
        wanted = likeliest_warp(readings[:, nodes])
        current = self.current
        warp = wanted if current is None or earlier is None else current.warp
        warp = warp if isinstance(warp, PiecewiseWarp) else None
        table = warped(warp, readings)
        learner = SparseLearner(self._kernels())
        fresh, whole = learner.improved(table, self._start(learner, table, nodes, earlier))
        if earlier is None:
            yield self._model(fresh, warp)
            return

        # Nodes that have fallen silent keep what was known of them.
        widest = fresh.extended(earlier)
        if current is not None and current.dynamics is None:
            moving = widest.among(earlier.nodes)
            earlier = replace(earlier, changes=moving.changes, noise=moving.noise)
        is_young = self.given and len(readings) < HALF_LIFE
        share = _FRESH_SHARE_OF_GIVEN if is_young else _FRESH_SHARE
        yield self._model(earlier.extended(widest).towards(widest, share), warp)
        if is_young:
            return
        yield self._model(widest, warp)
        if widest is fresh and (wanted or warp):
            whole = whole if warp is None else warp.inverse(whole)
            whole = warped(wanted, whole)
            yield self._model(learner.of_whole(whole, nodes), wanted)

    def _earlier(self) -> Moments | None:
        """The model in use, at the nodes that are still there, if it was learned."""
        model = self.current
        if model is None or model.mean is None:
            return None
        rows = positions_in(model.ids, self.ids)
        nodes = np.flatnonzero(rows >= 0)
        return Moments.of(model, rows[nodes], nodes, self.tick) if len(nodes) else None

    def _start(
        self, learner: SparseLearner, table: Floats, nodes: Indices, earlier: Moments | None
    ) -> Moments:
        if earlier is None or self.current is None or self.current.dynamics is None:
            return learner.improved(table, learner.first_guess(table, nodes))[0]
        if len(newcomers := np.setdiff1d(nodes, earlier.nodes)):
            since = int(np.isfinite(table[:, newcomers]).argmax(axis=0).min())
            heard = nodes[np.isfinite(table[since:, nodes]).any(axis=0)]
            earlier = earlier.extended(learner.first_guess(table[since:], heard))
        return earlier.among(nodes)

    def _kernels(self) -> list[Floats]:
        """A node that the network lacks is like no other."""
        if (network := self.network) is None:
            return []
        places = positions_in(network.ids, self.ids)
        if len(nodes := np.flatnonzero(places >= 0)) < 2:
            return []
        places = places[nodes]
        positions = network.positions
        part = Network(
            tuple(self.ids[node] for node in nodes),
            network.weights[places][:, places],
            positions and positions.of(places),
        )
        kernels = []
        for theirs in network_kernels(part):
            kernels.append(np.eye(len(self.ids)))
            kernels[-1][np.ix_(nodes, nodes)] = theirs
        return kernels

    def _model(self, moments: Moments, warp: PiecewiseWarp | None) -> FieldModel:
        ids = tuple(self.ids[node] for node in moments.nodes)
        factor, mu = factorised(moments.levels, np.arange(len(ids)))
        current = self.current
        positions = None
        for source in current, self.network:
            if source and source.positions and (places := positions_in(source.ids, ids)).min() >= 0:
                positions = source.positions.of(places)
        step = self.tick or (current.dynamics.step if current and current.dynamics else None)
        dynamics = moments.dynamics(step)
        unlearned = tuple(
            name
            for name, node in zip(ids, moments.nodes.tolist(), strict=True)
            if current and name in current.unlearned and not is_known(self.readings[:, node])
        )
        return FieldModel(
            "learned", ids, factor, mu, moments.mean, warp, positions, (), dynamics, unlearned
        )


def is_known(readings: Floats) -> bool:
    """Whether a node has enough readings, and different ones, for a model to take it in."""
    readings = readings[~np.isnan(readings)]
    return len(readings) >= _LEAST_READINGS and len(np.unique(readings)) >= _LEAST_VALUES
