"""The picture of a sweep."""

import io

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from gfs_sim.backtest.sweep import Sweep
from gfs_sim.backtest.trial import Backtest

# Okabe and Ito's colours, which colour-blind readers can tell apart. Rivals are dashed.
_STYLES = {
    "learned": ("#0072B2", "o-"),
    "smooth": ("#009E73", "s-"),
    "bandlimited": ("#E69F00", "^-"),
    "random": ("#56B4E9", "x--"),
    "inverse-distance": ("#777777", "+--"),
}


def picture(backtest: Backtest, sweep: Sweep, title: str, file_format: str) -> bytes:
    """Error and interval coverage against budget."""
    figure = Figure((10, 4.4), layout="constrained")
    errors, coverage = figure.subplots(1, 2, sharex=True)
    labels = {
        "random": f"random nodes, {backtest.model_for_random} model",
        "inverse-distance": "random nodes, inverse distance",
    }
    for method, curve in sweep.curves.items():
        colour, line = _STYLES[method]
        marked = [budget in sweep.budgets for budget in curve]
        rmse, share = np.array([(s.rmse, s.coverage) for s in curve.values()], float).T
        errors.plot(
            list(curve),
            rmse,
            line,
            color=colour,
            ms=4,
            markevery=marked,
            label=labels.get(method, method),
        )
        coverage.plot(list(curve), share, line, color=colour, ms=4, markevery=marked)

    if sweep.target_error is not None:
        errors.axhline(sweep.target_error, color="black", lw=0.8, ls=":", label="target")
    if sweep.best is not None:
        method, budget = sweep.best
        spot = (budget, sweep.curves[method][budget].rmse or 0)
        errors.plot(*spot, "o", ms=11, mfc="none", color="black")
        errors.annotate(str(budget), spot, (0, -18), textcoords="offset points", ha="center")
    errors.set(title="RMSE at unsampled nodes", ylabel="in the readings' units")
    errors.set_ylim(0, 1.05 * errors.get_ylim()[1])

    coverage.axhline(0.95, color="black", lw=0.8)
    coverage.set(title="Readings inside the 95% interval")
    coverage.set_ylim(min(coverage.get_ylim()[0], 0.85), 1)
    coverage.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    coverage.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    for axes in errors, coverage:
        axes.set_xlabel(f"budget (of {len(backtest.ids):,} nodes)")
        axes.set_xlim(0, 1 + 1.03 * max(max(curve) for curve in sweep.curves.values()))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    figure.suptitle(title, parse_math=False)
    figure.legend(loc="outside lower center", ncols=6, frameon=False, fontsize="small")
    buffer = io.BytesIO()
    figure.savefig(buffer, format=file_format, dpi=120)
    return buffer.getvalue()
