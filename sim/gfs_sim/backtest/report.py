"""A sweep, and schedules, as text and as JSON."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from gfs_sim.backtest.advice import TOLERANCE, Advice, advise
from gfs_sim.backtest.rivals import HEARTBEAT, ON_CHANGE, TURNS
from gfs_sim.backtest.scoring import Score
from gfs_sim.backtest.steering import SEPARATE, Schedule, Steering
from gfs_sim.backtest.sweep import Sweep
from gfs_sim.backtest.trial import AUTOPILOT, CHANGE, FROM_NOTHING, Backtest
from gfs_stream.base.notes import counted, printable

JSON_VERSION = 1
_MOST_DUTIES = 60
_SHARE = "{:.1%}".format
_WIDTH = 100
_MEANINGS = {
    AUTOPILOT: "the daemon lets nodes rest, and estimates them.",
    CHANGE: "every node measures, and sends past a threshold that the daemon sets.",
    TURNS: "no daemon; nodes take turns, and last values are held. Tuned with hindsight.",
    ON_CHANGE: f"no daemon; one threshold, tuned with hindsight, and a {HEARTBEAT}-tick heartbeat.",
    "learned": "as autopilot, but with a model fitted to the earlier rows, and --no-learn.",
    SEPARATE: "a schedule per quantity; a node wakes when any of them asks.",
}


def as_json(
    steering: Steering, schedules: Sequence[Schedule], sweep: Sweep | None, measure_cost: float
) -> dict[str, Any]:
    """One quantity has a `sweep`, and its scores stand in each schedule's own object."""
    ids = steering.first.ids
    advice = advise(steering, schedules, measure_cost)
    figures = _played(list(steering.trials.values())) | {
        "measure_cost": measure_cost,
        "recommendation": advice and _advice_as_json(advice, measure_cost),
        "schedules": [_schedule(schedule, ids, measure_cost) for schedule in schedules],
    }
    if sweep is None:
        return figures | {
            "targets": dict(steering.targets),
            "max_errors": dict(steering.max_errors),
        }
    best = sweep.best
    return figures | {
        "results": [
            {"method": method, "budget": budget, **asdict(score), **_duties(score.duties, ids)}
            for method, curve in sweep.curves.items()
            for budget, score in curve.items()
        ],
        "target_error": sweep.target_error,
        "max_error": next(iter(steering.max_errors.values()), None),
        "smallest_budgets": sweep.smallest,
        "best": best and {"method": best[0], "budget": best[1]},
    }


def as_text(
    steering: Steering, schedules: Sequence[Schedule], sweep: Sweep | None, measure_cost: float
) -> str:
    """The schedules and the recommendation first, since they answer the question."""
    lines = [_heading(list(steering.trials.values()))]
    if schedules:
        lines += ["", _goal(steering), *_schedules(schedules, steering.targets, measure_cost)]
    for name in schedules[0].crossings if schedules else ():
        lines += _crossings(schedules, name)
    if advice := advise(steering, schedules, measure_cost):
        lines += ["", *_advice_as_text(advice, steering, measure_cost)]
    if sweep is not None and sweep.curves:
        lines += _budgets(steering.first, sweep)
    return "\n".join(lines)


def _budgets(backtest: Backtest, sweep: Sweep) -> list[str]:
    lines = [
        *_table("RMSE at unsampled nodes", sweep, lambda score: score.rmse, figure_text),
        *_table("RMSE over all nodes", sweep, lambda score: score.rmse_all, figure_text),
        *_table("Readings inside the 95% interval", sweep, lambda score: score.coverage, _SHARE),
        *_table("Duty of the busiest node", sweep, lambda score: score.busiest, _SHARE),
        *_counts(sweep),
    ]
    if "random" in sweep.curves:
        model = backtest.model_for_random
        lines += ["", f"random: nodes drawn at random, with the {model} model and no memory."]
    scores = [score for curve in sweep.curves.values() for score in curve.values()]
    if blind := max(score.blind_ticks for score in scores):
        lines += ["", f"Not scored: {counted(blind, 'tick')} with no node to sample."]
    lines += _node_by_node(backtest.ids, sweep)
    if (target := sweep.target_error) is not None:
        lines += ["", f"Smallest budget with an RMSE of at most {target:g} at unsampled nodes"]
        lines += [f"  {method:<17} {_verdict(sweep, method)}" for method in sweep.curves]
    return lines


