"""The autopilot off the beaten track: `python -m benchmarks.autopilot DATA`, or `--cost NODES`.

DATA is as for `benchmarks/accuracy.py`, which plays each recording from its middle. Here the
scored steps start at other rows. With `--cost`, one refit of a generated network is measured.
"""

import resource
import sys
import time
from pathlib import Path

import click
import numpy as np

from benchmarks.real.sets import Figures, Recording
from benchmarks.real.targets import TARGETS
from gfs_sim.backtest.rivals import TURNS
from gfs_sim.backtest.steering import Steering
from gfs_sim.backtest.trial import Backtest, Settings
from gfs_stream.base.ids import numbered_ids
from gfs_stream.engine.learning.log import MOST_TICKS, Log
from gfs_stream.engine.learning.refit import Refit

_STEPS = 400


def from_row(recording: Recording, start: float) -> Figures:
    """The steps that follow this share of the recording. Junk is played but not scored."""
    trial = Backtest(recording.readings, None, Settings(train=start, ticks=_STEPS))
    if (target := TARGETS.get(recording.name)) is None:
        trial.prepare()
        target = trial.score("learned", len(trial.ids) // 4).rmse_all
    steering = Steering({"": trial}, {"": target})
    pilot = steering.autopilot()
    return {
        "target": target,
        "error / target": pilot.scores[""].rmse_all / target,
        "readings %": 100 * (1 - pilot.saved),
        f"{TURNS} %": 100 * (1 - steering.rival(TURNS).saved),
    }


def cost(node_count: int) -> Figures:
    """A full log, a quarter of it read: first from nothing, then with the model from that."""
    rng, log = np.random.default_rng(0), Log(node_count)
    patterns, field = rng.normal(size=(node_count, 8)), np.zeros(node_count)
    for _ in range(MOST_TICKS):
        field = 0.98 * field + patterns @ rng.normal(size=8) + rng.normal(size=node_count)
        log.append(nodes := np.flatnonzero(rng.random(node_count) < 0.25), field[nodes])
    figures, model, before = {}, None, _peak()
    for name in "first refit", "next refit":
        started = time.process_time()
        trial = Refit(tuple(numbered_ids(node_count)), log.table(), model, None, None)()
        model = trial and trial.model
        figures[f"{name}: CPU s"] = time.process_time() - started
    return figures | {"MB beyond the imports": _peak() - before}


def _peak() -> float:
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def _show(label: str, figures: Figures) -> None:
    click.echo(f"{label:24}" + "   ".join(f"{name} {value:.3g}" for name, value in figures.items()))


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, path_type=Path), required=False)
@click.option("--set", "names", multiple=True, help="Only this folder of DATA. Repeatable.")
@click.option("--start", "starts", type=float, multiple=True, default=(0.3, 0.7))
@click.option("--cost", "node_count", type=click.IntRange(min=2))
def main(
    data: Path | None, names: tuple[str, ...], starts: tuple[float, ...], node_count: int | None
) -> None:
    if node_count:
        _show(f"{node_count} nodes", cost(node_count))
    elif data is None:
        raise click.UsageError("give DATA or --cost")
    else:
        for name in names or sorted(path.parent.name for path in data.glob("*/readings.csv")):
            for start in starts:
                _show(f"{name} from {start:.0%}", from_row(Recording(data / name, _STEPS), start))


if __name__ == "__main__":
    main()
