"""What the controller asks of a way to select."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.scheduling.greedy import ObjectiveTerm
from gfs_stream.engine.snapshot import Stateful
from gfs_stream.model.field_model import FieldModel


class Demand(Protocol):
    """What a schedule needs to know of one quantity."""

    name: str
    model: FieldModel | None

    @property
    def remembers(self) -> bool:
        """Whether a tick with no readings has a field."""

    @property
    def measured(self) -> Mask:
        """The nodes that have this quantity."""

    @property
    def newcomers(self) -> Mask:
        """The nodes that must report for now, since too little is known of them."""

    @property
    def overdue(self) -> Mask:
        """The devices that keep their own time, and should have sent this quantity by now."""

    @property
    def experience(self) -> float:
        """The ticks that the model was learned from; infinity if it is not being learned."""

    @property
    def safe_ticks(self) -> Floats | None:
        """For how many more ticks each node may rest before a limit is within its reach."""

    def objective(self) -> ObjectiveTerm:
        """This quantity's part in choosing who reports."""

    def rechecks(self, unheard: Indices) -> Indices:
        """The nodes to ask now, whatever they gain."""

    def plan_threshold(self, elapsed: int) -> float | None:
        """The threshold for devices that report on change, if there is an error to keep to."""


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
