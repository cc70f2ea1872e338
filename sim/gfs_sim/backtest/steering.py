"""Schedules that keep to a target or serve several quantities, and what they take and give."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from gfs_sim.backtest.crossings import Crossings, crossings
from gfs_sim.backtest.rivals import ON_CHANGE, TURNS
from gfs_sim.backtest.scoring import Score, Step, score
from gfs_sim.backtest.thresholds import ThresholdDevices
from gfs_sim.backtest.trial import AUTOPILOT, CHANGE, Backtest
from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.base.machine import one_blas_thread
from gfs_stream.engine.alarms.limits import device_limits
from gfs_stream.engine.controller import Controller, Field, Policy
from gfs_stream.engine.estimation.interface import Estimate
from gfs_stream.engine.nodes.states import State
from gfs_stream.engine.policy import USUAL_TICK
from gfs_stream.model.field_model import FieldModel

SEPARATE = "separate"
LEAD_IN = 300  # rows before the played ones, in which the controller starts from nothing


@dataclass(frozen=True)
class Schedule:
    """`scores` are by quantity. A wake counts once, however many quantities it yields.

    `available` is the number of wakes if every online node reported in every tick. A run from
    nothing had `lead_in` ticks before the played ones, and `saved_from_start` counts those too.
    `setting` is what a rival was tuned to: its threshold, or its readings a tick.
    """

    method: str
    budget: int | None
    scores: dict[str, Score]
    measured: int
    sent: int
    available: int
    duties: tuple[float, ...]
    lead_in: int = 0
    saved_from_start: float | None = None
    setting: float | None = None
    crossings: dict[str, Crossings] = field(default_factory=dict)

    @property
    def saved(self) -> float:
        return 1 - self.sent / self.available

    def energy(self, measure_cost: float) -> float:
        """As a share of that of measuring and sending in every tick. A transmission costs 1."""
        return (self.sent + measure_cost * self.measured) / ((1 + measure_cost) * self.available)


@dataclass(frozen=True, eq=False)
class Steering:
    """`trials` are by quantity, and share their nodes and rows. `tick` is in seconds.

    Only `together` and `separate` need them prepared.
    """

    trials: Mapping[str, Backtest]
    targets: Mapping[str, float]
    tick: float | None = None
    max_errors: Mapping[str, float] = field(default_factory=dict)

    @property
    def first(self) -> Backtest:
        return next(iter(self.trials.values()))

    def jobs(self, budgets: Sequence[int | None] = (None,)) -> list[Callable[[], Schedule]]:
        """What the settings ask for, in a fixed order. With targets a budget is a ceiling."""
        first, jobs = self.first, list[Callable[[], Schedule]]()
        for budget in budgets:
            if not (budget or self.targets):  # a largest error alone steers no resting node
                continue
            if self.targets and first.settings.runs(AUTOPILOT):
                jobs.append(partial(self.autopilot, budget))
            if "learned" in first.methods and (first.settings.memory or len(self.trials) > 1):
                jobs.append(partial(self.together, budget))
                if len(self.trials) > 1:
                    jobs.append(partial(self.separate, budget))
        has_goal = bool(self.targets or self.max_errors)
        if self.targets and len(self.trials) == 1 and TURNS in first.methods:
            jobs.append(partial(self.rival, TURNS))
        if has_goal and len(self.trials) == 1 and ON_CHANGE in first.methods:
            jobs.append(partial(self.rival, ON_CHANGE))
        if has_goal and first.settings.runs(CHANGE):
            jobs.append(self.on_change)
        return jobs

    def together(self, budget: int | None = None) -> Schedule:
        """One daemon with the fitted models, which it leaves as they are."""
        models = {name: trial.learned for name, trial in self.trials.items()}
        return self._schedule("learned", budget, *self._play(models, budget))

    def separate(self, budget: int | None = None) -> Schedule:
        """A daemon per quantity. A node wakes when any of them asks."""
        runs = [self._play({name: trial.learned}, budget) for name, trial in self.trials.items()]
        steps = {name: some for found, _ in runs for name, some in found.items()}
        wakes = np.logical_or.reduce([woken for _, woken in runs])
        return self._schedule(SEPARATE, budget, steps, wakes)

    def autopilot(self, budget: int | None = None) -> Schedule:
        """No model and no graph: it learns from what it samples."""
        return self._from_nothing(AUTOPILOT, budget)

    def on_change(self) -> Schedule:
        """The same start, with devices that always measure and send past its thresholds."""
        schedule = self._from_nothing(CHANGE, None)
        measuring = np.any([trial.online for trial in self.trials.values()], axis=0)
        measuring[:, self.first.rivals.excluded] = False
        return replace(schedule, measured=int(measuring.sum()))

    def rival(self, method: str) -> Schedule:
        (name,) = self.trials
        rivals = self.first.rivals
        setting = rivals.tuned(method, self.targets[name]) if self.targets else np.inf
        if method == ON_CHANGE:
            setting = min(setting, self.max_errors.get(name, np.inf))
        sends = rivals.sends(method, setting)
        result = rivals.score(method, sends)
        schedule = self._schedule(method, None, {name: list(rivals.steps(sends))}, sends)
        return replace(schedule, scores={name: result}, measured=result.measured, setting=setting)

    def _from_nothing(self, method: str, budget: int | None) -> Schedule:
        lead_in = min(LEAD_IN, len(self.first.history.times))
        steps, wakes = self._play(dict.fromkeys(self.trials), budget, lead_in, method == CHANGE)
        online = np.any([~np.isnan(_rows(t, lead_in)) for t in self.trials.values()], axis=0)
        return replace(
            self._schedule(method, budget, steps, wakes[lead_in:]),
            lead_in=lead_in,
            saved_from_start=float(1 - wakes.sum() / online.sum()),
        )

    def _schedule(
        self, method: str, budget: int | None, steps: dict[str, list[Step]], wakes: Mask
    ) -> Schedule:
        available = np.any([trial.online for trial in self.trials.values()], axis=0).sum()
        sent, duties = int(wakes.sum()), tuple(wakes.mean(axis=0).tolist())
        scores = {name: score(some, self.trials[name].truth) for name, some in steps.items()}
        policy = self._policy(list(steps), (), budget or 1, False, method in (CHANGE, ON_CHANGE))
        tick = self.tick or self.first.step or USUAL_TICK
        found = {
            name: crossings(some, self.trials[name].truth, limits, self.first.ids, tick)
            for name, some in steps.items()
            if (limits := policy.limits_of(name))
        }
        return Schedule(method, budget, scores, sent, sent, int(available), duties, crossings=found)

    def _play(
        self,
        models: Mapping[str, FieldModel | None],
        budget: int | None,
        lead_in: int = 0,
        on_change: bool = False,
    ) -> tuple[dict[str, list[Step]], Mask]:
        """The steps after `lead_in`, and who woke in each tick."""
        first = self.first
        tables = np.stack([_rows(self.trials[name], lead_in) for name in models], axis=1)
        online = np.isfinite(tables).sum(axis=1) > 0
        # A daemon knows only the nodes that are in a model or have spoken.
        modelled = {node for model in models.values() if model for node in model.ids}
        columns = np.flatnonzero(online.any(axis=0) | [node in modelled for node in first.ids])
        ids = tuple(first.ids[column] for column in columns)
        policy = self._policy(list(models), ids, budget, not modelled, on_change)
        controller = Controller(
            models, policy, ids=ids, network=first.network if modelled else None
        )
        limits = [device_limits(policy.limits_of(name), ids[0]) for name in models]
        devices = ThresholdDevices(list(models), len(ids), *policy.named_nodes(ids), limits)
        wakes = np.zeros_like(online)
        steps: dict[str, list[Step]] = {name: [] for name in models}
        with one_blas_thread():
            for tick, present in enumerate(online[:, columns]):
                changed = np.flatnonzero(present != controller.announced)
                if len(changed) and not on_change:  # a device that says nothing is not offline
                    controller.set_availability(changed, present[changed])
                selection = controller.open_tick(tick)
                values = tables[tick][:, columns]
                nodes = devices.report(selection, values) if on_change else selection.nodes
                wakes[tick, columns[nodes]] = True
                for name, row in zip(models, values, strict=True):
                    heard = nodes[~np.isnan(row[nodes])]
                    controller.report(heard, row[heard], name)
                controller.close_tick()
                for name in models if tick >= lead_in else ():
                    latest = controller.fields.get(name)
                    steps[name].append(_step(nodes, latest, columns, len(first.ids)))
        return steps, wakes

    def _policy(
        self,
        names: Sequence[str],
        ids: Sequence[str],
        budget: int | None,
        learn: bool,
        on_change: bool,
    ) -> Policy:
        settings = self.first.settings
        options: dict[str, object] = {
            "target_error": {name: self.targets[name] for name in names} if self.targets else None,
            "learn": learn,
            "tick": self.tick,
            "include": [node for node in settings.include if node in ids],
            "exclude": [node for node in settings.exclude if node in ids],
        }
        if on_change:
            options["control"] = "change"
            options["max_error"] = self.max_errors or None
            options["tick"] = self.tick or self.first.step  # thresholds change so often a day
        return settings.policy(budget, **options)


def _rows(trial: Backtest, lead_in: int) -> Floats:
    """What can be read: the played rows less their outages, after the history's last `lead_in`."""
    earlier = trial.history.values[len(trial.history.times) - lead_in :]
    return np.vstack([earlier, np.where(trial.online, trial.played, np.nan)])


def _step(nodes: Indices, latest: Field | None, columns: Indices, count: int) -> Step:
    """Among all `count` nodes, of which the controller has these `columns`."""
    if latest is None or latest.conditions is None:
        return Step(columns[nodes], None)
    values, std = np.full((2, count), np.nan)
    values[columns] = latest.values
    std[columns] = latest.std
    states = np.full(count, State.MISSING, np.int8)
    states[columns] = latest.conditions.states
    estimate = Estimate(values, std, latest.estimated_mse, columns[latest.wild])
    return Step(columns[nodes], estimate, states)
