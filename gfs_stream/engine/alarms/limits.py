"""The limits that a user sets, as given and as arrays over the nodes."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from gfs_stream.base.arrays import Floats
from gfs_stream.base.errors import InputError
from gfs_stream.base.limits import LARGEST_READING

Side: TypeAlias = Literal["below", "above"]


class Limit(NamedTuple):
    """One side of an `Alarm`. A value equal to the `level` is above it."""

    kind: Side
    level: float
    nodes: frozenset[str] | None
    delay: float
    hysteresis: float | None

    @property
    def way_back(self) -> float:
        """From the level to where its alarm ends."""
        return (self.hysteresis or 0) * (1 if self.kind == "below" else -1)

    def covers(self, node: str) -> bool:
        return self.nodes is None or node in self.nodes


@dataclass(frozen=True, kw_only=True)
class Alarm:
    """One `[[alarms]]` table. By default it holds for every node and quantity.

    It is raised once a value has been beyond a limit for `delay` seconds, and ends once the value
    is back by the `hysteresis`.
    """

    below: float | None = None
    above: float | None = None
    nodes: Sequence[str] | None = None
    quantity: str | None = None
    delay: float = 0.0
    hysteresis: float | None = None

    def __post_init__(self) -> None:
        for name in "below", "above", "delay", "hysteresis":
            value = getattr(self, name)
            is_number = isinstance(value, Real) and abs(float(value)) < LARGEST_READING
            if value is not None and (isinstance(value, bool) or not is_number):
                raise InputError(f"an alarm's {name} must be a number, not {value!r}")
        if min(self.delay, self.hysteresis or 0) < 0:
            raise InputError("an alarm's delay and hysteresis cannot be negative")
        if self.below is None and self.above is None:
            raise InputError("an alarm needs a limit: give below, above or both")
        if self.below is not None and self.above is not None and self.below >= self.above:
            raise InputError(
                f"every value is below {self.below:g} or above {self.above:g}, so this alarm "
                "would never end: below is the lower limit"
            )
        if self.nodes is not None and (isinstance(self.nodes, str) or not self.nodes):
            raise InputError("an alarm's nodes are a list of ids; leave it out for all nodes")

    def limits(self, usual_hysteresis: float | None) -> list[Limit]:
        nodes = None if self.nodes is None else frozenset(self.nodes)
        hysteresis = usual_hysteresis if self.hysteresis is None else self.hysteresis
        levels: dict[Side, float | None] = {"below": self.below, "above": self.above}
        return [
            Limit(kind, float(level), nodes, self.delay, hysteresis)
            for kind, level in levels.items()
            if level is not None
        ]


def levels_at(limits: Sequence[Limit], ids: Sequence[str]) -> Floats:
    """A row for each limit and a column for each node, NaN where it does not hold."""
    levels = np.empty((len(limits), len(ids)))
    for row, limit in zip(levels, limits, strict=True):
        row[:] = limit.level
        if limit.nodes is not None:
            row[[node not in limit.nodes for node in ids]] = np.nan
    return levels


def edges_at(limits: Sequence[Limit], ids: Sequence[str]) -> Floats:
    """`device_limits` for all nodes: two rows for each limit, NaN where it does not hold."""
    levels = levels_at(limits, ids)
    ways_back = np.array([limit.way_back for limit in limits])[:, None]
    return np.concatenate([levels, np.round(levels + ways_back, 12)])


def device_limits(limits: Sequence[Limit], node: str) -> list[float]:
    """The values at which a node's alarms begin and end, in order. Its device is told these."""
    edges = edges_at(limits, [node])
    return sorted(set(edges[~np.isnan(edges)].tolist()))
