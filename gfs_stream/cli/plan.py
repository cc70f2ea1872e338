"""`gfs-stream plan`: which nodes to sample, once, with no broker."""

import json
import math
from pathlib import Path

import click
import numpy as np
import structlog

from gfs_stream.base.errors import InputError
from gfs_stream.cli.model_options import ModelSource, model_options
from gfs_stream.cli.values import NEW_FILE
from gfs_stream.engine.planning import Plan, make_plan


@click.command()
@model_options
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a table.")
@click.option("--plot", type=NEW_FILE, help="Draw the map and its uncertainty: .png, .svg or .pdf.")
def plan(source: ModelSource, as_json: bool, plot: Path | None) -> None:
    """List the nodes to sample, the most useful first, and the error to expect."""
    if plot is not None and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot: {plot} must end in .png, .svg or .pdf")
    model, network, policy = source.load()
    result = make_plan(model, policy)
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
        }
        click.echo(json.dumps(summary))
    else:
        click.echo(_table(names, result, f"{len(model.ids):,} nodes, {model.kind} model"))


def _table(names: list[str], result: Plan, subject: str) -> str:
    names = [name if name.isprintable() else repr(name) for name in names]
    width = max(map(len, ["node", *names]))
    digits = int(np.clip(2 - math.floor(math.log10(result.errors[-1] or 1)), 0, 12))
    errors = [
        f"{error:.1%}" if result.relative else f"{error:.{digits}f}" for error in result.errors
    ]
    unit = "of the field's own spread" if result.relative else "in the readings' unit"
    return "\n".join(
        [
            f"Sample {len(names):,} of {subject}. Expected RMS error: {errors[-1]} {unit}.",
            "",
            f"{'#':>5}  {'node':<{width}}  error with the nodes so far",
            *(f"{i:>5}  {name:<{width}}  {errors[i]}" for i, name in enumerate(names, 1)),
        ]
    )
