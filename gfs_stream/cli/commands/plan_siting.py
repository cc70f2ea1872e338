"""`plan --remove` and `plan --add`: reading their files, and printing the answer."""

import json
from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from gfs_stream.base.arrays import NO_NODES, Indices
from gfs_stream.base.errors import InputError
from gfs_stream.base.ids import align_readings
from gfs_stream.base.notes import counted
from gfs_stream.base.types import Positions
from gfs_stream.cli.commands.plan_report import expected, figures, listing
from gfs_stream.cli.options.model_source import ModelSource
from gfs_stream.cli.shell import log_notes
from gfs_stream.engine.offline.planning import Plan
from gfs_stream.engine.offline.siting import plan_addition, plan_removal
from gfs_stream.engine.snapshot import positions_in
from gfs_stream.history.readings import read_quantities
from gfs_stream.model.learning.screening import implausible
from gfs_stream.model.places import check_places, grid_within, unplaced
from gfs_stream.network.reading import read_places


def report_siting(
    source: ModelSource,
    history: tuple[Path, ...],
    remove: int | None,
    add: int | None,
    places_file: Path | None,
    as_json: bool,
    plot: Path | None,
) -> None:
    options = source.file_options
    network = source.read_network()
    histories = {}
    for readings in read_quantities(history, options):
        log_notes(readings.notes)
        if readings.nature.kind == "field":
            unit = f" ({readings.unit})" if readings.quantity in histories else ""
            histories[readings.quantity + unit] = readings
    if not histories:
        raise InputError("a direction or a counter cannot be estimated from other sensors")
    ids = tuple(dict.fromkeys(node for each in histories.values() for node in each.ids))
    policy = replace(source, budget=len(ids)).policy(ids)  # for --include and --exclude
    policy.named_nodes(ids)
    ids = tuple(node for node in ids if node not in policy.exclude)
    tables = {}
    for name, readings in histories.items():
        values = align_readings(readings, ids).values
        tables[name] = np.where(implausible(values), np.nan, values)
    sensors = None
    if network and network.positions:
        log_notes(network.notes)
        sensors = network.positions.of(positions_in(network.ids, ids))
        log_notes(unplaced(ids, network.ids))

    if remove:
        plans = plan_removal(ids, tables, remove, positions_in(ids, policy.include))
    else:
        if sensors is None:
            raise InputError("--add needs the sensors' positions: give them with --graph")
        places = read_places(places_file, options) if places_file else grid_within(sensors)
        log_notes(check_places(places, ids, sensors))
        plans, sensors = plan_addition(ids, tables, add or 0, sensors, places)
    plan = next(iter(plans.values()))
    log_notes(plan.problems)
    names = [plan.ids[node] for node in plan.nodes]
    title = f"{plan.verb.title()} {counted(len(names), 'sensor')}"
    if plot is not None:
        from gfs_stream.pictures.layout import lay_out_nodes
        from gfs_stream.pictures.plan_plot import draw

        usual = np.full(len(plan.ids), np.nan)
        usual[: len(ids)] = (
            np.ma.masked_invalid(next(iter(tables.values()))).mean(axis=0).filled(np.nan)
        )
        draw(plot, title, plan, lay_out_nodes(plan.ids, sensors, network, None), None, usual)

    if as_json:
        by_name = {name: _summary(each) for name, each in plans.items()}
        summary = {plan.verb: names, **_summary(plan)}
        if add and sensors:
            summary["positions"] = _positions(sensors, plan.nodes)
        click.echo(json.dumps(summary | ({"quantities": by_name} if len(plans) > 1 else {})))
        return
    columns = {}
    if add and sensors:
        rows = _positions(sensors, plan.nodes)
        columns = {axis: [f"{row[axis]:.8g}" for row in rows] for axis in rows[0]}
    for name, each in plans.items():
        errors = each.std[each.nodes] if remove and each.std is not None else each.errors[1:]
        heading = "error at the node" if remove else "error with the nodes so far"
        columns[name if len(plans) > 1 else heading] = figures(each, errors)
    where = "at them" if remove else "over the places"
    click.echo(f"{title}. Expected RMS error {where}: {expected(plans)}.")
    if add:
        now = {name: replace(each, nodes=NO_NODES) for name, each in plans.items()}
        click.echo(f"Without them: {expected(now)}.")
    else:
        click.echo("That is for a future like the history. Allow for twice as much.")
    click.echo(f"\n{listing(names, columns)}")


def _summary(plan: Plan) -> dict[str, object]:
    by_count = {"rmse_by_count": plan.errors.tolist()}
    if plan.verb == "add" or plan.std is None:
        return {"expected_rmse": plan.error} | by_count
    by_node = {plan.ids[node]: plan.std[node] for node in plan.nodes if np.isfinite(plan.std[node])}
    return {"removed_rmse": plan.error, "rmse_by_node": by_node} | by_count


def _positions(positions: Positions, nodes: Indices) -> list[dict[str, float]]:
    axes = ("lon", "lat") if positions.geographic else "xyz"
    return [dict(zip(axes, row, strict=False)) for row in positions.coordinates[nodes].tolist()]
