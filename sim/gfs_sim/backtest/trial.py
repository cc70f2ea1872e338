"""A recording split in time: the earlier part to learn from, the later part to play."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from gfs_sim.backtest.methods import Controlled, InverseDistance, Method, RandomNodes
from gfs_sim.backtest.own_sampler import SAMPLER, OwnSampler
from gfs_sim.backtest.rivals import RIVALS, Rivals, last_values
from gfs_sim.backtest.scoring import Score, Step, play, score
from gfs_sim.world.availability import cross_over
from gfs_stream.base.clock import clock_of
from gfs_stream.base.errors import InputError
from gfs_stream.base.ids import align_readings
from gfs_stream.base.machine import one_blas_thread
from gfs_stream.base.notes import counted
from gfs_stream.base.types import Network, Readings
from gfs_stream.engine.alarms.limits import Alarm
from gfs_stream.engine.controller import Controller, Policy
from gfs_stream.engine.estimation.reconstruction import Reconstructor
from gfs_stream.model.field_model import FieldModel
from gfs_stream.model.graph.models import bandlimited_model, smooth_model
from gfs_stream.model.learned import fit_model
from gfs_stream.model.learning.screening import implausible

MODELS = ("learned", "smooth", "bandlimited")
WITHOUT_MEMORY = (*MODELS, "random", "inverse-distance")
METHODS = (*WITHOUT_MEMORY, *RIVALS)
AUTOPILOT, CHANGE = FROM_NOTHING = ("autopilot", "on-change")  # these have no budget, but a target
_NEED_A_GRAPH = ("smooth", "bandlimited", "inverse-distance")
_RANDOM_DRAWS = 20


@dataclass(frozen=True)
class Settings:
    """The options of `gfs-sim backtest`, under the same names. No `methods` means all."""

    methods: Sequence[str] = ()
    train: float = 0.5
    ticks: int | None = None
    epsilon: float = 0.0
    bandwidth: int | None = None
    max_exchanges: int = Policy.max_exchanges
    include: Sequence[str] = ()
    exclude: Sequence[str] = ()
    seed: int = 0
    memory: bool = True
    max_duty: Literal["auto"] | float = "auto"
    alarms: Sequence[Alarm] = ()
    sampler: str | None = None

    def runs(self, method: str) -> bool:
        if self.methods:
            return method in self.methods
        return self.memory or method in WITHOUT_MEMORY

    def policy(self, budget: int | None, **more: Any) -> Policy:
        shared = ("max_exchanges", "include", "exclude", "seed", "memory", "max_duty", "alarms")
        return Policy(budget, **{name: getattr(self, name) for name in shared} | more)


class Backtest:
    """Every method and budget meets the same rows and the same outages. Call `prepare` first."""

    def __init__(self, readings: Readings, network: Network | None, settings: Settings) -> None:
        if network is not None:
            readings = align_readings(readings, network.ids)
        self.ids, self.settings, self.network = readings.ids, settings, network
        self.notes = list(readings.notes)
        if len(self.ids) < 2:
            raise InputError("a backtest needs at least 2 nodes: one to sample and one to estimate")
        self.least_budget = max(1, len(set(settings.include)))
        self.check_budget(self.least_budget)
        if settings.bandwidth is not None and settings.bandwidth > len(self.ids):
            raise InputError(f"bandwidth {settings.bandwidth} exceeds the {len(self.ids)} nodes")

        impossible = _NEED_A_GRAPH if network is None else ()
        for name in settings.methods:
            if name in impossible:
                raise InputError(f"the method {name} needs --graph")
        self.methods = [name for name in METHODS if settings.runs(name) and name not in impossible]
        if settings.sampler is not None:
            self.methods.insert(0, SAMPLER)

        split = int(settings.train * len(readings.times))
        self.history = Readings(self.ids, readings.times[:split], readings.values[:split])
        self.played = readings.values[split:][: settings.ticks]
        self.online = np.isfinite(self.played)
        if not self.online.any():
            raise InputError(
                f"no readings are left to play after the first {counted(split, 'row')}"
            )
        clock = clock_of(readings.times)
        self.step = clock.step
        ticks = clock.ticks[split:][: settings.ticks]
        if settings.memory and (gaps := int(np.count_nonzero(np.diff(ticks) > 1))):
            self.notes.append(f"Each row is played as the next tick, over {counted(gaps, 'gap')}.")
        self._add_outages()

        # The methods do meet these readings, as the daemon would. But they are not the truth.
        junk = implausible(self.played)
        self.truth = np.where(junk, np.nan, self.played)
        if junk.any():
            self.notes.append(
                f"Implausible readings played but not scored: {junk.sum():,}, "
                f"such as {self.played[junk][0]:g}."
            )
        self._last_values = last_values(self.history.values)
        self.learned: FieldModel | None = None

    def _add_outages(self) -> None:
        rng = np.random.default_rng([self.settings.seed, 1])
        working = np.ones(len(self.ids), np.bool_)
        for row in self.online[1:]:
            working = cross_over(working, self.settings.epsilon, rng)
            row &= working

    def varied(self, epsilon: float, max_exchanges: int) -> "Backtest":
        """The same rows and the same model, with other outages and another K0."""
        other = copy.copy(self)
        other.settings = replace(self.settings, epsilon=epsilon, max_exchanges=max_exchanges)
        other.online = np.isfinite(self.played)
        other._add_outages()
        return other

    def makes_exchanges(self, method: str) -> bool:
        """A model with memory takes turns instead."""
        return method in MODELS and not (method == "learned" and self.settings.memory)

    def prepare(self, progress: Callable[[int, int], None] | None = None) -> None:
        """Learn from the earlier part, if a method needs it."""
        if not {"learned", "random", SAMPLER} & set(self.methods):
            return
        try:
            self.learned = fit_model(self.history, self.network, progress=progress)
        except InputError as error:
            if self.network is None or "learned" in self.settings.methods:
                raise InputError(
                    f"cannot learn from the first {counted(len(self.history.times), 'row')} "
                    f"(see --train): {error}"
                ) from error
            self.methods = [name for name in self.methods if name != "learned"]
            self.notes.append(f"No learned model: {error}.")
        else:
            self.notes += self.learned.notes

    @property
    def rivals(self) -> Rivals:
        named = self.settings.policy(self.least_budget).named_nodes(self.ids)
        return Rivals(self._last_values, self.truth, self.online, *named)

    @property
    def model_for_random(self) -> str:
        """The model that reconstructs from nodes that chance or a user's sampler chose."""
        return "smooth" if self.learned is None else "learned"

    def check_budget(self, budget: int) -> None:
        if budget >= len(self.ids):
            raise InputError(
                f"a budget of {budget} leaves none of the {len(self.ids)} nodes to estimate"
            )
        self.settings.policy(budget).named_nodes(self.ids)

    def steps(self, method: str, budget: int) -> Iterator[Step]:
        if method in RIVALS:
            return self.rivals.steps(self.rivals.within(method, budget))
        return play(self._method(method, budget), self.played, self.online)

    def score(self, method: str, budget: int) -> Score:
        if method in RIVALS:
            return self.rivals.score(method, self.rivals.within(method, budget))
        with one_blas_thread():
            return score(self.steps(method, budget), self.truth)

    def _method(self, name: str, budget: int) -> Method:
        policy = self.settings.policy(budget)
        if name in MODELS:
            return Controlled(Controller(self._model(name, budget), policy, network=self.network))
        if name == SAMPLER:
            assert self.settings.sampler is not None
            model = self._model(self.model_for_random, budget)
            known = {"budget": budget, "model": model, "network": self.network}
            known |= {"history": self.history, "rng": np.random.default_rng(policy.seed)}
            controller = Controller(model, policy, network=self.network)
            return OwnSampler(controller, self.settings.sampler, known)
        period = max(len(self.played) // _RANDOM_DRAWS, 1)
        if name == "random":
            model = self._model(self.model_for_random, budget)
            estimator = Reconstructor(model, reject_wild=policy.reject_wild).estimate
            return RandomNodes(self.ids, policy, estimator, period)
        assert self.network is not None
        return RandomNodes(self.ids, policy, InverseDistance(self.network), period)

    def _model(self, name: str, budget: int) -> FieldModel:
        if name == "learned":
            assert self.learned is not None
            return self.learned
        assert self.network is not None
        if name == "smooth":
            return smooth_model(self.network, budget)
        # The paper samples two to three times as many nodes as it has modes.
        return bandlimited_model(self.network, self.settings.bandwidth or max(budget // 2, 1))
