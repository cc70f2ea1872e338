"""Making a plan, and printing it as a table or as JSON."""

import json
import math
from pathlib import Path

import click
import numpy as np
import structlog

from gfs_stream.base.arrays import Indices
from gfs_stream.cli.options.model_source import ModelSource
from gfs_stream.cli.shell import progress
from gfs_stream.engine.offline.planning import Plan, make_plan
from gfs_stream.model.field_model import FieldModel


def report_plan(source: ModelSource, as_json: bool, plot: Path | None) -> None:
    model, network, policy = source.load()
    with progress("planning") as advance:
        result = make_plan(model, policy, network, advance)
    for problem in result.problems:
        structlog.get_logger().warning(problem)
    names = [model.ids[node] for node in result.nodes]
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
            "node_count": len(model.ids),
            "budget": policy.budget,
            "model": model.kind,
            "objective": result.objective,
            "expected_rmse": float(result.errors[-1]),
            "expected_rmse_by_count": result.errors[1:].tolist(),
            "relative": result.relative,
            "takes_turns": result.takes_turns,
            "duties": {
                model.ids[i]: float(result.duties[i]) for i in _by_duty(result) if result.duties[i]
            },
            "busiest": {"node": model.ids[result.busiest], "duty": float(result.duties.max())},
        }
        click.echo(json.dumps(summary))
    else:
        click.echo(_table(model, result))


def _by_duty(result: Plan) -> Indices:
    return np.argsort(-result.duties, kind="stable")


def _table(model: FieldModel, result: Plan) -> str:
    nodes = _by_duty(result) if result.takes_turns else result.nodes
    names = [model.ids[i] if model.ids[i].isprintable() else repr(model.ids[i]) for i in nodes]
    width = max(map(len, ["node", *names]))
    digits = int(np.clip(2 - math.floor(math.log10(result.errors[-1] or 1)), 0, 12))
    errors = [
        f"{error:.1%}" if result.relative else f"{error:.{digits}f}" for error in result.errors
    ]
    unit = "of the field's own spread" if result.relative else "in the readings' unit"
    sample = f"Sample {len(result.nodes):,} of {len(model.ids):,} nodes, {model.kind} model"
    summary = [f"{sample}. Expected RMS error: {errors[-1]} {unit}."]
    heading, cells = "error with the nodes so far", errors[1:]
    if result.takes_turns:
        heading, cells = "duty", [f"{result.duties[node]:4.0%}" for node in nodes]
        summary = [
            f"{sample}, in turns. Expected RMS error: {errors[-1]} {unit}.",
            f"That is over all nodes, in the steady state. The busiest node, {names[0]}, "
            f"is sampled in {result.duties.max():.0%} of the ticks.",
        ]
    rows = [f"{i + 1:>5}  {name:<{width}}  {cells[i]}" for i, name in enumerate(names)]
    return "\n".join([*summary, "", f"{'#':>5}  {'node':<{width}}  {heading}", *rows])
