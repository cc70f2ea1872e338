"""A quantity that is followed through time. `Pipeline.estimate` is a tick, from top to bottom."""

import math
from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.base.natures import Nature
from gfs_stream.base.types import Network
from gfs_stream.engine.alarms.limits import edges_at
from gfs_stream.engine.calibration.budget import ErrorBudget
from gfs_stream.engine.calibration.calibrator import Calibrator
from gfs_stream.engine.estimation.combined import CombinedEstimator
from gfs_stream.engine.estimation.harmonic import Harmonic
from gfs_stream.engine.estimation.interface import Innovations, Marginals, Observations, estimate_of
from gfs_stream.engine.learning.field_log import FieldLog
from gfs_stream.engine.learning.learner import WARM_UP, Adoption, Learner
from gfs_stream.engine.learning.stand_ins import StandIns
from gfs_stream.engine.nodes.modes import Mode
from gfs_stream.engine.nodes.roster import Roster
from gfs_stream.engine.nodes.states import Cause, State
from gfs_stream.engine.policy import Policy
from gfs_stream.engine.quality.natural_range import NaturalRange
from gfs_stream.engine.quantity.interface import Quantity, TickResult
from gfs_stream.engine.quantity.on_change import OnChange
from gfs_stream.engine.quantity.screening import Screening
from gfs_stream.engine.scheduling.greedy import ObjectiveTerm
from gfs_stream.engine.scheduling.limits import Clearance
from gfs_stream.engine.scheduling.thresholds import Threshold
from gfs_stream.engine.snapshot import Keys, Move, Snapshot
from gfs_stream.engine.status import Progress
from gfs_stream.model.field_model import FieldModel, is_learned

_FEWEST_PEERS = 3  # to doubt a node's silence; the median of fewer follows one sensor's glitch
_FIRST_READINGS = 8  # that tell how fast a node moves, where nothing else will be learned of it


