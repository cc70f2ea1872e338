"""`gfs-stream plan`: which nodes to sample, and how often, with no broker."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from gfs_stream.base.errors import InputError
from gfs_stream.cli.options.model import model_options
from gfs_stream.cli.options.values import NEW_FILE

if TYPE_CHECKING:
    from gfs_stream.cli.options.model_source import ModelSource


@click.command()
@model_options
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a table.")
@click.option("--plot", type=NEW_FILE, help="Draw the map and its uncertainty: .png, .svg or .pdf.")
def plan(source: "ModelSource", as_json: bool, plot: Path | None) -> None:
    """List the nodes to sample, or how often each takes its turn, and the error to expect."""
    if plot is not None and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot: {plot} must end in .png, .svg or .pdf")
    from gfs_stream.cli.commands.plan_report import report_plan

    report_plan(source, as_json, plot)
