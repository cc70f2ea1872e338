"""A network as a file gives it, before any repair."""

from collections.abc import Callable
from dataclasses import dataclass

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.base.types import Positions
from gfs_stream.tables.source import Source


@dataclass(frozen=True, eq=False)
class Edges:
    """Edges between places in a list of ids. `where(edge)` names one's origin for a message.

    `called_weights` means that the file itself says that the values are weights.
    """

    sources: Indices
    targets: Indices
    values: Floats | None
    where: Callable[[int], str]
    are_distances: bool = False
    directed: bool = False
    called_weights: bool = True


@dataclass(frozen=True, eq=False)
class Draft:
    """`numbered` means that the file has no ids, so the nodes were given their row numbers."""

    source: Source
    ids: list[str]
    positions: Positions | None = None
    edges: Edges | None = None
    numbered: bool = False
    costs: Floats | None = None