def _played(trials: Sequence[Backtest]) -> dict[str, Any]:
    online, first = np.any([trial.online for trial in trials], axis=0), trials[0]
    return {
        "version": JSON_VERSION,
        "node_count": len(first.ids),
        "train_steps": len(first.history.times),
        "test_steps": len(first.played),
        "offline_share": float(1 - online.mean()),
        "nodes": first.ids,
    }


def _duties(duties: Sequence[float], ids: Sequence[str]) -> dict[str, Any]:
    busiest = {"node": ids[int(np.argmax(duties))], "duty": max(duties)}
    return {"duties": [round(duty, 4) for duty in duties], "busiest": busiest}


def _schedule(schedule: Schedule, ids: Sequence[str], measure_cost: float) -> dict[str, Any]:
    keys = ["method", "budget", "measured", "sent", "available", "saved"]
    if schedule.method in FROM_NOTHING:
        keys += ["lead_in", "saved_from_start"]
    figures = {key: getattr(schedule, key) for key in keys} | _duties(schedule.duties, ids)
    figures["energy"] = schedule.energy(measure_cost)
    if schedule.method == ON_CHANGE:
        figures["threshold"] = schedule.setting
    scores = {name: asdict(score) for name, score in schedule.scores.items()}
    for score in scores.values():
        del score["duties"]
    for name, crossings in schedule.crossings.items():
        scores[name]["crossings"] = crossings._asdict()
    if len(scores) > 1:
        return figures | {"quantities": scores}
    return next(iter(scores.values())) | figures


def _advice_as_json(advice: Advice, measure_cost: float) -> dict[str, Any]:
    schedule = advice.schedule
    worst = {name: score.worst for name, score in schedule.scores.items()}
    return {
        "method": schedule.method,
        "holds_target": advice.holds,
        "energy": schedule.energy(measure_cost),
        "worst": worst if len(worst) > 1 else next(iter(worst.values())),
        "command": advice.command,
    }


def _advice_as_text(advice: Advice, steering: Steering, measure_cost: float) -> list[str]:
    schedule = advice.schedule
    energy = _SHARE(schedule.energy(measure_cost))
    worst = ", ".join(
        f"{cell_text(score.worst, figure_text)} for {printable(name)}".removesuffix(" for ")
        for name, score in schedule.scores.items()
    )
    if advice.holds:
        verdict = f"Recommended: {schedule.method}."
    else:
        verdict = f"Nothing came within {TOLERANCE - 1:.0%} of the target. "
        verdict += f"The nearest is {schedule.method}."
    sentences = [
        verdict,
        f"It took {energy} of the energy of reporting in every tick.",
        f"Its worst error was {worst}.",
    ]
    if steering.targets and steering.max_errors:
        sentences.append("Only nodes that always measure can keep to --max-error.")
    return [*textwrap.wrap(" ".join([*sentences, advice.setup]), _WIDTH), f"  {advice.command}"]


def _goal(steering: Steering) -> str:
    def amounts(errors: Mapping[str, float]) -> str:
        each = (f"{e:g} for {printable(name)}" if name else f"{e:g}" for name, e in errors.items())
        return ", ".join(each)

    goals = []
    if steering.targets:
        goals.append(f"the RMSE over all nodes to {amounts(steering.targets)}")
    if steering.max_errors:
        goals.append(f"the worst error to {amounts(steering.max_errors)}")
    return f"Keeping {', and '.join(goals)}" if goals else "Wakes, and each RMSE over all nodes"


def _heading(trials: Sequence[Backtest]) -> str:
    played = _played(trials)
    return (
        f"{counted(played['node_count'], 'node')}; "
        f"{counted(played['train_steps'], 'step')} to learn from, "
        f"{played['test_steps']:,} played; offline {played['offline_share']:.1%} of the time"
    )


def _counts(sweep: Sweep) -> list[str]:
    if (changing := sweep.curves.get(ON_CHANGE)) is None:
        return []
    others = [(name, curve) for name, curve in sweep.curves.items() if name != ON_CHANGE][:1]
    columns = [["budget", *map(str, sweep.budgets)]] + [
        [name, *(f"{curve[m].measured:,} / {curve[m].sent:,}" for m in sweep.budgets)]
        for name, curve in [*others, (ON_CHANGE, changing)]
    ]
    title = f"Readings measured / sent ({ON_CHANGE} measures always, and sends within the budget)"
    return ["", title, *aligned_lines(columns)]


