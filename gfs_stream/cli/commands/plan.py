"""`gfs-stream plan`: which nodes to sample, to remove or to add, with no broker."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from gfs_stream.base.errors import InputError
from gfs_stream.cli.options.files import readings_option
from gfs_stream.cli.options.model import model_options
from gfs_stream.cli.options.values import FILE, NEW_FILE

if TYPE_CHECKING:
    from gfs_stream.cli.options.model_source import ModelSource


@click.command()
@readings_option(
    "--history",
    help="Past readings, for --remove or --add. Every quantity in them counts.",
    required=False,
)
@click.option(
    "--remove",
    type=click.IntRange(1),
    metavar="N",
    help="Name the N sensors that would be missed least.",
)
@click.option(
    "--add", type=click.IntRange(1), metavar="N", help="Say where N more sensors would help most."
)
@click.option(
    "--places",
    type=FILE,
    help="The positions that --add chooses from.  [default: a grid within the network]",
)
@model_options
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a table.")
@click.option("--plot", type=NEW_FILE, help="Draw the map and its uncertainty: .png, .svg or .pdf.")
def plan(
    *,
    source: "ModelSource",
    history: tuple[Path, ...],
    remove: int | None,
    add: int | None,
    places: Path | None,
    as_json: bool,
    plot: Path | None,
) -> None:
    """List the nodes to sample, remove or add, and the error to expect."""
    if bool(history) != bool(remove or add):
        raise InputError("--remove and --add need --history, and --history needs one of them")
    if history and ((remove and add) or source.budget or source.models):
        raise InputError("give only one of --remove, --add, and --budget with its --model")
    if places and not add:
        raise InputError("--places is for --add")
    if plot is not None and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot: {plot} must end in .png, .svg or .pdf")
    if history:
        from gfs_stream.cli.commands.plan_siting import report_siting

        report_siting(source, history, remove, add, places, as_json, plot)
    else:
        from gfs_stream.cli.commands.plan_report import report_plan

        report_plan(source, as_json, plot)
