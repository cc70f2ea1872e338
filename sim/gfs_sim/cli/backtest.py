"""`gfs-sim backtest`."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import click

from gfs_sim.backtest.quantities import fit_each, trials_of
from gfs_sim.backtest.report import as_json, as_text, together_as_json, together_as_text
from gfs_sim.backtest.steering import Steering
from gfs_sim.backtest.sweep import sweep, sweep_together
from gfs_sim.backtest.trial import AUTOPILOT, METHODS, Backtest, Settings
from gfs_sim.cli.playing import SHARE, Number, seed_option
from gfs_sim.cli.quantities import named_paths, named_targets, read_quantity, side_by_side
from gfs_stream.base.atomic import replacing
from gfs_stream.cli.file_options import file_options, readings_option
from gfs_stream.cli.fit import check_destination, optional_network
from gfs_stream.cli.model_options import DUTY, split_ids
from gfs_stream.cli.shell import log_notes, progress
from gfs_stream.cli.values import FILE, NEW_FILE
from gfs_stream.tables.options import FileOptions

_PICTURE_FORMATS = ("png", "svg", "pdf")


def _budgets(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> list[int]:
    parts = [part.strip() for text in texts for part in text.split(",")]
    for part in parts:
        if not re.fullmatch(r"0*[1-9][0-9]{0,11}", part):
            raise click.BadParameter(f"{part!r} is not a whole number of at least 1")
    return [int(part) for part in parts]


@click.command()
@readings_option("--readings", help="Past readings, or NAME=PATH for each of several quantities.")
@click.option("--graph", type=FILE, help="The network. The graph models need it.")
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
    "targets",
    multiple=True,
    metavar="[NAME=]RMSE",
    help="Name the smallest budget with at most this RMSE at the unsampled nodes, "
    "and play the autopilot, which keeps to it over all nodes.",
)
@click.option(
    "--method",
    "methods",
    type=click.Choice([*METHODS, AUTOPILOT]),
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
@click.option(
    "--memory/--no-memory",
    default=True,
    help="Without it, each field is from its own tick alone.",
)
@click.option(
    "--max-duty",
    default=Settings.max_duty,
    type=DUTY,
    metavar="auto|SHARE",
    help="The most that the controller samples any node, in the long run; 1 is no cap.",
)
@click.option("--include", multiple=True, metavar="ID,ID,...", help="Always sampled when online.")
@click.option("--exclude", multiple=True, metavar="ID,ID,...", help="Never sampled.")
@seed_option
@click.option("--json", "in_json", is_flag=True, help="Print every figure, as JSON.")
@click.option("--plot", type=NEW_FILE, help="Draw the curves, to a .png, .svg or .pdf file.")
@file_options
def backtest(
    *,
    readings: tuple[str, ...],
    graph: Path | None,
    nodes: Path | None,
    budgets: list[int],
    targets: tuple[str, ...],
    in_json: bool,
    plot: Path | None,
    file_options: FileOptions,
    **settings: Any,
) -> None:
    """How many sensors are enough? Error against budget, from your own readings.

    The earlier rows teach the learned model. The later rows are played through the daemon's
    controller, with no broker, and its estimates are compared with the readings it did not sample.
    """
    paths = named_paths(readings)
    files = [path for group in paths.values() for path in group]
    goals = named_targets(targets, list(paths))
    if AUTOPILOT in settings["methods"] and not goals:
        raise click.UsageError(f"--method {AUTOPILOT} needs --target-error")
    if plot is not None:
        if plot.suffix[1:].lower() not in _PICTURE_FORMATS:
            raise click.BadParameter(f"{plot} must end in .png, .svg or .pdf", param_hint="--plot")
        check_destination(plot, *files, graph, nodes)
    network = optional_network(graph, nodes, file_options)
    tables = {name: read_quantity(name, group, file_options) for name, group in paths.items()}
    tables, step = side_by_side(tables) if len(tables) > 1 else (tables, None)
    for name in "include", "exclude":
        settings[name] = split_ids(settings[name], (network or next(iter(tables.values()))).ids)

    if len(tables) > 1:
        steering = Steering(trials_of(tables, network, Settings(**settings)), goals, step)
        outcome = _play_several(steering, budgets)
    else:
        ((name, table),) = tables.items()
        trial = Backtest(table, network, Settings(**settings))
        outcome = _play_one(trial, budgets, goals.get(name))
    click.echo(json.dumps(outcome.figures) if in_json else outcome.text)

    if plot is not None:
        title = f"Backtest of {click.format_filename(files[0], shorten=True)}"
        title += f" and {len(files) - 1} more" if len(files) > 1 else ""
        with replacing(plot) as file:
            file.write(outcome.draw(title, plot.suffix[1:].lower()))


# NAME=FILE is no path, so `named_paths` checks that the files exist.
next(option for option in backtest.params if option.name == "readings").type = click.Path()


class _Outcome(NamedTuple):
    figures: dict[str, Any]
    text: str
    draw: Callable[[str, str], bytes]


def _play_one(trial: Backtest, budgets: list[int], target: float | None) -> _Outcome:
    for budget in budgets:
        trial.check_budget(budget)
    with progress("fitting") as advance:
        trial.prepare(advance)
    log_notes(trial.notes)
    with progress("playing") as advance:
        result = sweep(trial, budgets, target, advance)

    def draw(title: str, file_format: str) -> bytes:
        from gfs_sim.backtest.plot import picture

        return picture(trial, result, title, file_format)

    return _Outcome(as_json(trial, result), as_text(trial, result), draw)


def _play_several(steering: Steering, budgets: list[int]) -> _Outcome:
    for budget in budgets:
        steering.first.check_budget(budget)
    with progress("fitting") as advance:
        fit_each(steering.trials, advance)
    log_notes(f"{name}: {note}" for name, trial in steering.trials.items() for note in trial.notes)
    with progress("playing") as advance:
        result = sweep_together(steering, budgets, advance)

    def draw(title: str, file_format: str) -> bytes:
        from gfs_sim.backtest.plot import picture_together

        return picture_together(steering, result, title, file_format)

    return _Outcome(together_as_json(steering, result), together_as_text(steering, result), draw)
