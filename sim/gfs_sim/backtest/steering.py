"""Schedules that keep to a target or serve several quantities, and what they take and give."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gfs_sim.backtest.rivals import RIVALS
from gfs_sim.backtest.scoring import Score, Step, score
from gfs_sim.backtest.trial import AUTOPILOT, Backtest
from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.base.machine import one_blas_thread
from gfs_stream.engine.controller import Controller
from gfs_stream.engine.estimation.interface import Estimate
from gfs_stream.model.field_model import FieldModel

SEPARATE = "separate"
LEAD_IN = 300  # rows before the played ones, in which the autopilot starts from nothing


@dataclass(frozen=True)
class Schedule:
    """`scores` are by quantity. A wake counts once, however many quantities it yields.

    `available` is the number of wakes if every online node reported in every tick. The autopilot
    had `lead_in` ticks before the played ones, and `saved_from_start` counts those too.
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

    @property
    def saved(self) -> float:
        return 1 - self.sent / self.available


@dataclass(frozen=True, eq=False)
class Steering:
    """`trials` are by quantity, and share their nodes and rows. `tick` is in seconds.

    All but the autopilot and the rivals need them prepared.
    """

    trials: Mapping[str, Backtest]
    targets: Mapping[str, float]
    tick: float | None = None

    @property
    def first(self) -> Backtest:
        return next(iter(self.trials.values()))

    def jobs(self, budgets: Sequence[int | None] = (None,)) -> list[Callable[[], Schedule]]:
        """What the settings ask for, the longest first. With targets a budget is a ceiling."""
        first, jobs = self.first, list[Callable[[], Schedule]]()
        for budget in budgets:
            if self.targets and first.settings.runs(AUTOPILOT):
                jobs.append(partial(self.autopilot, budget))
            if "learned" in first.methods and (first.settings.memory or len(self.trials) > 1):
                jobs.append(partial(self.together, budget))
                jobs += [partial(self.separate, budget)] * (len(self.trials) > 1)
        if self.targets and len(self.trials) == 1:
            jobs += [partial(self.rival, name) for name in RIVALS if name in first.methods]
        return jobs

    def together(self, budget: int | None = None) -> Schedule:
        """One daemon with the fitted models, which it leaves as they are."""
        models = {name: trial.learned for name, trial in self.trials.items()}
        return self._schedule("learned", budget, *self._play(models, budget))

    def separate(self, budget: int | None = None) -> Schedule:
        """A daemon per quantity. A node wakes when any of them asks."""
        runs = [self._play({name: trial.learned}, budget) for name, trial in self.trials.items()]
        scores = {name: result for found, _ in runs for name, result in found.items()}
        wakes = np.logical_or.reduce([woken for _, woken in runs])
        return self._schedule(SEPARATE, budget, scores, wakes)

    def autopilot(self, budget: int | None = None) -> Schedule:
        """No model and no graph: it learns from what it samples."""
        lead_in = min(LEAD_IN, len(self.first.history.times))
        scores, wakes = self._play(dict.fromkeys(self.trials), budget, lead_in)
        online = np.any([~np.isnan(_rows(t, lead_in)) for t in self.trials.values()], axis=0)
        return replace(
            self._schedule(AUTOPILOT, budget, scores, wakes[lead_in:]),
            lead_in=lead_in,
            saved_from_start=float(1 - wakes.sum() / online.sum()),
        )

    def rival(self, method: str) -> Schedule:
        ((name, target),) = self.targets.items()
        rivals = self.first.rivals
        result = rivals.score(method, sends := rivals.holding(method, target))
        schedule = self._schedule(method, None, {name: result}, sends)
        return replace(schedule, measured=result.measured)

    def _schedule(
        self, method: str, budget: int | None, scores: dict[str, Score], wakes: Mask
    ) -> Schedule:
        available = np.any([trial.online for trial in self.trials.values()], axis=0).sum()
        sent, duties = int(wakes.sum()), tuple(wakes.mean(axis=0).tolist())
        return Schedule(method, budget, scores, sent, sent, int(available), duties)

    def _play(
        self, models: Mapping[str, FieldModel | None], budget: int | None, lead_in: int = 0
    ) -> tuple[dict[str, Score], Mask]:
        """The scores after `lead_in`, and who woke in each tick."""
        first = self.first
        tables = {name: _rows(self.trials[name], lead_in) for name in models}
        online = np.any([~np.isnan(table) for table in tables.values()], axis=0)
        # A daemon knows only the nodes that are in a model or have spoken.
        modelled = {node for model in models.values() if model for node in model.ids}
        columns = np.flatnonzero(online.any(axis=0) | [node in modelled for node in first.ids])
        ids = [first.ids[column] for column in columns]
        policy = first.settings.policy(
            budget,
            target_error={name: self.targets[name] for name in models} if self.targets else None,
            learn=not modelled,
            tick=self.tick,
            include=[node for node in first.settings.include if node in ids],
            exclude=[node for node in first.settings.exclude if node in ids],
        )
        controller = Controller(
            models, policy, ids=ids, network=first.network if modelled else None
        )
        wakes = np.zeros_like(online)
        steps: dict[str, list[Step]] = {name: [] for name in models}
        with one_blas_thread():
            for tick, present in enumerate(online[:, columns]):
                changed = np.flatnonzero(present != controller.announced)
                controller.set_availability(changed, present[changed])
                nodes = controller.open_tick(tick).nodes
                wakes[tick, columns[nodes]] = True
                for name, table in tables.items():
                    heard = nodes[~np.isnan(table[tick, columns[nodes]])]
                    controller.report(heard, table[tick, columns[heard]], name)
                controller.close_tick()
                for name in models if tick >= lead_in else ():
                    field = controller.fields.get(name)
                    estimate = field and _widened(field, columns, len(first.ids))
                    steps[name].append(Step(columns[nodes], estimate))
        return {name: score(steps[name], self.trials[name].truth) for name in models}, wakes


def _rows(trial: Backtest, lead_in: int) -> Floats:
    """What can be read: the played rows less their outages, after the history's last `lead_in`."""
    earlier = trial.history.values[len(trial.history.times) - lead_in :]
    return np.vstack([earlier, np.where(trial.online, trial.played, np.nan)])


def _widened(field: Estimate, columns: Indices, count: int) -> Estimate:
    values, std = np.full((2, count), np.nan)
    values[columns], std[columns] = field.values, field.std
    return Estimate(values, std, field.estimated_mse, columns[field.wild])
