"""`check` on real networks, beside SaQC: `python benchmarks/checking.py DATA [SET …]`.

DATA has a folder per network, with `readings.csv`. Faults are added to a fifth of the sensors, from
a step between 30% and 70% of the recording to its end. With σ the median sensor's standard
deviation, they are: stuck, an offset of 1.5σ, a drift to 2.5σ, and noise of 0.5σ. A start is right
within 2% of the recording, or 10% for a drift. A sensor is sound unless its set is known to have a
fault there, and any finding but a gap names it.

SaQC runs if it is installed. Its three tests get the thresholds that do best on each set, chosen
with the answers in hand: most faults found, less sound sensors named, each as a share.
Exits 1 if `check` names more than 2% of the sound sensors.
"""

import importlib.util
import itertools
import sys
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

from gfs_stream import Readings, check_readings, read_readings
from gfs_stream.base.arrays import Floats, Mask

KINDS = ("stuck", "offset", "drifting", "noisy")
MOST_NAMED = 0.02
BROKEN = {"intel_temp": ["18"], "keti_temp": ["419"], "keti_co2": ["648", "724", "562"]}
DIRTY = "stbernard_temp"  # so many of its sensors have real faults that none counts as sound


class Trial(NamedTuple):
    """`faults` has the kind and the first step of each added fault, by node."""

    values: Floats
    faults: dict[int, tuple[str, int]]
    sound: Mask
    sigma: float


def with_faults(name: str, readings: Readings, seed: int) -> Trial:
    rng = np.random.default_rng(seed)
    values = readings.values.copy()
    sigma = float(np.median(np.nanstd(values, axis=0)))
    sound = ~np.isin(readings.ids, BROKEN.get(name, []))
    nodes = rng.permutation(np.flatnonzero(sound & (np.isfinite(values).mean(axis=0) > 0.7)))
    faults = {}
    for turn, node in enumerate(nodes[: round(len(sound) / 5)].tolist(), 2 * seed):
        kind = KINDS[turn % len(KINDS)]
        start = int(rng.uniform(0.3, 0.7) * len(values))
        rest = values[start:, node]
        size = sigma * rng.choice([-1, 1])
        if kind == "stuck":
            rest[np.isfinite(rest)] = rest[np.isfinite(rest)][0]
        elif kind == "noisy":
            rest += rng.normal(0, 0.5 * sigma, len(rest))
        else:
            rest += size * (np.linspace(0, 2.5, len(rest)) if kind == "drifting" else 1.5)
        faults[node] = kind, start
        sound[node] = False
    return Trial(values, faults, sound & (name != DIRTY), sigma)


def scored(trial: Trial, named: list[tuple[int, str, int, int]]) -> Counter[str]:
    """`named` has the node, the kind, and the first and last steps of each finding."""
    counts = Counter(faults=len(trial.faults), sound=int(trial.sound.sum()))
    counts["named"] = len({node for node, *_ in named if trial.sound[node]})
    for node, (kind, start) in trial.faults.items():
        own = [(said, first) for at, said, first, last in named if at == node and last >= start]
        slack = len(trial.values) * (0.1 if kind == "drifting" else 0.02)
        counts["found"] += bool(own)
        counts["kind"] += any(said == kind for said, _ in own)
        counts["start"] += any(abs(first - start) <= slack for _, first in own)
    return counts


def ours(readings: Readings, trial: Trial) -> Counter[str]:
    steps = {when: step for step, when in enumerate([*readings.times, None])}
    named = [
        (readings.ids.index(each.node), each.kind, steps[each.start], steps[each.end])
        for each in check_readings(replace(readings, values=trial.values))
        # No added fault is a spike, so a real one does not count as finding it.
        if each.kind != "missing"
        and (each.kind != "implausible" or trial.sound[readings.ids.index(each.node)])
    ]
    return scored(trial, named)