def _node_by_node(ids: Sequence[str], sweep: Sweep) -> list[str]:
    method, budget = sweep.featured
    score = sweep.curves[method][budget]
    order = np.argsort(np.negative(score.duties), kind="stable")
    # A line must not break between a node and its duty.
    cells = [f"{printable(ids[i])}\0{score.duties[i]:.0%}" for i in order[:_MOST_DUTIES]]
    if len(ids) > len(cells):
        cells.append(f"and {len(ids) - len(cells):,} more in --json")
    duties = textwrap.indent(textwrap.fill(", ".join(cells), 98, break_on_hyphens=False), "  ")
    steady = cell_text(score.steady_rmse_all, figure_text)
    title = f"{method}, budget {budget}: steady RMSE {steady} over all nodes. Duties, busiest first"
    return ["", title, duties.replace("\0", " ")]


def _schedules(
    schedules: Sequence[Schedule], targets: Mapping[str, float], measure_cost: float
) -> list[str]:
    def error(schedule: Schedule, name: str) -> str:
        rmse = schedule.scores[name].rmse_all
        is_over = rmse is not None and rmse > targets.get(name, np.inf)
        return cell_text(rmse, figure_text) + ("*" if is_over else " ")

    columns = [["schedule", *(s.method for s in schedules)]]
    if any(s.budget for s in schedules):
        columns.append(["budget", *(str(s.budget or "-") for s in schedules)])
    columns += [
        ["measured", *(f"{s.measured:,}" for s in schedules)],
        ["sent", *(f"{s.sent:,}" for s in schedules)],
        ["saved", *(_SHARE(s.saved) for s in schedules)],
        ["energy", *(_SHARE(s.energy(measure_cost)) for s in schedules)],
        ["busiest", *(_SHARE(max(s.duties)) for s in schedules)],
    ]
    is_over = False
    for name in schedules[0].scores:
        errors = [error(s, name) for s in schedules]
        is_over |= any(cell.endswith("*") for cell in errors)
        columns.append([f"{printable(name)} RMSE ".lstrip(), *errors])
        columns.append(
            ["worst", *(cell_text(s.scores[name].worst, figure_text) for s in schedules)]
        )
    notes = [f"{s.method}: {_MEANINGS[s.method]}" for s in schedules]
    notes += [
        f"The daemon began from nothing, {counted(s.lead_in, 'row')} before the played ones."
        for s in schedules
        if s.lead_in
    ]
    notes.append(
        f"energy: with a measurement at {measure_cost:g} times the cost of a transmission "
        "(--measure-cost)."
    )
    if is_over:
        notes.append("*: over the target.")
    return [*aligned_lines(columns), "", *dict.fromkeys(notes)]


def _crossings(schedules: Sequence[Schedule], name: str) -> list[str]:
    headings = ["schedule", "on time", "late", "missed", "false"]
    rows = [[s.method, *map(str, s.crossings[name])] for s in schedules]
    title = f"Crossings of the limits of {printable(name)}".removesuffix(" of ")
    return ["", title, *aligned_lines(list(zip(headings, *rows, strict=True)))]


def _verdict(sweep: Sweep, method: str) -> str:
    curve, budget = sweep.curves[method], sweep.smallest[method]
    if budget is not None:
        sends = " sent a tick, with every node measuring" if method == ON_CHANGE else ""
        return f"{budget} (RMSE {figure_text(curve[budget].rmse or 0)}){sends}"
    tried = [(score.rmse, budget) for budget, score in curve.items() if score.rmse is not None]
    if not tried:
        return "nothing to score"
    return f"not reached; at best {figure_text(min(tried)[0])}, with {min(tried)[1]}"


def _table(
    title: str, sweep: Sweep, pick: Callable[[Score], float | None], show: Callable[[float], str]
) -> list[str]:
    columns = [["budget", *map(str, sweep.budgets)]]
    for method, curve in sweep.curves.items():
        cells = [pick(curve[budget]) for budget in sweep.budgets]
        if any(cell is not None for cell in cells):
            columns.append([method, *(cell_text(cell, show) for cell in cells)])
    return ["", title, *aligned_lines(columns)] if len(columns) > 1 else []


def aligned_lines(columns: Sequence[Sequence[str]]) -> list[str]:
    padded = [[cell.rjust(max(map(len, column)) + 2) for cell in column] for column in columns]
    return ["".join(row).rstrip() for row in zip(*padded, strict=True)]


def cell_text(value: float | None, show: Callable[[float], str]) -> str:
    return "-" if value is None else show(value)


def figure_text(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e9 else f"{value:#.3g}"
