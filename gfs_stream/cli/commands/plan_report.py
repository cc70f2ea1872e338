"""Making a plan, and printing it as a table or as JSON."""

import json
import math
from collections.abc import Iterable
from pathlib import Path

import click
import numpy as np
import structlog

from gfs_stream.base.arrays import Indices
from gfs_stream.base.notes import printable
from gfs_stream.cli.options.model_source import ModelSource
from gfs_stream.cli.shell import progress
from gfs_stream.engine.offline.planning import Plan, make_plan
from gfs_stream.model.field_model import FieldModel


def report_plan(source: ModelSource, as_json: bool, plot: Path | None) -> None:
    models, network, policy = source.load()
    plans = {}
    for name, model in models.items():
        others = [other for other in models.values() if other is not model]
        with progress("planning") as advance:
            plans[name] = make_plan(model, policy, network, advance, others)
    first = next(iter(models))
    model, result = models[first], plans[first]
    for problem in result.problems:
        structlog.get_logger().warning(problem)
    names = [result.ids[node] for node in result.nodes]
    if source.bandwidth is not None and len(names) < source.bandwidth:
        structlog.get_logger().warning(
            f"{len(names)} samples cannot determine a field of bandwidth {source.bandwidth}."
        )
    if plot is not None:
        from gfs_stream.pictures.plan_plot import draw_plan

        draw_plan(plot, model, network, result)
    if as_json:
        summary = {
            "nodes": names,
            "node_count": len(result.ids),
            "budget": policy.budget,
            "model": model.kind,
            "objective": result.objective,
            "expected_rmse": float(result.errors[-1]),
            "expected_rmse_by_count": result.errors[1:].tolist(),
            "relative": result.relative,
            "takes_turns": result.takes_turns,
            "duties": {
                result.ids[i]: float(result.duties[i]) for i in _by_duty(result) if result.duties[i]
            },
            "busiest": {"node": result.ids[result.busiest], "duty": float(result.duties.max())},
        }
        if len(plans) > 1:
            summary["quantities"] = {
                name: {"expected_rmse": each.error} for name, each in plans.items()
            }
        click.echo(json.dumps(summary))
    else:
        click.echo(_table(model, result, plans))


def expected(plans: dict[str, Plan]) -> str:
    """The error with the whole plan, in words."""
    if len(plans) > 1:
        return ", ".join(f"{plan.error:.3g} for {name}" for name, plan in plans.items())
    (plan,) = plans.values()
    unit = "of the field's own spread" if plan.relative else "in the readings' unit"
    return f"{figures(plan, [plan.error])[0]} {unit}"


def figures(plan: Plan, errors: Iterable[float]) -> list[str]:
    """With as many digits as give three of the plan's own error."""
    digits = int(np.clip(2 - math.floor(math.log10(plan.error or 1)), 0, 12))
    return [f"{error:.1%}" if plan.relative else f"{error:.{digits}f}" for error in errors]


def listing(names: list[str], columns: dict[str, list[str]]) -> str:
    """A numbered row for each node."""
    numbers = [f"{number:>5}" for number in ["#", *range(1, len(names) + 1)]]
    columns = {"node": list(map(printable, names))} | columns
    padded = [
        np.strings.ljust(cells, max(map(len, cells))).tolist()
        for cells in ([heading, *rest] for heading, rest in columns.items())
    ]
    return "\n".join("  ".join(row).rstrip() for row in zip(numbers, *padded, strict=True))


def _by_duty(result: Plan) -> Indices:
    return np.argsort(-result.duties, kind="stable")


def _table(model: FieldModel, result: Plan, plans: dict[str, Plan]) -> str:
    nodes = _by_duty(result) if result.takes_turns else result.nodes
    names = [result.ids[node] for node in nodes]
    sample = f"Sample {len(result.nodes):,} of {len(result.ids):,} nodes, {model.kind} model"
    summary = f"{sample}. Expected RMS error: {expected(plans)}."
    columns = {"error with the nodes so far": figures(result, result.errors[1:])}
    if result.takes_turns:
        columns = {"duty": [f"{result.duties[node]:4.0%}" for node in nodes]}
        busiest = printable(names[0])
        summary = (
            f"{sample}, in turns. Expected RMS error: {expected(plans)}.\n"
            f"That is over all nodes, in the steady state. The busiest node, {busiest}, "
            f"is sampled in {result.duties.max():.0%} of the ticks."
        )
    return f"{summary}\n\n{listing(names, columns)}"
