"""Refits of a large network. Each relearns a few tiles, in rotation, so its cost is bounded.

The factor and the mean, which only summarise the tiles, stay as they were but for new nodes' rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, picked
from gfs_stream.base.errors import InputError
from gfs_stream.base.ids import numbered_ids
from gfs_stream.base.machine import one_blas_thread
from gfs_stream.base.types import Readings
from gfs_stream.engine.learning.refit import Refit, is_known
from gfs_stream.engine.learning.trial import Validation
from gfs_stream.engine.snapshot import packed, positions_in
from gfs_stream.model.dynamics import Dynamics, Tile, Tiling
from gfs_stream.model.field_model import FieldModel, warped
from gfs_stream.model.learned import fit_by_size
from gfs_stream.model.learning.draws import interpolated
from gfs_stream.model.tiling.partition import links_of, with_halo
from gfs_stream.model.tiling.tiles import SIZES
from gfs_stream.model.warp import PiecewiseWarp, widened

_TILES = 4  # in one refit; more keep the model fresher, but make a refit longer
_MOST_DENSE = 1000  # nodes


def needs_tiles(ids: tuple[str, ...], model: FieldModel | None) -> bool:
    """A dense model stays so for longer, since the first tiles would lose what it knows."""
    dynamics = None if model is None else model.dynamics
    most = _MOST_DENSE if isinstance(dynamics, Dynamics) else SIZES.dense
    return len(ids) > most or isinstance(dynamics, Tiling)


@dataclass(frozen=True, eq=False)
class TileRefit(Refit):
    """`turn` counts the refits so far."""

    turn: int = 0

    def __call__(self) -> Validation | None:
        model = self.current
        if model is None or not isinstance(model.dynamics, Tiling):
            return super().__call__()
        tiles = model.dynamics.tiles
        trials = {}
        count = len(tiles)
        with one_blas_thread():
            joining = self._joining(model, model.dynamics)
        # New nodes go first, but never halt the rotation.
        due = [(self.turn * _TILES + offset) % count for offset in range(_TILES)]
        waiting = sorted(joining, key=lambda number: (number - due[0]) % count)
        for number in dict.fromkeys(waiting[:_TILES] + due):
            part = model.part(tiles[number])
            ids = (part.ids + tuple(joining.get(number, ())))[: max(SIZES.dense, len(part.ids))]
            table = picked(self.readings, positions_in(self.ids, ids))
            trial = Refit(ids, table, part, self.network, self.tick, self.given)()
            if trial is not None and trial.model is not None:
                model = _with_tile(model, number, trial.model)
                trials[number] = trial
        if not trials:
            return None
        assert isinstance(model.dynamics, Tiling)
        owners = model.dynamics.owners
        belief = {
            "ids": packed(model.ids),
            "owners": np.where(np.isin(owners, list(trials)), owners, -1),
            "tiles": {str(number): trial.belief for number, trial in trials.items()},
        }
        return Validation(model, sum(trial.error for trial in trials.values()), belief)

    def _candidates(self, readings: Floats) -> Iterator[FieldModel]:
        """The first tiles, from straight lines through the readings. Later refits mend those."""
        if not len(nodes := _known(readings)):
            return
        ids = tuple(self.ids[node] for node in nodes)
        network = self.network
        history = Readings(
            ids, tuple(numbered_ids(len(readings))), interpolated(readings[:, nodes])
        )
        if network is not None and not set(ids) <= set(network.ids):
            network = None
        try:
            model = fit_by_size(history, network, SIZES._replace(dense=0, whole=0))
        except InputError:
            return
        if isinstance(tiling := model.dynamics, Tiling):
            tiles = (t._replace(dynamics=replace(t.dynamics, step=self.tick)) for t in tiling.tiles)
            yield replace(model, dynamics=Tiling(tuple(tiles), tiling.owners))

    def _joining(self, model: FieldModel, tiling: Tiling) -> dict[int, list[str]]:
        """The nodes that are ready to be modelled, by the tile of the node most like each."""
        rows = positions_in(model.ids, self.ids)
        known = _known(self.readings)
        joining: dict[int, list[str]] = {}
        if len(new := np.flatnonzero(rows[known] < 0)) in (0, len(known)):
            return joining
        links = links_of(interpolated(self.readings[:, known]), None)
        modelled = rows[known] >= 0
        for place in new.tolist():
            pair = with_halo(links, np.arange(len(known)) == place, modelled, 1)
            owner = int(tiling.owners[rows[known[pair]].max()])
            joining.setdefault(owner, []).append(self.ids[known[place]])
        return joining


def _known(readings: Floats) -> Indices:
    return np.flatnonzero([is_known(column) for column in readings.T])


def _with_tile(model: FieldModel, number: int, part: FieldModel) -> FieldModel:
    """`part` has that tile's nodes, and after them any new ones."""
    tiling = model.dynamics
    dynamics = part.dynamics
    assert isinstance(tiling, Tiling) and isinstance(dynamics, Dynamics)
    assert model.mean is not None and part.mean is not None
    old = tiling.tiles[number].nodes
    added = part.ids[len(old) :]
    nodes = np.append(old, len(model.ids) + np.arange(len(added)))
    warp = part.warp if isinstance(part.warp, PiecewiseWarp) else None
    tiles = list(tiling.tiles)
    # One clock serves all tiles, so a pattern's persistence is put in the model's own steps.
    steps = tiling.step / dynamics.step if tiling.step and dynamics.step else 1.0
    dynamics = replace(dynamics, persistence=dynamics.persistence**steps, step=tiling.step)
    tiles[number] = Tile(nodes, part.mean, warp, dynamics)
    tiling = Tiling(tuple(tiles), np.append(tiling.owners, np.full(len(added), number)))

    links = dynamics.covariance[: len(old)]
    weights = np.linalg.solve(links[:, : len(old)], links[:, len(old) :]).T
    means = widened(warp, 1.0).inverse(part.mean[len(old) :])
    ids = model.ids + added
    return replace(
        model,
        ids=ids,
        factor=np.vstack([model.factor, weights @ model.factor[old]]),
        mean=np.append(model.mean, warped(model.warp, means)),
        positions=model.positions and model.positions.of(positions_in(model.ids, ids)),
        dynamics=tiling,
    )
