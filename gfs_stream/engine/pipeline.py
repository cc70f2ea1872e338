"""A quantity that is followed through time. `Pipeline.estimate` is a tick, from top to bottom."""

import math
from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.base.natures import Nature
from gfs_stream.engine.calibration.budget import ErrorBudget
from gfs_stream.engine.calibration.calibrator import Calibrator
from gfs_stream.engine.calibration.silent_error import SilentError
from gfs_stream.engine.estimation.combined import CombinedEstimator
from gfs_stream.engine.estimation.interface import Innovations, Marginals, Observations, estimate_of
from gfs_stream.engine.learning.learner import WARM_UP, Adoption, Learner
from gfs_stream.engine.modes import Mode
from gfs_stream.engine.policy import Policy
from gfs_stream.engine.quality.gate import Gate, Verdict
from gfs_stream.engine.quality.monitor import FaultMonitor
from gfs_stream.engine.quantity import Quantity, TickResult
from gfs_stream.engine.roster import Roster
from gfs_stream.engine.scheduling.greedy import ObjectiveTerm
from gfs_stream.engine.scheduling.thresholds import Threshold
from gfs_stream.engine.silence import Silence
from gfs_stream.engine.snapshot import Keys, Move
from gfs_stream.engine.status import Progress
from gfs_stream.model.field_model import FieldModel

_FIRST_READINGS = 8  # that tell how fast a node moves, where nothing else will be learned of it
_WITNESS = 1
_SURPRISE = 5.0  # standard deviations, beyond which a node is asked again; fewer cost readings
_WATCH_EVERY = 8  # ticks between a suspect's readings; fewer find and clear faults sooner