class Pipeline(Quantity):
    """With `everywhere` every node measures this quantity, and otherwise those known to."""

    parts: ClassVar[Keys] = Quantity.parts | {
        "on_change": "on_change",
        "estimator": "_estimator",
        "range": "_range",
        "calibrator": "_calibrator",
        "budget": "_budget",
        "learner": "learner",
        "past": "_past",
        "stand_ins": "_stand_ins",
    }
    shared: ClassVar[Keys] = {"excess": "_excess"}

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
        network: Network | None,
    ) -> None:
        count = len(ids)
        super().__init__(name, model, roster)
        self._ids = ids
        self._policy = policy
        self._everywhere = everywhere
        self._is_field = nature.kind == "field"
        self._period = nature.high if nature.kind == "direction" else None
        target = policy.target_of(name)
        max_error = policy.max_error_of(name)
        threshold = Threshold(target, max_error, policy.ticks_a_day(model) / policy.max_commands)

        limits = policy.limits_of(name)
        edges = edges_at(limits, ids)
        self.screening = Screening(name, model, ids, policy, roster, nature)
        self._estimator = CombinedEstimator(
            model if self._is_field else None, ids, policy, self._period
        )
        self._range = NaturalRange(nature)
        self._calibrator = Calibrator(count)
        self.on_change = OnChange(roster, self._calibrator, threshold, max_error, edges)
        self._clearance = Clearance(limits, ids) if limits else None
        self._budget = ErrorBudget(target)
        self.learner = learner if self._is_field else None
        self._source = self.learner  # of its models, which a rehearsal shares
        self._harmonic = Harmonic(network, ids) if network and self.learner else None
        self._past = FieldLog(count, policy.seconds_a_tick(model))
        has_memory = learner is not None or (model is not None and model.dynamics is not None)
        has_peers = self._is_field and policy.memory and has_memory
        self._stand_ins = StandIns(ids, self._past) if has_peers else None

        self._ages = np.zeros(count)  # of each node's last reading, as the tick began
        self._field = Marginals.unknown(count)
        self._excess = 0.0  # squared error that hindsight has found beyond what was published
        self._notices: list[str] = []
        self._leader = self
        self._adoption: Adoption | None = None
        if not self._is_field:
            subject = f"The quantity {name!r}" if name else "This quantity"
            self._notices.append(
                f"{subject} is a {nature.kind}, so each node follows its own readings, and none "
                "is estimated from the others"
            )

    def following(self, leader: "Pipeline") -> "Pipeline":
        """Make this a rehearsal, which takes the models that `leader` learns just before it."""
        self._leader = leader
        self._source = leader.learner
        self._stand_ins = None
        return self

    def advance(self, ticks: float) -> None:
        """Adopt a better model if there is one, and predict."""
        super().advance(ticks)
        if self.learner is not None:
            self.learner.log.skip(int(min(ticks, 1e9)) - 1)
            self._adoption = self.learner.next_tick(self.model)
        if self._leader._adoption is not None:
            self._adopt(self._leader._adoption)
        self._estimator.isolate(self.screening.isolated)
        self._estimator.predict(ticks)
        self._past.advance(ticks)
        self.on_change.silence.advance(ticks)
        prior = self._estimator.posterior()
        self.screening.advance(ticks, prior, self._estimator.remembers, self.remembers)
        self._ages = self._estimator.hold.ages.copy()
        if self._is_field and self._roster.has_thresholds and self.on_change.is_time_to_look():
            implied, deviations = self.screening.monitor.expectations(np.arange(len(self._ids)))
            improbable = self.on_change.improbable(implied, deviations)
            improbable &= self.screening.monitor.has_peers
            witnesses = ~self.states.conditions.doubted & (self._estimator.hold.counts > 0)
            if np.count_nonzero(witnesses) > _FEWEST_PEERS:
                self.states.break_chain(improbable.nonzero()[0], Cause.IMPROBABLE)

    def judge(self, nodes: Indices, readings: Floats) -> tuple[Mask, Mask]:
        """The gate decides."""
        return self.screening.judge(nodes, readings)

    @property
    def usual_range(self) -> float:
        """As the gate has seen it."""
        return self.screening.gate.usual_range

    def estimate(self, nodes: Indices) -> TickResult | None:
        """From the readings of `nodes` to the field."""
        # 1. Decide which readings to believe, and what the silence of the other nodes says.
        observations = self._observe(nodes)
        believed, _, bounds = observations
        silent = None if bounds is None else ~np.isnan(bounds[0])

        # 2. Update the estimator, and learn from its innovations how wrong its variances are.
        innovations = self._estimator.update(observations)
        self._calibrate(innovations, believed)
        if len(self._estimator.wild):
            self._review()
        if not (self.remembers or len(believed)):
            return None

        # 3. Take its posterior, and keep that to what is possible and to what is promised.
        field = self._estimator.posterior()
        values, variances = field
        self._replace_failed(field)
        if self._harmonic is not None and (unknown := ~self._is_known & self.measured).any():
            self._harmonic.fill(field, unknown)
        self._constrain(field, silent)

        # 4. Scale the variances, and charge their mean to the error budget.
        counted = self._counted & self._roster.live & (self._estimator.hold.counts > 0)
        counted &= ~self.states.conditions.doubted & ~self._strays
        if self._roster.has_own_timers:  # an outage that nothing announces is no error of ours
            is_unsteered = self._roster.in_mode(Mode.PASSIVE) & ~self._roster.on_change
            is_late = self.screening.habits.unusually_late & np.isnan(self.readings)
            counted &= ~(is_unsteered & is_late)
        self._calibrator.scale(variances, self._ages, counted, silent)
        self._account(field, counted, silent)

        # 5. Widen the variances that are too sure, and cover each unused reading that may be true.
        if silent is not None:
            self.on_change.floor(variances, silent, self._estimator.hold.rates)
        gate = self.screening.gate
        if len(undecided := gate.undecided.nonzero()[0]):
            variances[undecided] += (gate.doubted[undecided] - values[undecided]) ** 2
        if self.remembers:  # readings that have never differed say nothing of the error
            variances[(variances == 0) & (self.states.conditions.unread > 0)] = np.nan

        # 6. Stand in for the sensors that are gone, and keep the field to learn from.
        self._stand_in(field)
        self._field = Marginals(values, variances.copy())
        predicted = values.copy()
        predicted[nodes] = np.nan
        predicted[innovations.nodes] = self.readings[innovations.nodes] - innovations.residuals
        samples = int(np.count_nonzero(~self.screening.isolated[believed])) - len(
            self._estimator.wild
        )
        estimate = estimate_of(values, variances, self.wild)
        return TickResult(
            estimate, samples, predicted, self.screening.monitor.named.nonzero()[0], bounds
        )

    def settle(self, nodes: Indices) -> None:
        """Take in late readings, log the tick for learning, and look for failing sensors."""
        if len(late := nodes[self.screening.taken[nodes] != self.readings[nodes]]):
            observations = self._observe(late)._replace(bounds=None)
            self._calibrate(self._estimator.update(observations), observations.nodes)
        if self._roster.has_own_timers:
            self.screening.habits.hear(self.heard, self.readings[self.heard])
        believed = nodes[np.isnan(self.screening.gate.doubted[nodes])]
        sound = believed[~self.screening.isolated[believed]]
        self._past.read(sound, self.readings[sound])
        if self.learner is not None:
            self.learner.log.append(sound, self.readings[sound])
        if self._is_field and self._ids:
            self._find_faults(believed)

    def outlook(self, horizons: Indices) -> Marginals:
        """The values and variances so many ticks after the latest field, a row for each."""
        moves, variances = self._past.coming_moves(horizons, self._period)
        values, present = self._field
        # The moves were learned from estimates, so the error of a usual one comes on top.
        trusted = ~self.states.conditions.doubted & (present >= 0)
        usual = present.sum(where=trusted) / max(np.count_nonzero(trusted), 1)
        values = values + moves
        self._range.clip(values, self._estimator.hold.values)
        return Marginals(values, variances + np.maximum(present, usual))

    def plan_threshold(self, elapsed: int) -> float | None:
        """The threshold for devices that report on change, if there is an error to keep to."""
        return self.on_change.plan(self._budget.steady_goal, elapsed)

    def objective(self) -> ObjectiveTerm:
        """This quantity's part in choosing who reports."""
        goal = self._budget.goal
        counted = self._counted
        if goal is not None:
            counted = counted & self._roster.live & ~self._roster.on_change
            counted &= ~self.screening.lapsed
            goal *= self._source.trust if self._source else 1
        forecast = self._estimator.forecast(counted * self._calibrator.scales(self._ages))
        return ObjectiveTerm(forecast, int(np.count_nonzero(counted)), goal)

    @property
    def safe_ticks(self) -> Floats | None:
        """For how many more ticks each node may rest before a limit is within its reach."""
        if self._clearance is None:
            return None
        hold = self._estimator.hold
        values, variances = self.screening.prior
        prior = Marginals(values, variances * self._calibrator.scales(self._ages))
        ticks = self._clearance.safe_ticks(prior, hold.values, hold.rates)
        return np.where(self._counted, ticks, np.inf)

    def expected(self, waits: Indices) -> Floats:
        """A low and a high row. A node that reads outside them is asked again before its wait."""
        low, high = self.screening.expected
        if self._clearance is None:
            return np.array([low, high])
        rates = self._estimator.hold.rates
        safe = self._clearance.safe_readings(self.screening.prior.values, rates, waits)
        return np.array([np.fmax(low, safe[0]), np.fmin(high, safe[1])])

    def rechecks(self, unheard: Indices) -> Indices:
        """The nodes to ask now, whatever they gain."""
        return self.screening.rechecks(unheard)

    @property
    def overdue(self) -> Mask:
        """The devices that keep their own time, and should have sent this quantity by now."""
        return self.screening.overdue

    def take_notices(self) -> list[str]:
        """The sentences for the log that have not been handed out yet."""
        notices = self._notices
        self._notices = []
        return notices

    def snapshot(self) -> Snapshot:
        """The screening's keys stand beside the others."""
        return super().snapshot() | self.screening.snapshot()

    def restore(self, stored: Snapshot, move: Move) -> None:
        """Take up a snapshot."""
        super().restore(stored, move)
        self.screening.restore(stored, move)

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
        return self._is_known | self._everywhere

    @property
    def newcomers(self) -> Mask:
        """The nodes that must report for now, since too little is known of them."""
        known = self._estimator.modelled
        readings = _FIRST_READINGS
        if self._source is not None:
            known = known & is_learned(self.model)
            readings = WARM_UP
        return self._counted & ~known & (self._estimator.hold.counts < readings)

    @property
    def experience(self) -> float:
        """The ticks that the model was learned from; infinity if it is not being learned."""
        return self._source.log.experience if self._source else math.inf

    @property
    def progress(self) -> Progress:
        """The error shown here is the one that the schedule steers by."""
        learner = self.learner
        return Progress(
            self._budget.target,
            self._budget.error,
            self._budget.holds,
            "fixed" if learner is None else "learning" if is_learned(self.model) else "warming",
            int(np.count_nonzero(self.newcomers & ~self._roster.on_change)),
            learner.refits if learner else 0,
            learner.adopted if learner else 0,
            self.screening.monitor.suspicions,
            self.on_change.threshold,
            self.on_change.real_thresholds,
        )

    @property
    def problems(self) -> dict[str, str]:
        """A missed target, and a refit that failed."""
        found = {}
        of = self._of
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
    def _of(self) -> str:
        return f" of {self.name}" if self.name else ""

    @property
    def _is_known(self) -> Mask:
        return self._estimator.modelled | (self._estimator.hold.counts > 0)

    @property
    def _strays(self) -> Mask:
        """Ids that were heard once and then no more, such as a neighbour's sensors."""
        is_new = (self._estimator.hold.counts == 1) & ~self._estimator.modelled
        strays: Mask = is_new & (self.states.conditions.states > State.QUIET.value)
        return strays

    @property
    def _counted(self) -> Mask:
        return self.measured & ~self.screening.replaced

    def _observe(self, nodes: Indices) -> Observations:
        readings = self.readings[nodes]
        believed = self.screening.check(nodes, readings)
        if not believed.all():
            self.wild = np.union1d(self.wild, nodes[~believed])
        self._range.observe(readings[believed])
        if self._roster.has_thresholds:
            log = self.learner.log if self.learner else None
            sent = np.where(believed, readings, np.nan)
            was_trusted = ~self.states.conditions.doubted
            disobeying = self.on_change.real_thresholds
            self.on_change.hear(nodes, sent, log, was_trusted & ~self.screening.isolated)
            self._doubt_thresholds(disobeying)
        self._review()
        bounds = None
        if self._roster.has_thresholds:
            bounds = self.on_change.bounds(self.states.conditions)
        return Observations(nodes[believed], readings[believed], bounds)

    def _doubt_thresholds(self, earlier: dict[int, float]) -> None:
        disobeying = self.on_change.real_thresholds
        if not disobeying:
            return
        self.states.break_chain(np.array([*disobeying], np.intp), Cause.THRESHOLD)
        for node in sorted(disobeying.keys() - earlier.keys()):
            self._notices.append(
                f"The sensor {self._ids[node]!r} does not follow its threshold{self._of}, "
                f"{self.on_change.silence.thresholds[node]:.3g}: it has lately reported only far "
                "larger changes. It is unsure between its reports until it sends a smaller one"
            )

    def _review(self) -> None:
        """Bring each node's state up to date with the readings that have been checked."""
        wild = self._estimator.wild
        self.states.review(self.screening.evidence(self.measured, self.on_change.promising, wild))

    def _calibrate(self, innovations: Innovations, believed: Indices) -> None:
        if len(wild := self._estimator.wild):
            self.wild = np.union1d(self.wild, wild)
        if self._roster.has_thresholds:
            innovations = innovations.only(~self._roster.on_change[innovations.nodes])
        persistence = self._estimator.trend.persistence
        self._excess += self._calibrator.update(innovations, self._ages, persistence)
        self._calibrator.clear(believed)

    def _replace_failed(self, field: Marginals) -> None:
        if not (replaced := self.screening.replaced).any():
            return
        implied = self._estimator.implied()
        modelled = replaced & ~np.isnan(implied.values)
        field.values[modelled] = implied.values[modelled]
        field.variances[modelled] = implied.variances[modelled]
        # The model may have learned a fault whose readings were believed, but never a code.
        if self.remembers and len(nodes := (replaced & ~self.screening.gate.failed).nonzero()[0]):
            field.values[nodes], field.variances[nodes] = self.screening.monitor.stand_ins(
                nodes, implied
            )

    def _stand_in(self, field: Marginals) -> None:
        conditions = self.states.conditions
        gone = (conditions.states >= State.MISSING.value) | ~self._roster.allowed
        working = ~gone & ~self.screening.isolated & (self._estimator.hold.counts > 0)
        if self._stand_ins is not None:
            replaced = self._stand_ins.replace(field, gone, working, conditions.unread, self.model)
            if len(replaced):
                working[replaced] = False
                self._range.clip(field.values, self._estimator.hold.values)
        self._past.record(field.values, working, conditions.states == State.QUIET.value)

    def _constrain(self, field: Marginals, silent: Mask | None) -> None:
        hold = self._estimator.hold
        if self.remembers:
            self._range.clip(field.values, hold.values)
        if silent is not None:
            self.on_change.doubt(field, silent, hold.rates)
            self.on_change.guarantee(field, self.states.conditions)
        unknown = ~self.measured if self._is_field else hold.counts == 0
        field.values[unknown] = field.variances[unknown] = np.nan

    def _account(self, field: Marginals, counted: Mask, silent: Mask | None) -> None:
        """Give the budget this tick's error, with what hindsight has added to earlier ones'."""
        counted = counted & (field.variances >= 0)
        error = float(field.variances.sum(where=counted)) + self._excess
        self._excess = 0.0
        if silent is not None:
            error += self.on_change.account(field, counted, silent)
        count = int(np.count_nonzero(counted))
        fleet = self.measured & self._roster.allowed & ~self._strays
        if count and 2 * count >= np.count_nonzero(fleet):
            self._budget.update(error / count, len(self.heard) / count)
        else:
            self._budget.update(math.nan, 0)

    def _find_faults(self, believed: Indices) -> None:
        monitor = self.screening.monitor
        was_implausible = monitor.implausible
        changed = monitor.update(believed, self._field.values, self.screening.gate.implausible)
        if len(changed) and self._policy.reject_wild:
            self._estimator.isolate(self.screening.isolated)
            self._estimator.forget(changed[~(was_implausible | monitor.implausible)[changed]])
            self._estimator.start_from_held(changed)
            for node in changed[monitor.named[changed]].tolist():
                self._past.retract(node, monitor.failing_for(node))
                if self.learner is not None:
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
                f"{f' for {self.name}' if self.name else ''}. That is now taken as its normal"
            )

    def _adopt(self, adoption: Adoption) -> None:
        """The new filter has its volatility from its trial, and the field from the old one."""
        self.model, belief, age = adoption
        earlier = self._estimator.snapshot()
        everyone = Move.none(len(self._ids))
        self._estimator = CombinedEstimator(self.model, self._ids, self._policy)
        self._estimator.restore({"filter": belief}, everyone)
        self._estimator.predict(age)
        self._estimator.isolate(self.screening.isolated)
        self._estimator.restore(earlier, everyone)
        self.screening.monitor.adopt(self.model, max(self.experience, 1))
