"""One thing that the nodes measure: this tick's readings of it, and how they become a field."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from gfs_stream.base.arrays import NO_NODES, Floats, Indices, Mask
from gfs_stream.engine.estimation.interface import Estimate
from gfs_stream.engine.estimation.reconstruction import Reconstructor
from gfs_stream.engine.nodes.roster import Roster
from gfs_stream.engine.nodes.states import Cause, Evidence, NodeStates, no_causes
from gfs_stream.engine.snapshot import Keys, Stateful
from gfs_stream.engine.status import Progress
from gfs_stream.model.field_model import FieldModel


class TickResult(NamedTuple):
    """`samples` counts the readings used. `predicted` is each node's value without its own."""

    estimate: Estimate
    samples: int
    predicted: Floats
    suspect: Indices = NO_NODES
    bounds: Floats | None = None


class Quantity(Stateful, ABC):
    """A tick is advance → add … → estimate → add … → settle.

    `readings` are the tick's, NaN where there is none, and `wild` the nodes whose were left out.
    """

    parts: ClassVar[Keys] = {"states": "states"}

    def __init__(self, name: str, model: FieldModel | None, roster: Roster) -> None:
        node_count = len(roster.live)
        self.name = name
        self.model = model
        self._roster = roster
        self.states = NodeStates(node_count)
        self.readings = np.full(node_count, np.nan)
        self.wild = NO_NODES
        self._batches: list[Indices] = []
        self._audit_squares = 0.0
        self._audited = 0

    @property
    def heard(self) -> Indices:
        """The nodes that have reported in this tick, in the order in which they came."""
        if len(self._batches) > 1:
            self._batches = [np.concatenate(self._batches)]
        return self._batches[0] if self._batches else NO_NODES

    @property
    def audit_mse(self) -> float | None:
        """The field's mean squared error at the readings that were scored against it."""
        return self._audit_squares / self._audited if self._audited else None

    @property
    def progress(self) -> Progress:
        """How this quantity is doing."""
        return Progress()

    @property
    def problems(self) -> dict[str, str]:
        """A sentence, by subject, for whatever cannot be done as it was asked."""
        return {}

    def advance(self, ticks: float) -> None:
        """Begin a tick that comes so many after the last; infinity if nobody knows."""
        self.readings[self.heard] = np.nan
        self._batches = []
        self.wild = NO_NODES
        self.states.advance(ticks)

    def add(self, nodes: Indices, readings: Floats) -> Mask:
        """Take readings, and say which nodes are new in this tick. A repeat replaces the first."""
        new: Mask = np.isnan(self.readings[nodes])
        self.readings[nodes] = readings
        self.states.hear(nodes)
        if new.any():
            self._batches.append(nodes[new])
        return new

    def score(self, nodes: Indices, field: Floats, *, afresh: bool = False) -> None:
        """Add the readings of `nodes` to the audit of `field`."""
        if afresh:
            self._audit_squares = 0.0
            self._audited = 0
        if len(nodes):
            errors = self.readings[nodes] - field[nodes]
            errors = errors[~np.isnan(errors)]
            self._audit_squares += float(errors @ errors)
            self._audited += len(errors)

    def awaits(self, nodes: Indices) -> Mask:
        """Which of `nodes` have yet to give this quantity."""
        missing: Mask = np.isnan(self.readings[nodes])
        return missing

    def unsound(self, nodes: Indices) -> Mask:
        """Which of `nodes` gave no reading in this tick, or a wild one."""
        missing: Mask = np.isnan(self.readings[nodes])
        return missing | np.isin(nodes, self.wild) if len(self.wild) else missing

    def judge(self, nodes: Indices, readings: Floats) -> tuple[Mask, Mask]:
        """Which of these readings would be believed now, and which held back. Changes nothing."""
        return np.ones(len(nodes), bool), np.zeros(len(nodes), bool)

    @property
    def usual_range(self) -> float:
        """How far apart a typical node's recent readings lie, or 0 if that is not known."""
        return 0.0

    def prepare(self, nodes: Indices) -> None:
        """Do now the work that does not depend on the readings of `nodes`."""

    @abstractmethod
    def estimate(self, nodes: Indices) -> TickResult | None:
        """The field from the readings of `nodes`, or None if there is none."""

    def settle(self, nodes: Indices) -> None:
        """The tick is over. `nodes` are all whose readings may be used, late ones too."""


class ReconstructedQuantity(Quantity):
    """The paper's case: each field is reconstructed from its own tick, and nothing is kept."""

    def __init__(
        self, name: str, model: FieldModel, roster: Roster, reconstructor: Reconstructor
    ) -> None:
        super().__init__(name, model, roster)
        self._reconstructor = reconstructor

    def prepare(self, nodes: Indices) -> None:
        """The variances need no readings."""
        self._reconstructor.prepare(nodes)

    def estimate(self, nodes: Indices) -> TickResult | None:
        """A tick with no reading has no field."""
        if not len(nodes):
            self._review(nodes)
            return None
        estimate = self._reconstructor.estimate(nodes, self.readings[nodes])
        self.wild = estimate.wild
        self._review(nodes)
        return TickResult(estimate, len(nodes) - len(estimate.wild), estimate.values)

    def _review(self, nodes: Indices) -> None:
        nobody = self._roster.on_change
        refusals = no_causes(len(nobody))
        refusals[self.wild] = Cause.HELD_BACK
        believed = nodes[refusals[nodes] == 0]
        failures = no_causes(len(nobody))
        absences = self._roster.absences
        self.states.review(Evidence(believed, refusals, failures, absences, nobody, nobody))
