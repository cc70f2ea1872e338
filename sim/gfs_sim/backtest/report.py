"""A sweep as text and as JSON."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from gfs_sim.backtest.scoring import Score
from gfs_sim.backtest.sweep import Sweep
from gfs_sim.backtest.trial import Backtest
from gfs_stream.base.notes import counted

JSON_VERSION = 1


def as_json(backtest: Backtest, sweep: Sweep) -> dict[str, Any]:
    best = sweep.best
    return {
        "version": JSON_VERSION,
        "node_count": len(backtest.ids),
        "train_steps": len(backtest.history.times),
        "test_steps": len(backtest.played),
        "offline_share": float(1 - backtest.online.mean()),
        "results": [
            {"method": method, "budget": budget, **asdict(score)}
            for method, curve in sweep.curves.items()
            for budget, score in curve.items()
        ],
        "target_error": sweep.target_error,
        "smallest_budgets": sweep.smallest,
        "best": best and {"method": best[0], "budget": best[1]},
    }


def as_text(backtest: Backtest, sweep: Sweep) -> str:
    lines = [
        f"{counted(len(backtest.ids), 'node')}; "
        f"{counted(len(backtest.history.times), 'step')} to learn from, "
        f"{len(backtest.played):,} played; offline {1 - backtest.online.mean():.1%} of the time",
        *_table("RMSE at unsampled nodes", sweep, lambda score: score.rmse, _figure),
        *_table(
            "Readings inside the 95% interval", sweep, lambda score: score.coverage, "{:.1%}".format
        ),
    ]
    if "random" in sweep.curves:
        lines += ["", f"random: nodes drawn at random, with the {backtest.model_for_random} model."]
    if blind := max(s.blind_ticks for curve in sweep.curves.values() for s in curve.values()):
        lines += ["", f"Not scored: {counted(blind, 'tick')} with no node to sample."]
    if sweep.target_error is not None:
        lines += ["", f"Smallest budget with an RMSE of at most {sweep.target_error:g}"]
        lines += [f"  {method:<17} {_verdict(sweep, method)}" for method in sweep.curves]
    return "\n".join(lines)


def _verdict(sweep: Sweep, method: str) -> str:
    curve, budget = sweep.curves[method], sweep.smallest[method]
    if budget is not None:
        return f"{budget} (RMSE {_figure(curve[budget].rmse or 0)})"
    tried = [(score.rmse, budget) for budget, score in curve.items() if score.rmse is not None]
    if not tried:
        return "nothing to score"
    return f"not reached; at best {_figure(min(tried)[0])}, with {min(tried)[1]}"


def _table(
    title: str, sweep: Sweep, pick: Callable[[Score], float | None], show: Callable[[float], str]
) -> list[str]:
    columns = [["budget", *map(str, sweep.budgets)]]
    for method, curve in sweep.curves.items():
        cells = [pick(curve[budget]) for budget in sweep.budgets]
        if any(cell is not None for cell in cells):
            columns.append([method, *("-" if cell is None else show(cell) for cell in cells)])
    if len(columns) == 1:
        return []
    padded = [[cell.rjust(max(map(len, column)) + 2) for cell in column] for column in columns]
    return ["", title, *("".join(row) for row in zip(*padded, strict=True))]


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e9 else f"{value:#.3g}"
