"""The pictures of a sweep, and of several quantities' schedules."""

import io
import warnings
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from gfs_sim.backtest.grid import Grid, curves_of
from gfs_sim.backtest.own_sampler import SAMPLER
from gfs_sim.backtest.steering import Schedule, Steering
from gfs_sim.backtest.sweep import Sweep
from gfs_sim.backtest.trial import AUTOPILOT, CHANGE, FROM_NOTHING, Backtest
from gfs_stream.base.notes import printable

# Okabe and Ito's colours, which colour-blind readers can tell apart. Rivals are dashed.
_STYLES = {
    "learned": ("#0072B2", "o-"),
    "smooth": ("#009E73", "s-"),
    "bandlimited": ("#E69F00", "^-"),
    "random": ("#56B4E9", "x--"),
    "inverse-distance": ("#777777", "+--"),
    "turns-held": ("#D55E00", "d--"),
    "send-on-change": ("#CC79A7", "v--"),
    SAMPLER: ("#332288", "*-"),
    "separate": ("#777777", "s--"),
    AUTOPILOT: ("#000000", "*-"),
    CHANGE: ("#882255", "P-"),
}
_MARKERS = "os^vD<>"
_UNITS = "in the readings' units"


def picture(
    backtest: Backtest, schedules: Sequence[Schedule], sweep: Sweep, title: str, file_format: str
) -> bytes:
    """Both errors and the interval's coverage against budget, and the nodes' duties."""
    figure = Figure((10, 7.6), layout="constrained")
    (unsampled, overall), (coverage, duties) = figure.subplots(2, 2)
    overall.sharey(unsampled)
    labels = {
        "random": f"random nodes, {backtest.model_for_random} model",
        "inverse-distance": "random nodes, inverse distance",
        "turns-held": "turns, held values",
        "send-on-change": "send on change (every node measures)",
    }
    for method, curve in sweep.curves.items():
        colour, line = _STYLES[method]
        marked = [budget in sweep.budgets for budget in curve]
        figures = np.array([(s.rmse, s.rmse_all, s.coverage) for s in curve.values()], float).T
        for axes, values in zip((unsampled, overall, coverage), figures, strict=True):
            label = labels.get(method, method) if axes is unsampled else None
            axes.plot(list(curve), values, line, color=colour, ms=4, markevery=marked, label=label)

    reach = [budget for curve in sweep.curves.values() for budget in curve] or sweep.budgets
    for schedule in schedules:
        if schedule.method in FROM_NOTHING:
            colour, line = _STYLES[schedule.method]
            (score,) = schedule.scores.values()
            spot = (schedule.sent / len(backtest.played), score.rmse_all or 0)
            label = f"{schedule.method}: {schedule.saved:.0%} saved"
            overall.plot(*spot, line[0], color=colour, ms=10, label=label)
            reach = [*reach, int(spot[0])]
    if sweep.target_error is not None:
        unsampled.axhline(sweep.target_error, color="black", lw=0.8, ls=":", label="target")
        overall.axhline(sweep.target_error, color="black", lw=0.8, ls=":")
    if sweep.best is not None:
        method, budget = sweep.best
        spot = (budget, sweep.curves[method][budget].rmse or 0)
        unsampled.plot(*spot, "o", ms=11, mfc="none", color="black")
        unsampled.annotate(str(budget), spot, (0, -18), textcoords="offset points", ha="center")
    unsampled.set(title="RMSE at unsampled nodes", ylabel=_UNITS)
    overall.set(title="RMSE over all nodes")
    unsampled.set_ylim(0, 1.05 * unsampled.get_ylim()[1])

    coverage.axhline(0.95, color="black", lw=0.8)
    coverage.set(title="Readings inside the 95% interval")
    coverage.set_ylim(min(coverage.get_ylim()[0], 0.85), 1)
    _in_percent(coverage)
    for axes in unsampled, overall, coverage:
        axes.set_xlabel(f"budget (of {len(backtest.ids):,} nodes)")
        axes.set_xlim(0, 1 + 1.03 * max(reach))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))

    _frame_duties(duties)
    if sweep.curves:
        budget = min(sweep.budgets, key=lambda shared: abs(shared - sweep.featured[1]))
        duties.set_title(f"Each node's duty, with a budget of {budget}")
        for method, curve in sweep.curves.items():
            _draw_duties(duties, method, curve[budget].duties)
    else:
        for schedule in schedules:
            _draw_duties(duties, schedule.method, schedule.duties)
    return _saved(figure, title, file_format)


