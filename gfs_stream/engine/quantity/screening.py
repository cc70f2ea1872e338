"""Which of a quantity's readings to believe, which sensors are failing, and which are overdue."""

from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.base.natures import Nature
from gfs_stream.engine.estimation.interface import Marginals
from gfs_stream.engine.nodes.habits import Habits
from gfs_stream.engine.nodes.roster import Roster
from gfs_stream.engine.nodes.states import Cause, Evidence, no_causes
from gfs_stream.engine.policy import Policy
from gfs_stream.engine.quality.gate import Gate
from gfs_stream.engine.quality.monitor import FaultMonitor
from gfs_stream.engine.snapshot import Keys, Stateful
from gfs_stream.model.field_model import FieldModel

_SURPRISE = 5.0  # standard deviations, beyond which a node is asked again; fewer cost readings
_WATCH_EVERY = 8  # ticks between a suspect's readings; fewer find and clear faults sooner


class Screening(Stateful):
    """A tick is advance → check → evidence. `taken` are its readings, once they are checked.

    Where the estimator has no memory there is no prediction, and the gate is open. Where fields
    have none, every suspect is replaced.
    """

    parts: ClassVar[Keys] = {"habits": "habits", "gate": "gate", "monitor": "monitor"}
    per_node: ClassVar[Keys] = {"surprised": "_surprised"}

    def __init__(
        self,
        name: str,
        model: FieldModel | None,
        ids: tuple[str, ...],
        policy: Policy,
        roster: Roster,
        nature: Nature,
    ) -> None:
        count = len(ids)
        self._policy = policy
        self._roster = roster
        self._is_hurried = policy.max_error_of(name) is not None or nature.kind != "field"
        self._wraps_round = nature.kind == "direction"
        longest_calm = policy.max_sleep or policy.ticks_a_day(model)
        self.habits = Habits(count, policy.silent_ticks, longest_calm)
        self.gate = Gate(count, nature)
        self.monitor = FaultMonitor(ids, model)
        self.overdue = np.zeros(count, bool)
        self.taken = np.full(count, np.nan)
        self.prior = Marginals.unknown(count)
        self._surprised = np.zeros(count, bool)
        self._is_gated = False
        self._replaces_all = True

    @property
    def isolated(self) -> Mask:
        """The suspects, whose readings inform no other node."""
        return self.monitor.named & self._policy.reject_wild

    @property
    def replaced(self) -> Mask:
        """The suspects that are estimated from the others."""
        isolated = self.isolated
        if self._replaces_all or not isolated.any():
            return isolated
        return isolated & (self.monitor.stuck | self.gate.failed)

    @property
    def lapsed(self) -> Mask:
        """The devices that report when they are told to, but no longer this quantity."""
        lapsed = self.habits.lapsed & self._roster.allowed
        return lapsed & ~self._roster.keeps_own_time if lapsed.any() else lapsed

    @property
    def expected(self) -> tuple[Floats, Floats]:
        """The lowest and the highest reading of each node that would be no surprise."""
        values, variances = self.prior
        is_exempt = self.gate.implausible | self._wraps_round
        reach = np.where(is_exempt, np.inf, _SURPRISE * np.sqrt(variances))
        return np.fmax(values - reach, -np.inf), np.fmin(values + reach, np.inf)

    def advance(self, ticks: float, prior: Marginals, predicts: bool, remembers: bool) -> None:
        """Begin a tick. The estimator `predicts` the `prior`, and its field `remembers`."""
        self.taken[:] = np.nan
        self.prior = prior
        self._is_gated = self._policy.reject_wild and predicts
        self._replaces_all = self._policy.replace_suspects or not remembers
        self.monitor.advance(ticks)

    def wait(self, listened: Floats, unlistened: Floats) -> None:
        """Take in the ticks just past in which each node could have been heard, and the others."""
        heartbeats = self._roster.heartbeats
        self.habits.advance(listened, unlistened, heartbeats)
        self.overdue = self.habits.overdue(heartbeats) & self._roster.keeps_own_time

    def judge(self, nodes: Indices, readings: Floats) -> tuple[Mask, Mask]:
        """Which readings would be believed, and which held back. Changes nothing.

        A failure code is neither, and nor is the reading of a sensor that stays replaced.
        """
        if not self._is_gated:
            return np.ones(len(nodes), bool), np.zeros(len(nodes), bool)
        verdict = self.gate.judge(nodes, readings, self.prior, self._at_once)
        is_unchanged = readings == self.monitor.readings[nodes]
        is_replaced = self.replaced[nodes] & (is_unchanged | self._replaces_all)
        return verdict.believed & ~is_replaced, verdict.held_back

    def check(self, nodes: Indices, readings: Floats) -> Mask:
        """Take in readings. Returns which to believe."""
        self.taken[nodes] = readings
        self.monitor.hear(nodes, readings)
        if not self._is_gated:
            return np.ones(len(nodes), bool)
        believed = self.gate.check(nodes, readings, self.prior, self._at_once)
        errors = (readings - self.prior.values[nodes]) ** 2
        self._surprised[nodes] = errors > _SURPRISE**2 * self.prior.variances[nodes]
        if not believed.all():
            self._surprised &= ~self.gate.implausible
        return believed

    def evidence(self, measured: Mask, bounded: Mask, wild: Indices) -> Evidence:
        """For the states of the `measured` nodes. The estimator left out the `wild` readings."""
        gate = self.gate
        roster = self._roster
        is_taken = ~np.isnan(self.taken)
        refusals = no_causes(len(is_taken))
        if len(wild) or not np.isnan(gate.doubted).all():
            refusals[is_taken & ~np.isnan(gate.doubted)] = Cause.HELD_BACK
            refusals[wild] = Cause.HELD_BACK
            refusals[is_taken & gate.coded] = Cause.CODE
        believed = (is_taken & (refusals == 0)).nonzero()[0]

        failures = no_causes(len(is_taken))
        if (failing := self.replaced | gate.failed).any():
            failures[failing] = Cause.SUSPECT
            failures[failing & self.monitor.stuck] = Cause.STUCK
            failures[failing & gate.coded] = Cause.CODE

        absences = roster.absences
        # A device may go on reporting its other quantities after this one's sensor has died.
        absences[(self.overdue | self.lapsed) & roster.announced] = Cause.OVERDUE.value
        absences[~measured] = Cause.NONE.value
        on_change = roster.on_change & measured
        return Evidence(believed, refusals, failures, absences, on_change, bounded & on_change)

    def rechecks(self, unheard: Indices) -> Indices:
        """The nodes that would settle a surprise, and the suspects whose turn it is."""
        count = len(unheard)
        every = max(_WATCH_EVERY, 2 * count // (self._policy.budget or count or 1))
        nodes = np.flatnonzero(self._surprised | (self.monitor.watched & (unheard % every == 0)))
        if len(nodes) and (self._surprised & (unheard == 1)).any():
            # The node that has rested longest tells whether the whole field has moved.
            nodes = np.append(nodes, np.argmax(unheard * self._roster.live))
        return nodes

    @property
    def _at_once(self) -> Mask:
        """The nodes whose outliers cannot wait for a second reading."""
        return self._roster.on_change | self._is_hurried
