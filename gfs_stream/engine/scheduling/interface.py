"""What the controller asks of a way to select."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from gfs_stream.base.arrays import Indices, Mask
from gfs_stream.engine.snapshot import Stateful


class Commands(NamedTuple):
    """See `Selection`. `awaited` are the nodes that the tick's field waits for."""

    nodes: Indices
    awaited: Indices
    replaced: int
    improved: int
    objective: float
    waits: Indices | None = None
    periods: Indices | None = None
    thresholds: dict[str, float] | None = None
    heartbeat: int | None = None


class Schedule(Stateful, ABC):
    """plan → settle → plan …"""

    drift = 0.0

    @property
    def problems(self) -> dict[str, str]:
        """A sentence, by subject, for whatever cannot be done as it was asked."""
        return {}

    @property
    @abstractmethod
    def determined(self) -> bool:
        """Whether the selected nodes still pin the field down."""

    @abstractmethod
    def resume(self, nodes: Indices) -> None:
        """Carry on from an earlier run's selection."""

    @abstractmethod
    def plan(self, eligible: Mask, elapsed: int) -> Commands:
        """The nodes of a tick that comes `elapsed` ticks after the last."""

    def call_back(self, nodes: Indices) -> None:
        """These nodes' readings were a surprise, so they should report again in the next tick."""

    def settle(self, used: Indices, heard: Indices) -> None:
        """The tick is over. These nodes reported, and the readings of the `used` ones counted."""
