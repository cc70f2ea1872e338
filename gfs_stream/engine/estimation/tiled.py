"""Local Kalman filters on overlapping tiles (domain localisation), so a tick is linear in N.

A reading goes to every tile that holds its node. All that is said of a node comes from the tile
that owns it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gfs_stream.base.arrays import NO_NODES, Floats, Indices
from gfs_stream.engine.estimation.interface import (
    ALL,
    Estimator,
    Forecast,
    Innovations,
    Marginals,
    Observations,
    Some,
)
from gfs_stream.engine.estimation.kalman import KalmanFilter
from gfs_stream.engine.snapshot import Move, Snapshot, packed, positions_in, unpacked
from gfs_stream.model.dynamics import Tiling
from gfs_stream.model.field_model import FieldModel


class _Seating(NamedTuple):
    """Each tile's `nodes`, and each node's `seats`: a tile that holds it, and its place there."""

    nodes: list[Indices]
    seats: list[list[tuple[int, int]]]


class TiledFilter(Estimator):
    """`tick` is in seconds."""

    def __init__(self, model: FieldModel, tick: float | None = None) -> None:
        tiling = model.dynamics
        assert isinstance(tiling, Tiling)
        self._ids = model.ids
        self._owners = tiling.owners
        self._cores = tiling.cores
        self._filters = [KalmanFilter(model.part(tile), tick) for tile in tiling.tiles]
        self._seating = _Seating([tile.nodes for tile in tiling.tiles], [[] for _ in model.ids])
        for tile, nodes in enumerate(self._seating.nodes):
            for place, node in enumerate(nodes.tolist()):
                self._seating.seats[node].append((tile, place))

    def predict(self, ticks: float) -> None:
        """In every tile."""
        for part in self._filters:
            part.predict(ticks)

    def forecast(self, weights: Floats) -> Forecast:
        """Each tile counts only its core."""
        parts = [
            self._filters[tile].forecast(weights[nodes] * (self._owners[nodes] == tile))
            for tile, nodes in enumerate(self._seating.nodes)
        ]
        return _TiledForecast(parts, self._seating)

    def update(self, observations: Observations) -> Innovations:
        """A reading has one innovation, however many tiles hold its node."""
        readings = np.full(len(self._ids), np.nan)
        readings[observations.nodes] = observations.readings
        innovations = []
        for tile, own in enumerate(self._seating.nodes):
            read = np.flatnonzero(~np.isnan(readings[own]))
            bounds = None if observations.bounds is None else observations.bounds[:, own]
            part = self._filters[tile].update(Observations(read, readings[own[read]], bounds))
            part = part._replace(nodes=own[part.nodes])
            innovations.append(part.only(self._owners[part.nodes] == tile))
        return Innovations.joined(*innovations)

    def posterior(self) -> Marginals:
        """Each node's comes from the tile that owns it."""
        field = np.empty((2, len(self._ids)))
        for part, own, core in zip(self._filters, self._seating.nodes, self._cores, strict=True):
            field[:, own[core]] = np.array(part.posterior())[:, core]
        return Marginals(*field)

    def forget(self, nodes: Indices) -> None:
        """In every tile that holds them."""
        for part, own in zip(self._filters, self._seating.nodes, strict=True):
            if len(places := np.flatnonzero(np.isin(own, nodes))):
                part.forget(places)

    def snapshot(self) -> Snapshot:
        """Each tile's belief, and who owns each node."""
        tiles = {str(tile): part.snapshot() for tile, part in enumerate(self._filters)}
        return {"ids": packed(self._ids), "owners": self._owners, "tiles": tiles}

    def restore(self, stored: Snapshot, move: Move) -> None:
        """A tile draws on the old ones that owned its nodes, and last on the one most like it."""
        if "tiles" not in stored:
            for part in self._filters:
                part.restore(stored, move)
            return
        before = np.append(stored["owners"], -1)[positions_in(unpacked(stored["ids"]), self._ids)]
        for part, own, core in zip(self._filters, self._seating.nodes, self._cores, strict=True):
            sources = np.unique(before[own][before[own] >= 0])
            shares = (before[own[core], None] == sources).sum(axis=0)
            tiles = [stored["tiles"][str(source)] for source in sources[np.argsort(shares)]]
            if tiles and unpacked(tiles[-1]["ids"]) == tuple(self._ids[node] for node in own):
                del tiles[:-1]
            for tile in tiles:
                part.restore(tile, move)


class _TiledForecast:
    """Each of `parts` counts only its core's error, so errors and gains add up over the tiles."""

    def __init__(self, parts: Sequence[Forecast], seating: _Seating) -> None:
        self._parts = parts
        self._seating = seating
        self._errors = np.array([part.error for part in parts])
        self._gains = np.zeros(len(seating.seats))
        self._counted: list[Floats | float] = [0.0] * len(parts)
        self._stale = set(range(len(parts)))

    @property
    def error(self) -> float:
        return float(self._errors.sum())

    def gains(self, nodes: Some = ALL) -> Floats:
        for tile in sorted(self._stale):
            gains = self._parts[tile].gains()
            self._gains[self._seating.nodes[tile]] += gains - self._counted[tile]
            self._counted[tile] = gains
        self._stale.clear()
        return np.maximum(self._gains[nodes], 0)

    def take(self, node: int) -> Some:
        changed = [NO_NODES]
        for tile, place in self._seating.seats[node]:
            self._parts[tile].take(place)
            self._errors[tile] = self._parts[tile].error
            self._stale.add(tile)
            changed.append(self._seating.nodes[tile])
        return np.concatenate(changed)

    def later(self) -> "_TiledForecast":
        return _TiledForecast([part.later() for part in self._parts], self._seating)
