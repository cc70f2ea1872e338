"""Accuracy on real networks: `python benchmarks/accuracy.py DATA [SECTION ...]`.

DATA has a folder per network, with `readings.csv` and perhaps `nodes.csv` and `edges.csv`. Columns
under 70% full are dropped. The first half is learned from, and the first 500 steps of the second
that are over half full are played, with a quarter of the nodes sampled and default settings. Rivals
are measured in the same run. `pysensors` runs only when named, and needs the `bench` extra.
"""

import sys
from pathlib import Path
from statistics import geometric_mean

import click

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks.real import clocks, controls, targets, tiles, turns, without_memory
from benchmarks.real.sets import Recording, Section, Table, row

_SECTIONS = {
    "turns": turns.TURNS_TAKEN,
    "equal-error": turns.EQUAL_ERROR,
    "tiles": tiles.TILED,
    "controls": controls.CONTROLS,
    "slow": controls.SLOW,
    "jitter": clocks.JITTER,
    "quantities": targets.QUANTITIES,
    "autopilot": targets.AUTOPILOT,
}
_BROKEN = ("keti_temp", "stbernard_temp")  # their failed probes would be most of any error


def report(section: Section, recordings: list[Recording]) -> None:
    table: Table = {}
    for recording in recordings:
        click.echo(f"measuring {recording.name}", err=True)
        if figures := section.measure(recording):
            table[recording.name] = figures
    if not table:
        click.echo(f"\n## {section.title}\n\nNone of these sets applies.")
        return
    click.echo(f"\n## {section.title}\n\n| | {' | '.join(table)} | geometric mean |")
    click.echo("|---" * (len(table) + 2) + "|")
    for name in next(iter(table.values())):
        values = row(table, name)
        mean = f"{geometric_mean(values):.3g}" if (values > 0).all() else ""
        click.echo(f"| {name} | {' | '.join(f'{value:.3g}' for value in values)} | {mean} |")


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("sections", nargs=-1, type=click.Choice([*_SECTIONS, "pysensors"]))
@click.option("--set", "names", multiple=True, help="Only this folder of DATA. Repeatable.")
@click.option("--steps", type=click.IntRange(min=10), default=500, help="Play at most so many.")
@click.option("--short", is_flag=True, help="pysensors: thin each history to 0.6 steps per node.")
@click.option("--gaps", type=click.FloatRange(0, 0.9), default=0.0, help="pysensors: blank more.")
def main(
    data: Path,
    sections: tuple[str, ...],
    names: tuple[str, ...],
    steps: int,
    short: bool,
    gaps: float,
) -> None:
    found = sorted(path.parent.name for path in data.glob("*/readings.csv"))
    if strays := sorted(set(names) - set(found)):
        raise click.UsageError(f"{data / strays[0]} has no readings.csv")
    chosen = names or [name for name in found if name not in _BROKEN]
    if not chosen:
        raise click.UsageError(f"no folder in {data} has a readings.csv")
    recordings = [Recording(data / name, steps) for name in chosen]
    known = _SECTIONS | {"pysensors": without_memory.section(short, gaps)}
    for name in sections or _SECTIONS:
        report(known[name], recordings)


if __name__ == "__main__":
    main()