def picture_together(
    steering: Steering, schedules: Sequence[Schedule], title: str, file_format: str
) -> bytes:
    """Each quantity's error against the wakes that it took, and the nodes' duties."""
    names = list(steering.trials)
    rows = len(names) // 2 + 1
    figure = Figure((10, 3.6 * rows), layout="constrained")
    panels = [figure.add_subplot(rows, 2, place + 1) for place in range(len(names) + 1)]
    for method in dict.fromkeys(schedule.method for schedule in schedules):
        (colour, line), runs = _STYLES[method], [s for s in schedules if s.method == method]
        for axes, name in zip(panels, names, strict=False):
            errors = np.array([run.scores[name].rmse_all for run in runs], float)
            label = method if name == names[0] else None
            axes.plot([1 - run.saved for run in runs], errors, line, color=colour, label=label)
        _draw_duties(panels[-1], method, runs[len(runs) // 2].duties)
    for axes, name in zip(panels, names, strict=False):
        if name in steering.targets:
            label = "target" if name == names[0] else None
            axes.axhline(steering.targets[name], color="black", lw=0.8, ls=":", label=label)
        axes.set_title(f"{printable(name)}: RMSE over all nodes", parse_math=False)
        axes.set(xlabel="wakes, as a share of all", ylabel=_UNITS, xlim=(0, 1.02))
        axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    _frame_duties(panels[-1])
    runs = [schedule for schedule in schedules if schedule.method == schedules[0].method]
    if budget := runs[len(runs) // 2].budget:
        panels[-1].set_title(f"Each node's duty, with a budget of {budget}")
    return _saved(figure, title, file_format)


def picture_of_grid(grid: Grid, title: str, file_format: str) -> bytes:
    """The error against ε for each budget, or against K0 if there is only one ε."""
    budgets = list(dict.fromkeys(run.budget for run in grid))
    counts = sorted({run.max_exchanges or 0 for run in grid})
    has_epsilons = len({run.epsilon for run in grid}) > 1
    columns = min(len(budgets), 2)
    rows = -(-len(budgets) // columns)
    figure = Figure((10, 1 + 4 * rows), layout="constrained")
    for place, budget in enumerate(budgets):
        axes = figure.add_subplot(rows, columns, place + 1)
        curves = curves_of(grid, budget, by_method=not has_epsilons)
        for label, curve in curves.items():
            first = next(iter(curve))
            colour, line = _STYLES[first.method]
            errors = np.array([score.rmse for score in curve.values()], float)
            along = [run.epsilon if has_epsilons else run.max_exchanges or 0 for run in curve]
            if not has_epsilons and first.max_exchanges is None:
                along = [counts[0], counts[-1]]
                errors = errors.repeat(2)
            elif has_epsilons and first.max_exchanges is not None:
                line = _MARKERS[counts.index(first.max_exchanges) % len(_MARKERS)] + "-"
            axes.plot(along, errors, line, color=colour, ms=6, label=None if place else label)
        axes.set(title=f"RMSE at unsampled nodes, with a budget of {budget}", ylabel=_UNITS)
        axes.set_xlabel("ε, the chance of leaving or returning" if has_epsilons else "K0")
    return _saved(figure, title, file_format)


def _draw_duties(axes: Axes, method: str, duties: Sequence[float]) -> None:
    colour, line = _STYLES[method]
    ranks = range(1, len(duties) + 1)
    axes.plot(ranks, sorted(duties, reverse=True), line[1:], color=colour, drawstyle="steps-mid")


def _frame_duties(axes: Axes) -> None:
    axes.set(title="Each node's duty", xlabel="nodes, busiest first", ylim=(0, 1.02))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    _in_percent(axes)


def _in_percent(axes: Axes) -> None:
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def _saved(figure: Figure, title: str, file_format: str) -> bytes:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    figure.suptitle(title, parse_math=False)
    figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize="small")
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # it is drawn as a box
        figure.savefig(buffer, format=file_format, dpi=120)
    return buffer.getvalue()
