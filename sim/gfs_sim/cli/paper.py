"""`gfs-sim paper`."""

from dataclasses import replace
from pathlib import Path

import click

# Listed here so that `--help` need not import the experiments.
EXPERIMENT_NAMES = (
    "sample-size",
    "minnesota",
    "minnesota-maps",
    "shift",
    "reconstruction",
    "dynamic",
    "run-time",
    "fgft",
)


@click.command()
@click.option(
    "--out",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Folder for a PNG and a CSV per experiment, and index.html.",
)
@click.option("--quick", is_flag=True, help="Smaller graphs: seconds rather than minutes.")
@click.option(
    "--only",
    multiple=True,
    type=click.Choice(EXPERIMENT_NAMES),
    metavar="NAME",
    help=f"Run only this experiment; may be repeated. One of {', '.join(EXPERIMENT_NAMES)}.",
)
@click.option(
    "--seeds",
    type=click.IntRange(min=1),
    metavar="N",
    show_default="5, or 2 with --quick",
    help="How many times to draw the graphs and signals.",
)
def paper(out: Path, quick: bool, only: tuple[str, ...], seeds: int | None) -> None:
    """Repeat the experiments of the GFS paper, and print the path of their summary page."""
    from gfs_sim.paper.run import run_experiments
    from gfs_sim.paper.testbed import FULL, QUICK

    scale = QUICK if quick else FULL
    names = [name for name in EXPERIMENT_NAMES if name in only or not only]
    click.echo(run_experiments(names, replace(scale, seeds=seeds or scale.seeds), out))
