"""Carrying the engine's state over a restart, a reload, a new model or a change of nodes.

A snapshot is a tree of dicts with arrays for leaves. Whatever belongs to a node finds it again by
its id, and what a snapshot lacks keeps its fresh value.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
import orjson
from numpy.typing import NDArray

from gfs_stream.base.arrays import Indices

Snapshot: TypeAlias = dict[str, Any]


class Move(NamedTuple):
    """The nodes that two lists share: their positions in the new one, and in the old."""

    new: Indices
    old: Indices

    @staticmethod
    def between(old_ids: Sequence[str], new_ids: Sequence[str]) -> "Move":
        places = positions_in(old_ids, new_ids)
        shared = np.flatnonzero(places >= 0)
        return Move(shared, places[shared])


class Stateful:
    """Names the attributes that last. Those names, less a leading underscore, are a stored format.

    The last axis of each of `per_node` runs over the nodes, `shared` are numbers or whole arrays,
    and `parts` are `Stateful` themselves.
    """

    per_node: ClassVar[tuple[str, ...]] = ()
    shared: ClassVar[tuple[str, ...]] = ()
    parts: ClassVar[tuple[str, ...]] = ()

    def snapshot(self) -> Snapshot:
        names = self.per_node + self.shared
        stored: Snapshot = {name.lstrip("_"): np.array(getattr(self, name)) for name in names}
        for name in self.parts:
            if (part := getattr(self, name)) is not None:
                stored[name.lstrip("_")] = part.snapshot()
        return stored

    def restore(self, stored: Snapshot, move: Move) -> None:
        for name in self.per_node + self.shared + self.parts:
            value, own = stored.get(name.lstrip("_")), getattr(self, name)
            if value is None or own is None:
                continue
            if name in self.parts:
                own.restore(value, move)
            elif name in self.shared:
                setattr(self, name, value.copy() if value.ndim else value.item())
            elif own.shape[:-1] == value.shape[:-1]:
                own[..., move.new] = value[..., move.old]


def positions_in(ids: Sequence[str], wanted: Sequence[str]) -> Indices:
    """Where each of `wanted` is in `ids`, or −1."""
    if ids == wanted:
        return np.arange(len(ids))
    place_of = {name: place for place, name in enumerate(ids)}
    return np.array([place_of.get(name, -1) for name in wanted], np.intp)


def packed(ids: Sequence[str]) -> NDArray[np.uint8]:
    """NumPy's own strings drop trailing NULs, and pad every id to the longest."""
    return np.frombuffer(orjson.dumps(ids), np.uint8)


def unpacked(array: NDArray[np.uint8]) -> tuple[str, ...]:
    return tuple(orjson.loads(array.tobytes()))
