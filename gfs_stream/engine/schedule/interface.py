"""What the controller asks of a way to select."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from gfs_stream.base.arrays import Indices, Mask
from gfs_stream.engine.snapshot import Stateful


class Choice(NamedTuple):
    """See `Selection`. `awaited` are the nodes that the tick's field waits for."""

    nodes: Indices
    awaited: Indices
    replaced: int
    improved: int
    objective: float
    waits: Indices | None = None
    periods: Indices | None = None


class Schedule(Stateful, ABC):
    """choose → settle → choose … `problems` says, by subject, what cannot be done as asked."""

    drift = 0.0

    @property
    def problems(self) -> dict[str, str]:
        return {}

    @property
    @abstractmethod
    def determined(self) -> bool:
        """Whether the selected nodes still pin the field down."""

    @abstractmethod
    def resume(self, nodes: Indices) -> None:
        """Carry on from an earlier run's selection."""

    @abstractmethod
    def choose(self, eligible: Mask, elapsed: int) -> Choice:
        """The nodes of a tick that comes `elapsed` ticks after the last."""

    def settle(self, used: Indices, heard: Indices) -> None:
        """The tick is over. These nodes reported, and the readings of the `used` ones counted."""
