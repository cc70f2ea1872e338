"""One thing that the nodes measure: its readings, its estimator and, in turns, its upkeep."""

from typing import NamedTuple

import numpy as np

from gfs_stream.base.arrays import NO_NODES, Floats, Indices, Mask
from gfs_stream.engine.estimation.combined import Combined
from gfs_stream.engine.estimation.interface import Estimate, Estimator, Outlook, estimate_of
from gfs_stream.engine.intake import Intake
from gfs_stream.engine.learning.learner import WARM_UP, Adoption, Learner
from gfs_stream.engine.policy import Policy
from gfs_stream.engine.roster import Roster
from gfs_stream.engine.snapshot import Move, Stateful
from gfs_stream.engine.status import Progress
from gfs_stream.engine.suspects.watch import Watch
from gfs_stream.engine.target import Target
from gfs_stream.model.field_model import FieldModel

_FIRST_READINGS = 8  # without learning, these tell how fast a node that no model knows moves
_ASKED_EVERY = 8  # ticks between a suspect's readings, unless the budget gives others fewer


class Outcome(NamedTuple):
    """`samples` counts the readings used. `foretold` is each node's value without its own."""

    estimate: Estimate
    samples: int
    foretold: Floats


class Series(Stateful):
    """A quantity whose model has exactly the network's nodes, and that needs no upkeep."""

    def __init__(
        self, name: str, model: FieldModel | None, estimator: Estimator, count: int
    ) -> None:
        self.name, self.model, self._estimator = name, model, estimator
        self.intake = Intake(count)
        self.wild = NO_NODES

    @property
    def progress(self) -> Progress:
        return Progress()

    @property
    def problems(self) -> dict[str, str]:
        return {}

    @property
    def suspect(self) -> Indices:
        return NO_NODES

    def advance(self, ticks: float) -> None:
        self.intake.clear()
        self.wild = NO_NODES

    def prepare(self, nodes: Indices) -> None:
        self._estimator.prepare(nodes)

    def awaits(self, nodes: Indices) -> Mask:
        missing: Mask = np.isnan(self.intake.values[nodes])
        return missing

    def unsound(self, nodes: Indices) -> Mask:
        """Which of `nodes` gave no reading in this tick, or a wild one."""
        missing: Mask = np.isnan(self.intake.values[nodes])
        return missing | np.isin(nodes, self.wild) if len(self.wild) else missing

    def estimate(self, nodes: Indices) -> Outcome | None:
        """The field from the readings of `nodes`."""
        estimate = (
            self._estimator.estimate(nodes, self.intake.values[nodes]) if len(nodes) else None
        )
        if estimate is None:
            return None
        self.wild = estimate.wild
        return Outcome(estimate, len(nodes) - len(estimate.wild), estimate.values)

    def settle(self, nodes: Indices) -> None:
        """The tick is over. `nodes` are all whose readings may be used, late ones too."""


