"""Carrying the engine's state over a restart, a reload, a new model or a change of nodes.

A snapshot is a tree of dicts with arrays for leaves. Whatever belongs to a node finds it again by
its id, and a node that the snapshot lacks keeps its fresh values.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
import orjson
from numpy.typing import NDArray

from gfs_stream.base.arrays import Indices

Snapshot: TypeAlias = dict[str, Any]
Keys: TypeAlias = dict[str, str]


class Move(NamedTuple):
    """The nodes that two lists share: their positions in the new one, and in the old."""

    new: Indices
    old: Indices

    @staticmethod
    def between(old_ids: Sequence[str], new_ids: Sequence[str]) -> "Move":
        """Match the nodes by their ids."""
        places = positions_in(old_ids, new_ids)
        shared = np.flatnonzero(places >= 0)
        return Move(shared, places[shared])

    @staticmethod
    def none(node_count: int) -> "Move":
        """Every node stays where it is."""
        return Move(np.arange(node_count), np.arange(node_count))


class Stateful:
    """Declares the attributes that last, each under its key in the stored format.

    The last axis of each of `per_node` runs over the nodes, `shared` are numbers or whole arrays,
    and `parts` are `Stateful` themselves. An attribute may be renamed, but a key may not.
    """

    per_node: ClassVar[Keys] = {}
    shared: ClassVar[Keys] = {}
    parts: ClassVar[Keys] = {}

    def snapshot(self) -> Snapshot:
        """A copy of all that lasts."""
        leaves = self.per_node | self.shared
        stored: Snapshot = {key: np.array(getattr(self, name)) for key, name in leaves.items()}
        for key, name in self.parts.items():
            if (part := getattr(self, name)) is not None:
                stored[key] = part.snapshot()
        return stored

    def restore(self, stored: Snapshot, move: Move) -> None:
        """Take up a snapshot. A missing key raises KeyError, and a value of None starts afresh."""
        for key, name in self.per_node.items():
            own = getattr(self, name)
            if (value := stored[key]) is not None and own.shape[:-1] == value.shape[:-1]:
                own[..., move.new] = value[..., move.old]
        for key, name in self.shared.items():
            value = stored[key]
            if value is not None:
                setattr(self, name, value.copy() if value.ndim else value.item())
        for key, name in self.parts.items():
            # A run with other options may have had no such part.
            if stored.get(key) and (part := getattr(self, name)) is not None:
                part.restore(stored[key], move)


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
    """The ids that `packed` was given."""
    return tuple(orjson.loads(array.tobytes()))