def saqc_tuned(trial: Trial) -> Counter[str]:
    """Flat lines, and the rolling level and scatter of a sensor's difference from its peers.

    SaQC cannot choose peers, so it is given each sensor's difference from the five most alike.
    It cannot tell a drift from an offset.
    """
    import pandas as pd
    import saqc

    table = pd.DataFrame(trial.values, pd.date_range("2000", periods=len(trial.values), freq="min"))
    table.columns = fields = [str(node) for node in table.columns]
    likeness = table.diff().corr()
    centred = table - table[: len(table) // 4].median().fillna(table.median())
    differences = pd.DataFrame(
        {
            node: centred[node]
            - centred[likeness[node].drop(node).nlargest(5).index].median(axis=1)
            for node in fields
        }
    )
    window = f"{len(table) // 25}min"

    # One sensor at a time, since SaQC copies every column in each call.
    def rolled(frame: pd.DataFrame) -> list[Floats]:
        options = {"window": window, "func": "median", "min_periods": 12}
        return [saqc.SaQC(frame[[at]]).rolling(at, **options).data[at].abs() for at in fields]

    def constant(node: str, steps: int) -> Mask:
        return saqc.SaQC(table[[node]]).flagConstants(node, thresh=0, window=steps).flags[node] > 0

    def named(kind: str, flags: list[Mask]) -> list[tuple[int, str, int, int]]:
        flagged = enumerate(map(np.flatnonzero, flags))
        return [(node, kind, at[0], at[-1]) for node, at in flagged if len(at)]

    levels = rolled(differences)
    scatters = rolled(differences.diff().abs())
    flat = [
        named("stuck", [constant(node, steps) for node in fields])
        for steps in (24, len(table) // 20, len(table) // 5)
    ]
    shifted = [
        named("offset", [level > bar * trial.sigma for level in levels])
        for bar in (0.75, 1, 1.25, 1.5, 2, 3)
    ]
    noisy = [
        named("noisy", [scatter > bar * trial.sigma for scatter in scatters])
        for bar in (0.2, 0.3, 0.4, 0.5, 0.7, 9)
    ]
    return max(
        (scored(trial, a + b + c) for a, b, c in itertools.product(flat, shifted, noisy)),
        key=lambda n: n["found"] / n["faults"] - n["named"] / max(n["sound"], 1),
    )


def row(name: str, tool: str, counts: Counter[str]) -> str:
    shares = [f"{counts[key] / counts['faults']:.1%}" for key in ("found", "kind", "start")]
    named = (
        f"{counts['named']} of {counts['sound']} ({counts['named'] / (counts['sound'] or 1):.1%})"
    )
    cells = [name, tool, str(counts["faults"]), *shares, named, f"{counts['ms'] / 1000:.1f} s"]
    return f"| {' | '.join(cells)} |"


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("sets", nargs=-1)
@click.option("--seed", "seeds", multiple=True, type=int, default=(10,), show_default=True)
@click.option("--nodes", default=60, show_default=True, help="The most to take of a set.")
def main(data: Path, sets: tuple[str, ...], seeds: tuple[int, ...], nodes: int) -> None:
    print("| set | tool | faults | found | right kind | right start | sound named | CPU |")
    print("|---" * 8 + "|")
    tools = ["check", "SaQC"] if importlib.util.find_spec("saqc") else ["check"]
    totals: dict[str, Counter[str]] = {tool: Counter() for tool in tools}
    for name in sets or sorted(path.parent.name for path in data.glob("*/readings.csv")):
        whole = read_readings(data / name / "readings.csv")
        readings = replace(whole, ids=whole.ids[:nodes], values=whole.values[:, :nodes], std=None)
        trials = [with_faults(name, readings, seed) for seed in seeds]
        for tool in tools:
            counts: Counter[str] = Counter()
            began = time.process_time()
            for trial in trials:
                counts += ours(readings, trial) if tool == "check" else saqc_tuned(trial)
            counts["ms"] = round(1000 * (time.process_time() - began))
            totals[tool] += counts
            print(row(name, tool, counts), flush=True)
    for tool, counts in totals.items():
        print(row("all", tool, counts))
    sys.exit(int(totals["check"]["named"] > MOST_NAMED * totals["check"]["sound"]))


if __name__ == "__main__":
    main()