class Quantity(Series):
    """It remembers, keeps to a target and learns. With `everywhere`, every node measures it.

    `thresholds` is NaN but for nodes that report whenever they have moved so far. Suspects are
    left out of the field and of learning, unless the policy is to reject no reading.
    """

    parts = ("_combined", "_target", "learner", "_watch")

    def __init__(
        self,
        name: str,
        model: FieldModel | None,
        ids: tuple[str, ...],
        policy: Policy,
        roster: Roster,
        learner: Learner | None,
        everywhere: bool,
    ) -> None:
        self._ids, self._policy, self._everywhere = ids, policy, everywhere
        self._combined = Combined(model, ids, policy, everywhere)
        super().__init__(name, model, self._combined, len(ids))
        self._target, self.learner = Target(policy.target_of(name), len(ids)), learner
        self._roster, self.thresholds = roster, np.full(len(ids), np.nan)
        self._used = np.zeros(len(ids), bool)
        self._watch, self._field = Watch(ids, model), np.full(len(ids), np.nan)

    @property
    def remembers(self) -> bool:
        return self._combined.remembers and self._policy.memory

    @property
    def measured(self) -> Mask:
        return self._combined.measured

    @property
    def strangers(self) -> Mask:
        """The nodes that must report for now, since too little is known of them."""
        combined = self._combined
        if self.learner is None:
            return self._trusted & ~combined.modelled & (combined.held.counts < _FIRST_READINGS)
        learned = combined.modelled & (self.model is not None and self.model.mean is not None)
        return self._trusted & ~learned & (combined.held.counts < WARM_UP)

    @property
    def rechecks(self) -> Indices:
        """The nodes that would settle a doubt, and the suspects whose turn it is."""
        count, rechecks = len(self._ids), self._combined.rechecks
        every = max(_ASKED_EVERY, 2 * count // (self._policy.budget or count or 1))
        return np.append(rechecks[~self._combined.ignored[rechecks]], self._watch.due(every))

    @property
    def suspect(self) -> Indices:
        return np.flatnonzero(self._watch.named)

    @property
    def goal(self) -> float | None:
        goal = self._target.goal
        return goal if goal is None or self.learner is None else goal * self.learner.trust

    @property
    def progress(self) -> Progress:
        target, learner, strangers = self._target, self.learner, int(self.strangers.sum())
        aim, suspects = (target.target, target.error, target.holds), self._watch.suspicions
        if learner is None:
            return Progress(*aim, "fixed", strangers, suspects=suspects)
        phase = "warming" if self.model is None or self.model.mean is None else "learning"
        return Progress(*aim, phase, strangers, learner.refits, learner.adopted, suspects)

    @property
    def problems(self) -> dict[str, str]:
        found, of = {}, f" of {self.name}" * bool(self.name)
        if not self._target.holds:
            found[f"target{of}"] = (
                f"The target error{of}, {self._target.target:g}, is not being held"
            )
        if self.learner is not None and self.learner.failure is not None:
            found[f"refit{of}"] = f"The last refit{of} failed: {self.learner.failure}"
        return found

    def outlook(self) -> Outlook:
        return self._combined.outlook(self._trusted)

    def advance(self, ticks: float) -> None:
        super().advance(ticks)
        self._used[:] = False
        if self.learner is not None:
            self.learner.log.skip(int(min(ticks, 1e9)) - 1)
            if (better := self.learner.next_tick(self.model)) is not None:
                self._adopt(better)
        self._combined.advance(ticks)
        self._watch.advance(ticks)
        self._combined.ignored = self._watch.named & self._policy.reject_wild

    def awaits(self, nodes: Indices) -> Mask:
        return super().awaits(nodes) & self.measured[nodes]

    def estimate(self, nodes: Indices) -> Outcome | None:
        if (estimate := self._take(nodes)) is None:
            # With memory every tick has a field, so that nobody waits for one in vain.
            nothing = np.full(len(self._ids), np.nan)
            blank = Outcome(Estimate(nothing, nothing, None, NO_NODES), 0, nothing)
            return blank if self.remembers else None
        if (error := self._combined.error(estimate)) is not None:
            std = np.where(self._trusted, estimate.std, np.nan)
            self._target.observe(error, std, self._present)
        foretold, checks = estimate.values.copy(), self._combined.checks()
        foretold[nodes] = np.nan
        foretold[checks.nodes] = self.intake.values[checks.nodes] - checks.misses
        samples = int(np.count_nonzero(~self._combined.ignored[nodes])) - len(estimate.wild)
        return Outcome(self._with_stand_ins(estimate), samples, foretold)

    def settle(self, nodes: Indices) -> None:
        if len(late := nodes[~self._used[nodes]]):
            self._take(late)
        if self.learner is not None:
            sound = np.setdiff1d(nodes[~self._combined.ignored[nodes]], self.wild)
            self.learner.log.append(sound, self.intake.values[sound])
        changed = self._watch.update(nodes, self.intake.values[nodes], self._field, self.wild)
        if len(abandoned := self._watch.abandoned(self._present)):
            self._combined.forget(abandoned)
        if len(changed) and self._policy.reject_wild:
            # A node that is cleared starts afresh too, or its next reading would be a surprise.
            self._combined.forget(changed)
            named = changed[self._watch.named[changed]]
            self.wild = np.setdiff1d(self.wild, named)  # or it might be rested as silent
            if self.learner is not None:
                for node in named.tolist():
                    self.learner.log.retract(node, self._watch.failing_for(node))

    @property
    def _present(self) -> Mask:
        return self._roster.online & ~self._roster.overdue

    @property
    def _trusted(self) -> Mask:
        return self.measured & ~self._combined.ignored

    def _with_stand_ins(self, estimate: Estimate) -> Estimate:
        if not (self.remembers and (ignored := self._combined.ignored).any()):
            return estimate
        values, variances = estimate.values.copy(), estimate.std**2
        modelled = self._combined.modelled
        values[ignored], variances[ignored] = self._watch.stand_ins(values, variances, modelled)
        return estimate_of(values, variances, estimate.wild)

    def _take(self, nodes: Indices) -> Estimate | None:
        self._used[nodes] = True
        if self._roster.on_change.any():
            self._combined.thresholds = np.where(self._present, self.thresholds, np.nan)
        if not self._ids:
            return None
        nodes, scale = nodes[~self._combined.ignored[nodes]], self._combined.scale
        estimate = self._combined.estimate(nodes, self.intake.values[nodes])
        if estimate is not None:
            self._field = estimate.values
            self._target.check(np.setdiff1d(nodes, estimate.wild), self._combined.checks(), scale)
            self.wild = np.append(self.wild, estimate.wild)
        return estimate

    def _adopt(self, adoption: Adoption) -> None:
        """The new filter has its volatility from its trial, and the field from the old one."""
        model, belief, age = adoption
        earlier, everyone = self._combined, np.arange(len(self._ids))
        self.model = model
        self._estimator = self._combined = Combined(
            model, self._ids, self._policy, self._everywhere
        )
        self._combined.restore({"inner": belief}, Move(everyone, everyone))
        self._combined.advance(age)
        self._combined.restore(earlier.snapshot(), Move(everyone, everyone))
        self._watch.adopt(model, max(len(self.learner.log), 1) if self.learner else np.inf)
