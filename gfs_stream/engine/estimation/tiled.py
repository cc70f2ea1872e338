"""Memory for a large network: a `Filter` on each tile, so that a tick is linear in the nodes.

A reading goes to every tile that holds its node. All that is said of a node (its value, its error,
whether its reading was wild) comes from the tile that owns it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gfs_stream.base.arrays import NO_NODES, Floats, Indices, Mask
from gfs_stream.engine.estimation.filter import Filter
from gfs_stream.engine.estimation.interface import (
    ALL,
    NO_CHECKS,
    Checks,
    Estimate,
    Estimator,
    Outlook,
    Some,
    estimate_of,
)
from gfs_stream.engine.snapshot import Move, Snapshot, packed, positions_in, unpacked
from gfs_stream.model.dynamics import Tiling
from gfs_stream.model.field_model import FieldModel


class _Layout(NamedTuple):
    """Each tile's `nodes`, and each node's `seats`: a tile that holds it, and its place there."""

    nodes: list[Indices]
    seats: list[list[tuple[int, int]]]


class TiledFilter(Estimator):
    """`tick` is in seconds."""

    remembers = True

    def __init__(
        self, model: FieldModel, tick: float | None = None, *, reject_wild: bool = True
    ) -> None:
        tiling = model.dynamics
        assert isinstance(tiling, Tiling)
        self._ids, self._owners, self._cores = model.ids, tiling.owners, tiling.cores
        self._filters = [Filter(model.part(t), tick, reject_wild=reject_wild) for t in tiling.tiles]
        self._layout = _Layout([tile.nodes for tile in tiling.tiles], [[] for _ in model.ids])
        for tile, nodes in enumerate(self._layout.nodes):
            for place, node in enumerate(nodes.tolist()):
                self._layout.seats[node].append((tile, place))
        self._checks = NO_CHECKS

    def advance(self, ticks: float) -> None:
        for part in self._filters:
            part.advance(ticks)

    def outlook(self, counted: Mask) -> Outlook:
        parts = [
            self._filters[tile].outlook(counted[nodes] & (self._owners[nodes] == tile))
            for tile, nodes in enumerate(self._layout.nodes)
        ]
        return _TiledOutlook(parts, self._layout)

    def estimate(self, nodes: Indices, readings: Floats) -> Estimate:
        values, std, said = np.full((3, len(self._ids)), np.nan)
        said[nodes] = readings
        wild, rechecks, checks = [], [], []
        for tile, own in enumerate(self._layout.nodes):
            part, core, is_core = self._filters[tile], self._cores[tile], self._owners[own] == tile
            read = np.flatnonzero(~np.isnan(said[own]))
            field = part.estimate(read, said[own[read]])
            values[own[core]], std[own[core]] = field.values[core], field.std[core]
            wild.append(own[field.wild[is_core[field.wild]]])
            rechecks.append(own[part.rechecks[is_core[part.rechecks]]])
            checked, misses, variances = part.checks()
            kept = is_core[checked]
            checks.append((own[checked[kept]], misses[kept], variances[kept]))
        self.rechecks = np.concatenate(rechecks)
        self._checks = Checks(*map(np.concatenate, zip(*checks, strict=True)))
        return estimate_of(values, std**2, np.concatenate(wild))

    def checks(self) -> Checks:
        return self._checks

    def forget(self, nodes: Indices) -> None:
        for part, own in zip(self._filters, self._layout.nodes, strict=True):
            if len(places := np.flatnonzero(np.isin(own, nodes))):
                part.forget(places)

    def snapshot(self) -> Snapshot:
        tiles = {str(tile): part.snapshot() for tile, part in enumerate(self._filters)}
        return {"ids": packed(self._ids), "owners": self._owners, "tiles": tiles}

    def restore(self, stored: Snapshot, move: Move) -> None:
        """A tile draws on the old ones that owned its nodes, and last on the one most like it."""
        if "tiles" not in stored:
            for part in self._filters:
                part.restore(stored, move)
            return
        before = np.append(stored["owners"], -1)[positions_in(unpacked(stored["ids"]), self._ids)]
        for part, own, core in zip(self._filters, self._layout.nodes, self._cores, strict=True):
            sources = np.unique(before[own][before[own] >= 0])
            shares = (before[own[core], None] == sources).sum(axis=0)
            tiles = [stored["tiles"][str(source)] for source in sources[np.argsort(shares)]]
            if tiles and unpacked(tiles[-1]["ids"]) == tuple(self._ids[node] for node in own):
                del tiles[:-1]
            for tile in tiles:
                part.restore(tile, move)


class _TiledOutlook:
    """Each of `parts` counts only its core's error, so errors and gains add up over the tiles."""

    def __init__(self, parts: Sequence[Outlook], layout: _Layout) -> None:
        self._parts, self._layout = parts, layout
        self._errors = np.array([part.error for part in parts])
        self._gains = np.zeros(len(layout.seats))
        self._counted: list[Floats | float] = [0.0] * len(parts)
        self._stale = set(range(len(parts)))

    @property
    def error(self) -> float:
        return float(self._errors.sum())

    def gains(self, nodes: Some = ALL) -> Floats:
        for tile in sorted(self._stale):
            gains = self._parts[tile].gains()
            self._gains[self._layout.nodes[tile]] += gains - self._counted[tile]
            self._counted[tile] = gains
        self._stale.clear()
        return np.maximum(self._gains[nodes], 0)

    def take(self, node: int) -> Some:
        changed = [NO_NODES]
        for tile, place in self._layout.seats[node]:
            self._parts[tile].take(place)
            self._errors[tile] = self._parts[tile].error
            self._stale.add(tile)
            changed.append(self._layout.nodes[tile])
        return np.concatenate(changed)

    def later(self) -> "_TiledOutlook":
        return _TiledOutlook([part.later() for part in self._parts], self._layout)
