"""`gfs-sim backtest`."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from gfs_sim.backtest.advice import MEASURE_COST
from gfs_sim.backtest.grid import Grid, grid_as_json, grid_as_text, play_grid
from gfs_sim.backtest.own_sampler import ARGUMENTS, load_sampler
from gfs_sim.backtest.quantities import fit_each, trials_of
from gfs_sim.backtest.report import as_json, as_text
from gfs_sim.backtest.rivals import ON_CHANGE, RIVALS
from gfs_sim.backtest.steering import Schedule, Steering
from gfs_sim.backtest.sweep import Sweep, play_schedules, require_scored, sweep
from gfs_sim.backtest.trial import AUTOPILOT, CHANGE, FROM_NOTHING, METHODS, Backtest, Settings
from gfs_sim.cli.playing import SHARE, Number, seed_option
from gfs_sim.cli.quantities import named_errors, named_paths, read_quantity, side_by_side
from gfs_stream.base.atomic import replacing
from gfs_stream.base.types import Network, Readings
from gfs_stream.cli.commands.fit import check_destination, optional_network
from gfs_stream.cli.options.alarms import Limits, alarm_options, given_alarms, with_quantities
from gfs_stream.cli.options.files import file_options, readings_option
from gfs_stream.cli.options.model import DUTY
from gfs_stream.cli.options.values import FILE, NEW_FILE, split_ids
from gfs_stream.cli.shell import log_notes, progress
from gfs_stream.tables.options import FileOptions

_PICTURE_FORMATS = ("png", "svg", "pdf")


def _budgets(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> list[int]:
    parts = [part.strip() for text in texts for part in text.split(",")]
    for part in parts:
        if not re.fullmatch(r"0*[1-9][0-9]{0,11}", part):
            raise click.BadParameter(f"{part!r} is not a whole number of at least 1")
    return [int(part) for part in parts]


def _list_of(kind: click.ParamType) -> Callable[..., list[Any]]:  # type: ignore[type-arg]
    def convert(context: click.Context, option: click.Parameter, text: str) -> list[Any]:
        return [kind.convert(part.strip(), option, context) for part in text.split(",")]

    return convert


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
    help="Play each control to keep to this RMSE over all nodes, and recommend one. "
    "With --budget, --plot or --json, also sweep the budgets.",
)
@click.option(
    "--max-error",
    "max_errors",
    multiple=True,
    metavar="[NAME=]E",
    help="The largest error allowed at any node. Only reporting on change can promise one.",
)
@alarm_options
@click.option(
    "--measure-cost",
    type=Number(0, 1e9),
    default=MEASURE_COST,
    metavar="R",
    help="A measurement's energy over a transmission's: about 1 or more for CO2 and dust.",
)
@click.option(
    "--method",
    "methods",
    type=click.Choice([*METHODS, *FROM_NOTHING]),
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
    "epsilons",
    default=str(Settings.epsilon),
    callback=_list_of(SHARE),
    metavar="E,E,...",
    help="More outages: the chance per tick that a node goes offline, or comes back. "
    "Several values are compared.",
)
@click.option(
    "--bandwidth",
    type=click.IntRange(min=1),
    metavar="K",
    help="Of the bandlimited model.  [default: half the budget]",
)
@click.option(
    "--max-exchanges",
    "exchanges",
    default=str(Settings.max_exchanges),
    callback=_list_of(click.IntRange(min=0)),
    metavar="K0,K0,...",
    help="Improving exchanges per tick. Several values are compared.",
)
@click.option(
    "--sampler",
    metavar="MODULE:FUNCTION",
    help=f"Compare your own choice of nodes too. The function may ask for {', '.join(ARGUMENTS)}.",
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
    max_errors: tuple[str, ...],
    alarm_below: Limits,
    alarm_above: Limits,
    measure_cost: float,
    epsilons: list[float],
    exchanges: list[int],
    in_json: bool,
    plot: Path | None,
    file_options: FileOptions,
    **settings: Any,
) -> None:
    """Find out from past readings what each control would save.

    The later rows are played through the daemon's controller, with no broker, and its estimates
    are compared with the recorded readings. Without a target, this prints error against budget.

    \b
      gfs-sim backtest --readings readings.csv --target-error 0.2
    """
    paths = named_paths(readings)
    files = [path for group in paths.values() for path in group]
    goals = named_errors("--target-error", targets, list(paths))
    bounds = named_errors("--max-error", max_errors, list(paths))
    settings["alarms"] = with_quantities(given_alarms(alarm_below, alarm_above), list(paths))
    settings |= {"epsilon": epsilons[0], "max_exchanges": exchanges[0]}
    is_grid = len(epsilons) > 1 or len(exchanges) > 1
    if is_grid and (goals or bounds or settings["alarms"] or len(paths) > 1):
        raise click.UsageError(
            "several values of --epsilon or --max-exchanges are compared for one quantity and "
            "a --budget, with no target and no alarms"
        )
    if settings["sampler"] is not None:
        if len(paths) > 1:
            raise click.UsageError("--sampler is compared for one quantity")
        load_sampler(settings["sampler"])
    _check_goals(Settings(**settings), bool(goals), bool(bounds))
    if plot is not None:
        if plot.suffix[1:].lower() not in _PICTURE_FORMATS:
            raise click.BadParameter(f"{plot} must end in .png, .svg or .pdf", param_hint="--plot")
        check_destination(plot, *files, graph, nodes)
    network = optional_network(graph, nodes, file_options)
    tables = {name: read_quantity(name, group, file_options) for name, group in paths.items()}
    tables, step = side_by_side(tables) if len(tables) > 1 else (tables, None)
    for name in "include", "exclude":
        settings[name] = split_ids(settings[name], (network or next(iter(tables.values()))).ids)

    has_goal = bool(goals or bounds)
    scheduled = [*FROM_NOTHING, *RIVALS] if len(tables) == 1 else list(FROM_NOTHING)
    needs_budgets = not set(settings["methods"]) <= {*scheduled, "learned"}
    needs_budgets |= settings["sampler"] is not None
    sweeps = any([budgets, plot, in_json, needs_budgets, not has_goal, not settings["memory"]])
    if not sweeps:
        settings["methods"] = settings["methods"] or scheduled

    trials = _prepared(tables, network, Settings(**settings), budgets)
    title = f"Backtest of {click.format_filename(files[0], shorten=True)}"
    title += f" and {len(files) - 1} more" if len(files) > 1 else ""
    if is_grid:
        with progress("playing") as advance:
            grid = play_grid(next(iter(trials.values())), budgets, epsilons, exchanges, advance)
        click.echo(json.dumps(grid_as_json(grid)) if in_json else grid_as_text(grid))
        if plot is not None:
            _draw_grid(grid, title, plot)
        return
    steering = Steering(trials, goals, step, bounds)
    schedules, curves = _play(steering, budgets, sweeps)
    if in_json:
        click.echo(json.dumps(as_json(steering, schedules, curves, measure_cost)))
    else:
        click.echo(as_text(steering, schedules, curves, measure_cost))
    if plot is not None:
        _draw(steering, schedules, curves, title, plot)


# NAME=FILE is no path, so `named_paths` checks that the files exist.
next(option for option in backtest.params if option.name == "readings").type = click.Path()


def _check_goals(settings: Settings, has_target: bool, has_bound: bool) -> None:
    if AUTOPILOT in settings.methods and not has_target:
        raise click.UsageError(f"--method {AUTOPILOT} needs --target-error")
    if CHANGE in settings.methods and not (has_target or has_bound):
        raise click.UsageError(f"--method {CHANGE} needs --target-error or --max-error")
    if has_bound and not (settings.runs(CHANGE) or settings.runs(ON_CHANGE)):
        raise click.UsageError(f"--max-error is for --method {CHANGE} or {ON_CHANGE}")


def _prepared(
    tables: dict[str, Readings], network: Network | None, settings: Settings, budgets: list[int]
) -> dict[str, Backtest]:
    if len(tables) > 1:
        trials = trials_of(tables, network, settings)
    else:
        trials = {name: Backtest(table, network, settings) for name, table in tables.items()}
    first = next(iter(trials.values()))
    for budget in budgets:
        first.check_budget(budget)
    with progress("fitting") as advance:
        if len(trials) > 1:
            fit_each(trials, advance)
        else:
            first.prepare(advance)
    for name, trial in trials.items():
        log_notes(f"{name}: {note}" if len(trials) > 1 else note for note in trial.notes)
    return trials


def _play(
    steering: Steering, budgets: list[int], sweeps: bool
) -> tuple[list[Schedule], Sweep | None]:
    """Budgets are swept for one quantity. For several, they limit each schedule."""
    is_several = len(steering.trials) > 1
    schedules = []
    has_goal = bool(steering.targets or steering.max_errors)
    if is_several or has_goal or steering.first.settings.alarms:
        with progress("playing") as advance:
            ceilings = () if has_goal and not is_several else budgets
            schedules = play_schedules(steering, ceilings, advance)
    curves = None
    if sweeps and not is_several:
        target = next(iter(steering.targets.values()), None)
        with progress("playing each budget") as advance:
            curves = sweep(steering.first, budgets, target, advance)
    if curves is None or not curves.curves:
        require_scored(schedules)
    return schedules, curves


def _draw(
    steering: Steering, schedules: list[Schedule], curves: Sweep | None, title: str, path: Path
) -> None:
    from gfs_sim.backtest import plot  # Matplotlib is slow to import

    file_format = path.suffix[1:].lower()
    if curves is None:
        content = plot.picture_together(steering, schedules, title, file_format)
    else:
        content = plot.picture(steering.first, schedules, curves, title, file_format)
    with replacing(path) as file:
        file.write(content)


def _draw_grid(grid: Grid, title: str, path: Path) -> None:
    from gfs_sim.backtest import plot

    with replacing(path) as file:
        file.write(plot.picture_of_grid(grid, title, path.suffix[1:].lower()))
