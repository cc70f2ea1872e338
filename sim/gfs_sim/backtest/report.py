"""A sweep, and schedules, as text and as JSON."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from gfs_sim.backtest.rivals import ON_CHANGE, RIVALS
from gfs_sim.backtest.scoring import Score
from gfs_sim.backtest.steering import SEPARATE, Schedule, Steering
from gfs_sim.backtest.sweep import Sweep
from gfs_sim.backtest.trial import AUTOPILOT, Backtest
from gfs_stream.base.notes import counted

JSON_VERSION = 1
_MOST_DUTIES = 60
_SHARE = "{:.1%}".format


def as_json(backtest: Backtest, sweep: Sweep) -> dict[str, Any]:
    best, ids = sweep.best, backtest.ids
    return {
        **_played([backtest]),
        "results": [
            {"method": method, "budget": budget, **asdict(score), **_duties(score.duties, ids)}
            for method, curve in sweep.curves.items()
            for budget, score in curve.items()
        ],
        "target_error": sweep.target_error,
        "smallest_budgets": sweep.smallest,
        "best": best and {"method": best[0], "budget": best[1]},
        "schedules": [asdict(s.scores[""]) | _schedule(s, ids) for s in sweep.schedules],
    }


def together_as_json(steering: Steering, schedules: Sequence[Schedule]) -> dict[str, Any]:
    def errors(score: Score) -> dict[str, Any]:
        return {key: value for key, value in asdict(score).items() if key != "duties"}

    return {
        **_played(list(steering.trials.values())),
        "targets": dict(steering.targets),
        "schedules": [
            _schedule(schedule, steering.first.ids)
            | {"quantities": {name: errors(score) for name, score in schedule.scores.items()}}
            for schedule in schedules
        ],
    }


def as_text(backtest: Backtest, sweep: Sweep) -> str:
    lines = [
        _heading([backtest]),
        *_table("RMSE at unsampled nodes", sweep, lambda score: score.rmse, _figure),
        *_table("RMSE over all nodes", sweep, lambda score: score.rmse_all, _figure),
        *_table("Readings inside the 95% interval", sweep, lambda score: score.coverage, _SHARE),
        *_table("Duty of the busiest node", sweep, lambda score: score.busiest, _SHARE),
        *_counts(sweep),
    ]
    if "random" in sweep.curves:
        model = backtest.model_for_random
        lines += ["", f"random: nodes drawn at random, with the {model} model and no memory."]
    scores = [score for curve in sweep.curves.values() for score in curve.values()]
    if blind := max((score.blind_ticks for score in scores), default=0):
        lines += ["", f"Not scored: {counted(blind, 'tick')} with no node to sample."]
    if sweep.curves:
        lines += _node_by_node(backtest.ids, sweep)
    if (target := sweep.target_error) is not None and sweep.curves:
        lines += ["", f"Smallest budget with an RMSE of at most {target:g} at unsampled nodes"]
        lines += [f"  {method:<17} {_verdict(sweep, method)}" for method in sweep.curves]
    if target is not None and sweep.schedules:
        lines += ["", f"Keeping to an RMSE of {target:g} over all nodes, as the daemon does"]
        lines += _schedules(sweep.schedules, {"": target})
    return "\n".join(lines)


def together_as_text(steering: Steering, schedules: Sequence[Schedule]) -> str:
    targets = ", ".join(f"{printable(name)} {e:g}" for name, e in steering.targets.items())
    title = "Wakes, and each RMSE over all nodes" + f" (targets: {targets})" * bool(targets)
    heading = _heading(list(steering.trials.values()))
    return "\n".join([heading, "", title, *_schedules(schedules, steering.targets)])


def printable(name: str) -> str:
    return name if name.isprintable() else repr(name)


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


def _schedule(schedule: Schedule, ids: Sequence[str]) -> dict[str, Any]:
    keys = ["method", "budget", "measured", "sent", "available", "saved"]
    keys += ["lead_in", "saved_from_start"] * (schedule.method == AUTOPILOT)
    return {key: getattr(schedule, key) for key in keys} | _duties(schedule.duties, ids)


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
    return ["", title, *_aligned(columns)]


def _node_by_node(ids: Sequence[str], sweep: Sweep) -> list[str]:
    method, budget = sweep.featured
    score = sweep.curves[method][budget]
    order = np.argsort(np.negative(score.duties), kind="stable")
    # A line must not break between a node and its duty.
    cells = [f"{printable(ids[i])}\0{score.duties[i]:.0%}" for i in order[:_MOST_DUTIES]]
    cells += [f"and {len(ids) - len(cells):,} more in --json"] * (len(ids) > len(cells))
    duties = textwrap.indent(textwrap.fill(", ".join(cells), 98, break_on_hyphens=False), "  ")
    steady = _cell(score.steady_rmse_all, _figure)
    title = f"{method}, budget {budget}: steady RMSE {steady} over all nodes. Duties, busiest first"
    return ["", title, duties.replace("\0", " ")]


def _schedules(schedules: Sequence[Schedule], targets: Mapping[str, float]) -> list[str]:
    def error(schedule: Schedule, name: str) -> str:
        rmse = schedule.scores[name].rmse_all
        is_over = rmse is not None and rmse > targets.get(name, np.inf)
        return _cell(rmse, _figure) + ("*" if is_over else " ")

    columns = [
        ["schedule", *(s.method for s in schedules)],
        *[["budget", *(str(s.budget) for s in schedules)]] * (schedules[0].budget is not None),
        ["measured", *(f"{s.measured:,}" for s in schedules)],
        ["sent", *(f"{s.sent:,}" for s in schedules)],
        ["saved", *(_SHARE(s.saved) for s in schedules)],
        ["busiest", *(_SHARE(max(s.duties)) for s in schedules)],
    ]
    errors = [
        [f"{printable(name) or 'RMSE'} ", *(error(s, name) for s in schedules)]
        for name in schedules[0].scores
    ]
    notes = [_explained(schedule) for schedule in schedules]
    notes += ["*: over the target."] * any(c.endswith("*") for each in errors for c in each[1:])
    return [*_aligned(columns + errors), "", *dict.fromkeys(notes)]


def _explained(schedule: Schedule) -> str:
    if schedule.method in RIVALS:
        return "The rivals hold each node's last value, and were tuned on the played rows."
    if schedule.method == AUTOPILOT:
        return (
            f"{AUTOPILOT}: from nothing, {counted(schedule.lead_in, 'row')} before the played "
            f"ones. Counting those, it saved {schedule.saved_from_start:.1%}."
        )
    if schedule.method == SEPARATE:
        return f"{SEPARATE}: a schedule per quantity; a node wakes when any of them asks."
    return "learned: one schedule, from what was fitted to the earlier rows, with --no-learn."


def _verdict(sweep: Sweep, method: str) -> str:
    curve, budget = sweep.curves[method], sweep.smallest[method]
    if budget is not None:
        sends = " sent a tick, with every node measuring" * (method == ON_CHANGE)
        return f"{budget} (RMSE {_figure(curve[budget].rmse or 0)}){sends}"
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
            columns.append([method, *(_cell(cell, show) for cell in cells)])
    return ["", title, *_aligned(columns)] if len(columns) > 1 else []


def _aligned(columns: Sequence[Sequence[str]]) -> list[str]:
    padded = [[cell.rjust(max(map(len, column)) + 2) for cell in column] for column in columns]
    return ["".join(row).rstrip() for row in zip(*padded, strict=True)]


def _cell(value: float | None, show: Callable[[float], str]) -> str:
    return "-" if value is None else show(value)


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e9 else f"{value:#.3g}"