class Pipeline(Quantity):
    """With `everywhere` every node measures this quantity, and otherwise those known to."""

    parts: ClassVar[Keys] = {
        "gate": "_gate",
        "silence": "silence",
        "estimator": "_estimator",
        "calibrator": "_calibrator",
        "silent_error": "_silent_error",
        "budget": "_budget",
        "threshold": "_threshold",
        "monitor": "_monitor",
        "learner": "learner",
    }
    per_node: ClassVar[Keys] = {"surprised": "_surprised"}
    shared: ClassVar[Keys] = {"lowest": "_lowest"}

    def __init__(
        self,
        name: str,
        model: FieldModel | None,
        ids: tuple[str, ...],
        policy: Policy,
        roster: Roster,
        learner: Learner | None,
        nature: Nature,
        everywhere: bool,
    ) -> None:
        count = len(ids)
        super().__init__(name, model, count)
        self._ids = ids
        self._policy = policy
        self._roster = roster
        self._nature = nature
        self._everywhere = everywhere
        self._max_error = policy.max_error_of(name)
        self._is_field = nature.kind == "field"
        target = policy.target_of(name)

        self._gate = Gate(count, nature)
        self.silence = Silence(count)
        period = nature.high if nature.kind == "direction" else None
        self._estimator = CombinedEstimator(model if self._is_field else None, ids, policy, period)
        self._calibrator = Calibrator(count)
        self._silent_error = SilentError(count)
        self._budget = ErrorBudget(target)
        spacing = policy.ticks_a_day(model) / policy.max_commands
        self._threshold = Threshold(target, self._max_error, spacing)
        self._monitor = FaultMonitor(ids, model)
        self.learner = learner if self._is_field else None

        self._notices: list[str] = []
        if not self._is_field:
            subject = f"The quantity {name!r}" if name else "This quantity"
            self._notices.append(
                f"{subject} is a {nature.kind}, so each node follows its own readings, and none "
                "is estimated from the others"
            )
        self._lowest = math.inf  # of all readings that were believed
        self._surprised = np.zeros(count, bool)
        self._taken = np.full(count, np.nan)  # this tick's, once through the gate
        self._field = np.full(count, np.nan)
        self._prior = Marginals(self._field, self._field)
        self._ages = np.zeros(count)
        # Squared error that hindsight has found beyond what was published, by kind of device.
        self._excess = self._silent_excess = 0.0

    def estimate(self, nodes: Indices) -> TickResult | None:
        """Gate, update, calibrate, constrain and account."""
        readings = self.readings[nodes]
        verdict = self._check(nodes, readings)
        believed = nodes[verdict.believed]
        bounds = self._hear(nodes, readings, verdict)
        innovations = self._estimator.update(
            Observations(believed, readings[verdict.believed], bounds)
        )
        self._learn_from(innovations, believed)
        if not (self.remembers or len(believed)):
            return None

        values, variances = self._estimator.posterior()
        counted = self._counted & self._roster.live & (self._estimator.hold.counts > 0)
        silent = None if bounds is None else ~np.isnan(bounds[0])
        self._replace_failed(values, variances)
        self._constrain(values, variances, bounds)
        variances = self._calibrator.calibrated(variances, self._ages, counted, silent)
        self._account(values, variances, counted, silent)
        self._cover_held_back(values, variances)

        self._field = values
        predicted = values.copy()
        predicted[nodes] = np.nan
        predicted[innovations.nodes] = self.readings[innovations.nodes] - innovations.residuals
        samples = int(np.count_nonzero(~self._isolated[believed])) - len(self._estimator.wild)
        estimate = estimate_of(values, variances, self.wild)
        return TickResult(estimate, samples, predicted, self._monitor.named.nonzero()[0], bounds)

    def settle(self, nodes: Indices) -> None:
        """Take in late readings, log the tick for learning, and look for failing sensors."""
        if len(late := nodes[self._taken[nodes] != self.readings[nodes]]):
            readings = self.readings[late]
            verdict = self._check(late, readings)
            self._hear(late, readings, verdict)
            believed = late[verdict.believed]
            self._learn_from(
                self._estimator.update(Observations(believed, readings[verdict.believed])), believed
            )
        believed = nodes[np.isnan(self._gate.doubted[nodes])]
        if self.learner is not None:
            sound = believed[~self._isolated[believed]]
            self.learner.log.append(sound, self.readings[sound])
        if self._is_field and len(self._ids):
            self._find_faults(believed)

    def advance(self, ticks: float) -> None:
        """Adopt a better model if there is one, and predict."""
        super().advance(ticks)
        self._taken[:] = np.nan
        if self.learner is not None:
            self.learner.log.skip(int(min(ticks, 1e9)) - 1)
            if (better := self.learner.next_tick(self.model)) is not None:
                self._adopt(better)
        self._estimator.isolate(self._isolated)
        self._estimator.predict(ticks)
        self._monitor.advance(ticks)
        self._prior = self._estimator.posterior()
        self._ages = self._estimator.hold.ages.copy()
        if self._roster.has_thresholds:
            self.silence.advance(ticks)

    def plan_threshold(self, elapsed: int) -> float | None:
        """The threshold for devices that report on change, if there is an error to keep to."""
        if self._budget.target is None and self._max_error is None:
            return None
        threshold = self._threshold.plan(self._budget.steady_goal, elapsed)
        self.silence.want(threshold, self._roster.in_mode(Mode.ON_CHANGE))
        return threshold

    def objective(self) -> ObjectiveTerm:
        """This quantity's part in choosing who reports."""
        goal = self._budget.goal
        counted = self._counted
        if goal is not None:
            counted = counted & self._roster.live & ~self._roster.on_change
        forecast = self._estimator.forecast(counted * self._calibrator.scales(self._ages))
        return ObjectiveTerm(forecast, int(np.count_nonzero(counted)), goal)

    @property
    def expected(self) -> Floats:
        """A low and a high row. A reading outside them makes its node be asked again at once."""
        values, variances = self._prior
        reach = np.where(self._gate.implausible, np.inf, _SURPRISE * np.sqrt(variances))
        if self._nature.kind == "direction":
            reach[:] = np.inf
        return np.array([np.fmax(values - reach, -np.inf), np.fmin(values + reach, np.inf)])

    def rechecks(self, unheard: Indices) -> Indices:
        """The nodes that would settle a surprise, and the suspects whose turn it is."""
        count = len(self._ids)
        every = max(_WATCH_EVERY, 2 * count // (self._policy.budget or count or 1))
        nodes = (self._surprised | (self._monitor.watched & (unheard % every == 0))).nonzero()[0]
        if len(nodes) and _WITNESS and self._surprised.any():
            # The node that has rested longest tells whether the whole field has moved.
            nodes = np.append(nodes, np.argmax(unheard * self._roster.live))
        return nodes

    def take_notices(self) -> list[str]:
        """The sentences for the log that have not been handed out yet."""
        notices = self._notices
        self._notices = []
        return notices

    def take_over(self, earlier: "Pipeline") -> None:
        """After `restore`: take on what no snapshot holds, which is notices and a running refit."""
        self._notices = earlier._notices
        if self.learner and earlier.learner and self.model is earlier.model:
            self.learner.pending = earlier.learner.pending

    @property
    def remembers(self) -> bool:
        """Whether a tick with no readings has a field."""
        return self._estimator.remembers and (self._policy.memory or self.model is None)

    @property
    def measured(self) -> Mask:
        """The nodes that have this quantity."""
        return self._estimator.modelled | (self._estimator.hold.counts > 0) | self._everywhere

    @property
    def newcomers(self) -> Mask:
        """The nodes that must report for now, since too little is known of them."""
        known = self._estimator.modelled
        readings = _FIRST_READINGS
        if self.learner is not None:
            known = known & (self.model is not None and self.model.mean is not None)
            readings = WARM_UP
        return self._counted & ~known & (self._estimator.hold.counts < readings)

    @property
    def progress(self) -> Progress:
        """The error shown here is the one that the schedule steers by."""
        learner = self.learner
        is_learned = self.model is not None and self.model.mean is not None
        has_threshold = (
            self._roster.in_mode(Mode.ON_CHANGE).any() and self._threshold.change < np.inf
        )
        return Progress(
            self._budget.target,
            self._budget.error,
            self._budget.holds,
            "fixed" if learner is None else "learning" if is_learned else "warming",
            int(np.count_nonzero(self.newcomers & ~self._roster.on_change)),
            learner.refits if learner else 0,
            learner.adopted if learner else 0,
            self._monitor.suspicions,
            self._threshold.change if has_threshold else None,
        )

    @property
    def problems(self) -> dict[str, str]:
        """A missed target, and a refit that failed."""
        found = {}
        of = f" of {self.name}" * bool(self.name)
        if self._budget.holds is False:
            found[f"target{of}"] = (
                f"The target error{of}, {self._budget.target:g}, is not being held"
            )
        if self.learner is not None and self.learner.failure is not None:
            found[f"refit{of}"] = f"The last refit{of} failed: {self.learner.failure}"
        return found

    def awaits(self, nodes: Indices) -> Mask:
        """Nobody waits for a node that lacks this quantity."""
        return super().awaits(nodes) & self.measured[nodes]

    @property
    def _isolated(self) -> Mask:
        return self._monitor.named & self._policy.reject_wild

    @property
    def _replaced(self) -> Mask:
        """The suspects that are estimated from the others."""
        isolated = self._isolated
        if self._policy.replace_suspects or not self.remembers or not isolated.any():
            return isolated
        return isolated & (self._monitor.stuck | self._gate.failed)

    @property
    def _counted(self) -> Mask:
        return self.measured & ~self._replaced

    def _check(self, nodes: Indices, readings: Floats) -> Verdict:
        self._taken[nodes] = self._monitor.readings[nodes] = readings
        if not (self._policy.reject_wild and self._estimator.remembers):
            return Verdict(np.ones(len(nodes), bool))
        at_once = self._roster.on_change | (not self._is_field)
        verdict = self._gate.check(nodes, readings, self._prior, at_once)
        misses = (readings - self._prior.values[nodes]) ** 2
        self._surprised[nodes] = misses > _SURPRISE**2 * self._prior.variances[nodes]
        if not verdict.believed.all():
            self._surprised &= ~self._gate.implausible
            self.wild = np.union1d(self.wild, nodes[~verdict.believed])
        return verdict

    def _hear(self, nodes: Indices, readings: Floats, verdict: Verdict) -> Floats | None:
        """End the silences of the nodes that reported. Returns the bounds of those that go on."""
        if not self._roster.has_thresholds:
            return None
        silence = self.silence
        readings = np.where(verdict.believed, readings, np.nan)
        moves = readings - silence.last[nodes]
        thresholds = silence.thresholds[nodes]
        if (ended := np.isfinite(moves + thresholds)).any():
            ages = np.maximum(silence.ages[nodes[ended]], 1)
            errors = self._silent_error.close(nodes[ended], moves[ended], ages, thresholds[ended])
            self._silent_excess += self._calibrator.update_on_change(nodes[ended], errors)
            if self.learner is not None:
                sound = ended & ~self._isolated[nodes] & self._roster.live[nodes]
                ends = silence.last[nodes] + np.clip(moves, -thresholds, thresholds)
                self.learner.log.bridge(
                    nodes[sound],
                    silence.last[nodes[sound]],
                    ends[sound],
                    silence.ages[nodes[sound]],
                )
        silence.hear(nodes, readings, self._roster.in_mode(Mode.ON_CHANGE))
        return silence.bounds(self._roster.live)

    def _learn_from(self, innovations: Innovations, believed: Indices) -> None:
        if len(wild := self._estimator.wild):
            self.wild = np.union1d(self.wild, wild)
        if len(believed):
            self._lowest = min(self._lowest, float(self.readings[believed].min()))
        if self._roster.has_thresholds:
            innovations = innovations.only(~self._roster.on_change[innovations.nodes])
        self._excess += self._calibrator.update(innovations, self._ages)
        self._calibrator.clear(believed)

    def _replace_failed(self, values: Floats, variances: Floats) -> None:
        if len(nodes := self._replaced.nonzero()[0]):
            stand_ins = self._estimator.implied()
            if self.remembers:
                values[nodes], variances[nodes] = self._monitor.stand_ins(nodes, stand_ins)
            else:
                values[nodes] = stand_ins.values[nodes]
                variances[nodes] = stand_ins.variances[nodes]

    def _constrain(self, values: Floats, variances: Floats, bounds: Floats | None) -> None:
        """Keep estimates to what is possible, and to what is promised."""
        hold = self._estimator.hold
        nature = self._nature
        if self.remembers and nature.kind != "direction":
            # What has never been negative is taken to be an amount, until it is.
            low = nature.low if nature.low is not None else 0 if self._lowest >= 0 else -np.inf
            np.maximum(values, np.fmin(hold.values, low), out=values)
            np.minimum(values, np.fmax(hold.values, nature.high), out=values)
        unknown = ~self.measured if self._is_field else hold.counts == 0
        if self._max_error is not None:
            promised = self._roster.on_change & ~np.isnan(self.silence.last)
            within = np.where(promised, self.silence.within(values, self._max_error), values)
            variances += (within - values) ** 2
            values[:] = within
            unknown = unknown | (
                self._roster.on_change & ~promised & (self._gate.doubted != self._gate.doubted)
            )
        values[unknown] = variances[unknown] = np.nan

    def _account(
        self, values: Floats, variances: Floats, counted: Mask, silent: Mask | None
    ) -> None:
        """Give the budget this tick's error, with what hindsight has added to earlier ones'."""
        counted = counted & (variances >= 0)
        count = int(np.count_nonzero(counted))
        error = float(variances.sum(where=counted)) + self._excess + self._silent_excess
        has_evidence = 2 * count >= int(np.count_nonzero(self.measured)) > 0
        self._budget.update(
            error / count if has_evidence else math.nan, len(self.heard) / max(count, 1)
        )
        if silent is not None:
            silence = self.silence
            self._silent_error.observe(silent & counted, values - silence.last, silence.ages)
            steered = counted & self._roster.in_mode(Mode.ON_CHANGE) & (silence.thresholds < np.inf)
            if steered.any():
                thresholds = silence.thresholds[steered]
                self._threshold.observe(
                    float(variances[steered].sum()) + self._silent_excess,
                    float(thresholds @ thresholds),
                )
        self._excess = self._silent_excess = 0.0

    def _cover_held_back(self, values: Floats, variances: Floats) -> None:
        if len(nodes := self._gate.undecided.nonzero()[0]):
            variances[nodes] += (self._gate.doubted[nodes] - values[nodes]) ** 2

    def _find_faults(self, believed: Indices) -> None:
        monitor = self._monitor
        changed = monitor.update(believed, self._field, self._gate.implausible)
        if len(changed) and self._policy.reject_wild:
            self._estimator.isolate(self._isolated)
            self._estimator.forget(changed)
            self._estimator.start_from_held(changed)
            if self.learner is not None:
                for node in changed[monitor.named[changed]].tolist():
                    self.learner.log.retract(node, monitor.failing_for(node))
        if len(self.wild):  # a suspect that answers is not to be rested as silent
            self.wild = self.wild[~monitor.named[self.wild]]
        if self._policy.replace_suspects:
            return
        for node, offset in zip(*monitor.accept_steady_offsets(), strict=True):
            if self.learner is not None:
                self.learner.log.shift(node, offset)
            self._notices.append(
                f"The sensor {self._ids[node]!r} has long read {abs(offset):.3g} "
                f"{'above' if offset > 0 else 'below'} what the others imply"
                f"{f' for {self.name}' * bool(self.name)}. That is now taken as its normal"
            )

    def _adopt(self, adoption: Adoption) -> None:
        """The new filter has its volatility from its trial, and the field from the old one."""
        self.model, belief, age = adoption
        earlier = self._estimator.snapshot()
        everyone = Move.none(len(self._ids))
        self._estimator = CombinedEstimator(self.model, self._ids, self._policy)
        self._estimator.restore({"filter": belief}, everyone)
        self._estimator.predict(age)
        self._estimator.isolate(self._isolated)
        self._estimator.restore(earlier, everyone)
        assert self.learner is not None
        self._monitor.adopt(self.model, max(self.learner.log.experience, 1))
