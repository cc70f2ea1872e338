"""Finding failing sensors on real networks: `python benchmarks/faults.py DATA [SET …]`.

DATA has a folder per network, with `readings.csv`. A quarter of the nodes report in each tick of
the second half, with a model of the first half or from nothing. It is played as it is, and then
with faults in an eighth of the nodes, or eight if that is more. A fault's size is in standard
deviations of the typical node's history: an offset of 3, a drift of 3 in 200 ticks, and noise of 1.
Exits 1 if sound nodes are named 1% of the time. Those with readings that `fit` would screen out do
not count as sound, so the last column counts every node.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

from gfs_stream import Controller, FieldModel, Policy, Readings, fit_model, read_readings
from gfs_stream.base.arrays import Floats, Mask
from gfs_stream.model.learning.screening import implausible

KINDS = ("stuck", "drift", "offset", "noise")
MOST_NAMED = 0.01
REAL_FAULTS = 3  # a node's cells that `fit` would leave out as no measurements


class Fault(NamedTuple):
    kind: str
    node: int
    start: int


class Run(NamedTuple):
    """A row per tick and a column per node."""

    values: Floats
    std: Floats
    named: Mask


def play(model: FieldModel | None, ids: tuple[str, ...], table: Floats) -> Run:
    controller = Controller(model, Policy(budget=len(ids) // 4), ids=ids)
    values, std = np.full((2, *table.shape), np.nan)
    named = np.zeros(table.shape, bool)
    for tick, row in enumerate(table):
        controller.set_availability(np.arange(len(ids)), np.isfinite(row))
        nodes = controller.open_tick(tick).nodes
        controller.report(nodes, row[nodes])
        if (field := controller.close_tick()) is not None:
            values[tick], std[tick], named[tick, field.suspect] = field.values, field.std, True
    return Run(values, std, named)


def with_faults(table: Floats, sound: Mask, size: float) -> tuple[Floats, list[Fault]]:
    rng, table, faults = np.random.default_rng(0), table.copy(), []
    nodes = rng.permutation(np.flatnonzero(sound & (np.isfinite(table).mean(axis=0) > 0.7)))
    for turn, node in enumerate(nodes[: min(max(8, len(sound) // 8), len(sound) // 4)]):
        fault = Fault(KINDS[turn % 4], node, int(rng.integers(len(table) // 5, len(table) // 3)))
        rest, shift = table[fault.start :, node], 3 * size * rng.choice([-1, 1])
        if fault.kind == "stuck":
            rest[np.isfinite(rest)] = rest[np.isfinite(rest)][0]
        elif fault.kind == "noise":
            rest += rng.normal(0, size, len(rest))
        else:
            rest += shift * (np.arange(len(rest)) / 200 if fault.kind == "drift" else 1)
        faults.append(fault)
    return table, faults


def delays(run: Run, faults: list[Fault]) -> Iterator[str]:
    for kind in KINDS:
        spells = [run.named[f.start :, f.node] for f in faults if f.kind == kind]
        found = [spell.argmax() for spell in spells if spell.any()]
        yield f"{len(found)}/{len(spells)}" + (f" in {np.median(found):.0f}" if found else "")


def measure(model: FieldModel | None, readings: Readings, ticks: int) -> tuple[float, list[str]]:
    """The share of the time that sound nodes were named, and a row of the table."""
    ids, (history, table) = readings.ids, np.split(readings.values, [len(readings.values) // 2])
    table = table[np.isfinite(table).mean(axis=1) > 0.5][:ticks]
    sound = implausible(readings.values).sum(axis=0) < REAL_FAULTS
    size = float(np.nanmedian(np.nanstd(history[:, np.isfinite(history).any(axis=0)], axis=0)))
    clean = play(model, ids, table)
    spoilt, faults = with_faults(table, sound, size)
    run, failing = play(model, ids, spoilt), np.zeros(table.shape, bool)
    for fault in faults:
        failing[fault.start :, fault.node] = True
    share = max(clean.named[:, sound].mean(), run.named[sound & ~failing].mean())
    suspects = run.named & failing & np.isfinite(table) & (run.std > 0)
    # A stuck sensor is estimated from the others, and any other suspect follows its own readings.
    truth = np.where(
        np.isin(np.arange(len(ids)), [f.node for f in faults if f.kind == "stuck"]), table, spoilt
    )
    covered = (np.abs(run.values - truth) < 1.96 * run.std)[suspects]
    named = ", ".join(ids[node] for node in np.flatnonzero(clean.named.any(axis=0)))
    named = named and f"{clean.named.mean():.2%} of all nodes' time: {named}"
    coverage = f"{covered.mean():.0%}" if len(covered) else ""
    return share, [*delays(run, faults), f"{share:.2%}", coverage, named]


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("sets", nargs=-1)
@click.option("--ticks", default=700, show_default=True, help="The most to play.")
@click.option("--from-nothing", is_flag=True, help="Start with no model.")
def main(data: Path, sets: tuple[str, ...], ticks: int, from_nothing: bool) -> None:
    heads = ["set", *KINDS, "sound named", "95% intervals at suspects", "named with none injected"]
    print("Faults found, and the median delay in ticks.\n")
    print("|", " | ".join(heads), "|\n" + "|---" * len(heads) + "|")
    worst = 0.0
    for name in sets or sorted(path.parent.name for path in data.glob("*/readings.csv")):
        readings = read_readings(data / name / "readings.csv")
        kept = np.isfinite(readings.values).mean(axis=0) >= 0.5
        ids = tuple(name for name, keep in zip(readings.ids, kept, strict=True) if keep)
        times, values, half = readings.times, readings.values[:, kept], len(readings.times) // 2
        model = None if from_nothing else fit_model(Readings(ids, times[:half], values[:half]))
        share, cells = measure(model, Readings(ids, times, values), ticks)
        print("|", " | ".join([name, *cells]), "|", flush=True)
        worst = max(worst, share)
    sys.exit(int(worst >= MOST_NAMED))


if __name__ == "__main__":
    main()
