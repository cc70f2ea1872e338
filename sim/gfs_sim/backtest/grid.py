"""Every method's error for several rates of outages (ε) and numbers of exchanges (K0)."""

import itertools
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

from gfs_sim.backtest.report import JSON_VERSION, aligned_lines, cell_text, figure_text
from gfs_sim.backtest.scoring import Score
from gfs_sim.backtest.sweep import Progress
from gfs_sim.backtest.trial import Backtest
from gfs_sim.backtest.workers import Workers


@dataclass(frozen=True)
class Run:
    """`max_exchanges` is None for a method that makes no exchanges."""

    method: str
    budget: int
    max_exchanges: int | None
    epsilon: float

    @property
    def label(self) -> str:
        return (
            self.method if self.max_exchanges is None else f"{self.method}, K0={self.max_exchanges}"
        )


Grid = dict[Run, Score]


def play_grid(
    backtest: Backtest,
    budgets: Sequence[int],
    epsilons: Sequence[float],
    exchanges: Sequence[int],
    progress: Progress,
) -> Grid:
    """With no `budgets`, a quarter of the nodes are sampled."""
    budgets = sorted(set(budgets)) or [max(len(backtest.ids) // 4, backtest.least_budget)]
    epsilons = sorted(set(epsilons))
    exchanges = sorted(set(exchanges))
    runs = [
        Run(method, budget, count, epsilon)
        for budget, method in itertools.product(budgets, backtest.methods)
        for count in (exchanges if backtest.makes_exchanges(method) else [None])
        for epsilon in epsilons
    ]
    workers = Workers(progress)
    workers.expect(len(runs))
    scores = workers.run([partial(_score, backtest, run) for run in runs])
    return dict(zip(runs, scores, strict=True))


def _score(backtest: Backtest, run: Run) -> Score:
    return backtest.varied(run.epsilon, run.max_exchanges or 0).score(run.method, run.budget)


def curves_of(grid: Grid, budget: int, by_method: bool = False) -> dict[str, Grid]:
    """One budget's runs by their labels, or by their methods."""
    curves: dict[str, Grid] = {}
    for run, score in grid.items():
        if run.budget == budget:
            curves.setdefault(run.method if by_method else run.label, {})[run] = score
    return curves


def grid_as_json(grid: Grid) -> dict[str, Any]:
    return {"version": JSON_VERSION, "grid": [asdict(run) | asdict(grid[run]) for run in grid]}


def grid_as_text(grid: Grid) -> str:
    lines = []
    for budget in dict.fromkeys(run.budget for run in grid):
        curves = curves_of(grid, budget)
        columns = [["ε", *curves]]
        for epsilon in dict.fromkeys(run.epsilon for run in grid):
            errors = (s.rmse for c in curves.values() for r, s in c.items() if r.epsilon == epsilon)
            columns.append([f"{epsilon:g}", *(cell_text(error, figure_text) for error in errors)])
        lines += [
            f"RMSE at unsampled nodes, with a budget of {budget}",
            *aligned_lines(columns),
            "",
        ]
    return "\n".join(lines).rstrip()
