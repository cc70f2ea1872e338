"""A median of regressions: what the other nodes say that a node should read, whatever its past.

Each of a node's best correlated peers gives an opinion, by a straight line. Their median stands
while fewer than half of them fail. A node that no model knows has the whole field's median.
"""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.snapshot import Keys, Move, Snapshot, Stateful, positions_in
from gfs_stream.model.dynamics import Tiling
from gfs_stream.model.field_model import FieldModel, unwarped

PEERS = 7  # more outvote more faults, but are less alike
FEWEST = 4  # nodes; among fewer, nobody can be outvoted
_BLOCK = 256  # rows of the correlation matrix at a time


class Peers(Stateful):
    """All is in the readings' unit, so a node can keep its lines when the model is replaced."""

    per_node: ClassVar[Keys] = {
        "means": "means",
        "peers": "_peers",
        "slopes": "_slopes",
        "centres": "_centres",
    }

    def __init__(self, node_count: int) -> None:
        self.means = np.zeros(node_count)
        self._peers = np.full((PEERS, node_count), -1)
        self._slopes, self._centres = np.zeros((2, PEERS, node_count))

    @property
    def known(self) -> Mask:
        """The nodes that have lines to peers."""
        known: Mask = self._peers[0] >= 0
        return known

    def learn(self, model: FieldModel, ids: tuple[str, ...], wanted: Mask, trust: float) -> Floats:
        """Draw the `wanted` nodes' lines. Returns the variance that they leave, or else NaN.

        As far as the model is not to be trusted, a node is taken to move as its peers do.
        """
        left = np.full(len(ids), np.nan)
        columns = positions_in(model.ids, ids)
        nodes = np.flatnonzero(columns >= 0)
        if model.mean is None or len(nodes) < 2:
            return left
        factor = model.factor[columns[nodes]]
        means = model.mean[columns[nodes]]
        variances = np.vecdot(factor, factor) + model.mu
        factor = factor / np.sqrt(variances)[:, None]
        means, variances = unwarped(model.warp, means, variances)
        spreads = np.sqrt(variances)
        for block, near in _neighbourhoods(model, columns[nodes], wanted[nodes]):
            count = min(PEERS, len(near) - 1)
            correlations = factor[block] @ factor[near].T
            remoteness = np.where(block[:, None] == near, np.inf, -np.abs(correlations))
            best = np.argpartition(remoteness, count - 1)[:, :count]
            links = np.take_along_axis(correlations, best, 1).T
            best = near[best]
            own = nodes[block]
            self._peers[:, own] = -1
            self._peers[:count, own] = nodes[best.T]
            self._centres[:count, own] = means[best.T]
            self._slopes[:count, own] = 1 + trust * (links * spreads[block] / spreads[best.T] - 1)
            self.means[own] = means[block]
            left[own] = variances[block] * (1 - np.max(links**2, axis=0))
        return left

    def consensus(self, nodes: Indices, fields: Floats, rows: Indices) -> tuple[Floats, Floats]:
        """The median opinion, and the median distance from it, in each node's row of `fields`.

        A field is NaN where it is not to be trusted.
        """
        peers = self._peers[:, nodes]
        opinions = self._slopes[:, nodes] * (fields[rows, peers] - self._centres[:, nodes])
        opinions[peers < 0] = np.nan
        middle = medians(opinions)
        discord = medians(np.abs(opinions - middle))
        if (alone := peers[0] < 0).any():
            middle[alone] = medians(fields.T)[rows[alone]]
        return self.means[nodes] + middle, discord

    def shift(self, nodes: Indices, offsets: Floats) -> None:
        """These nodes have moved for good, both as subjects and as the peers of others."""
        for node, offset in zip(nodes.tolist(), offsets.tolist(), strict=True):
            self.means[node] += offset
            self._centres[self._peers == node] += offset

    def restore(self, stored: Snapshot, move: Move) -> None:
        """A node that has lost a peer keeps its fresh lines."""
        places = np.full(len(stored["means"]) + 1, -1)
        places[move.old] = move.new
        peers = places[stored["peers"]]
        whole = ((peers >= 0) == (stored["peers"] >= 0)).all(axis=0)[move.old]
        super().restore(stored | {"peers": peers}, Move(move.new[whole], move.old[whole]))


def _neighbourhoods(
    model: FieldModel, columns: Indices, wanted: Mask
) -> Iterator[tuple[Indices, Indices]]:
    """Blocks of the `wanted` positions in `columns`, each with those that may be its peers."""
    if isinstance(tiling := model.dynamics, Tiling):
        owners = np.where(wanted, tiling.owners[columns], -1)
        for number, tile in enumerate(tiling.tiles):
            if len(near := np.flatnonzero(np.isin(columns, tile.nodes))) > 1:
                yield np.flatnonzero(owners == number), near
    else:
        rows = np.flatnonzero(wanted)
        for start in range(0, len(rows), _BLOCK):
            yield rows[start : start + _BLOCK], np.arange(len(columns))


def medians(table: Floats) -> Floats:
    """Of each column's numbers, or 0 if it has none. `np.nanmedian` takes ten times as long."""
    ordered = np.sort(table, axis=0)
    columns = np.arange(table.shape[1])
    counts = len(table) - np.isnan(table).sum(axis=0)
    middle = ordered[(counts - 1) // 2, columns] + ordered[counts // 2, columns]
    return np.where(counts > 0, middle / 2, 0.0)
