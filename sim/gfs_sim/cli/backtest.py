"""`gfs-sim backtest`."""

import json
import math
import re
from pathlib import Path
from typing import Any

import click

from gfs_sim.backtest.report import as_json, as_text
from gfs_sim.backtest.sweep import sweep
from gfs_sim.backtest.trial import METHODS, Backtest, Settings
from gfs_sim.cli.playing import SHARE, Number, seed_option
from gfs_stream.base.atomic import replacing
from gfs_stream.cli.file_options import file_options, readings_option
from gfs_stream.cli.fit import check_destination, optional_network
from gfs_stream.cli.model_options import split_ids
from gfs_stream.cli.shell import log_notes, progress
from gfs_stream.cli.values import FILE, NEW_FILE
from gfs_stream.history.readings import read_readings
from gfs_stream.tables.options import FileOptions

_PICTURE_FORMATS = ("png", "svg", "pdf")


def _budgets(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> list[int]:
    parts = [part.strip() for text in texts for part in text.split(",")]
    for part in parts:
        if not re.fullmatch(r"0*[1-9][0-9]{0,11}", part):
            raise click.BadParameter(f"{part!r} is not a whole number of at least 1")
    return [int(part) for part in parts]


@click.command()
@readings_option("--readings", help="Past readings. A gap is an outage.")
@click.option("--graph", type=FILE, help="The network. Without it, only the learned model runs.")
@click.option("--nodes", type=FILE, help="Coordinates to go with a file of edges.")
@click.option(
    "--budget",
    "budgets",
    multiple=True,
    callback=_budgets,
    metavar="M,M,...",
    help="Budgets to try.  [default: six, from 5% to 50% of the nodes]",
)
@click.option(
    "--target-error",
    type=Number(0, math.inf, min_open=True, max_open=True),
    metavar="RMSE",
    help="Name the smallest budget with at most this RMSE at the unsampled nodes.",
)
@click.option(
    "--method",
    "methods",
    type=click.Choice(METHODS),
    multiple=True,
    help="Run only this. Repeatable.",
)
@click.option(
    "--train",
    type=Number(0, 1, max_open=True),
    default=Settings.train,
    metavar="SHARE",
    help="The share of the rows, from the start, to learn from. The rest are played.",
)
@click.option("--ticks", type=click.IntRange(min=1), metavar="N", help="Play at most N rows.")
@click.option(
    "--epsilon",
    type=SHARE,
    default=Settings.epsilon,
    help="More outages: the chance per tick that a node goes offline, or comes back.",
)
@click.option(
    "--bandwidth",
    type=click.IntRange(min=1),
    metavar="K",
    help="Of the bandlimited model.  [default: half the budget]",
)
@click.option(
    "--max-exchanges",
    type=click.IntRange(min=0),
    default=Settings.max_exchanges,
    metavar="K0",
    help="Improving exchanges per tick.",
)
@click.option("--include", multiple=True, metavar="ID,ID,...", help="Always sampled when online.")
@click.option("--exclude", multiple=True, metavar="ID,ID,...", help="Never sampled.")
@seed_option
@click.option("--json", "in_json", is_flag=True, help="Print every figure, as JSON.")
@click.option("--plot", type=NEW_FILE, help="Draw the curves, to a .png, .svg or .pdf file.")
@file_options
def backtest(
    *,
    readings: tuple[Path, ...],
    graph: Path | None,
    nodes: Path | None,
    budgets: list[int],
    target_error: float | None,
    in_json: bool,
    plot: Path | None,
    file_options: FileOptions,
    **settings: Any,
) -> None:
    """How many sensors are enough? Error against budget, from your own readings.

    The earlier rows teach the learned model. The later rows are played through the daemon's
    controller, with no broker, and its estimates are compared with the readings it did not sample.
    """
    if plot is not None:
        if plot.suffix[1:].lower() not in _PICTURE_FORMATS:
            raise click.BadParameter(f"{plot} must end in .png, .svg or .pdf", param_hint="--plot")
        check_destination(plot, *readings, graph, nodes)
    network = optional_network(graph, nodes, file_options)
    table = read_readings(readings, file_options)
    for name in "include", "exclude":
        settings[name] = split_ids(settings[name], (network or table).ids)
    trial = Backtest(table, network, Settings(**settings))
    for budget in budgets:
        trial.check_budget(budget)

    with progress("fitting") as advance:
        trial.prepare(advance)
    log_notes(trial.notes)
    with progress("playing") as advance:
        result = sweep(trial, budgets, target_error, advance)
    click.echo(json.dumps(as_json(trial, result)) if in_json else as_text(trial, result))

    if plot is not None:
        from gfs_sim.backtest.plot import picture

        title = f"Backtest of {click.format_filename(readings[0], shorten=True)}"
        title += f" and {len(readings) - 1} more" if len(readings) > 1 else ""
        with replacing(plot) as file:
            file.write(picture(trial, result, title, plot.suffix[1:].lower()))
