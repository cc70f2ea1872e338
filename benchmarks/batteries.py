"""Battery life under each control: `python -m benchmarks.batteries FOLDER TARGET`.

The first rows of FOLDER's `readings.csv` are played through Mosquitto by simulated Wi-Fi and
LoRaWAN devices, to a daemon that starts from an empty state folder with TARGET as its error. Plain
send-on-change has a heartbeat of 48 ticks and holds last values. Its threshold is tuned with
hindsight, on the same devices and losses. Days are from a full battery, at each run's mean drain.
"""

import itertools
import math
from dataclasses import asdict, replace
from pathlib import Path

import click

from benchmarks.fleet import error_of, play
from gfs_sim.backtest.rivals import HEARTBEAT
from gfs_sim.fleet.air import Air
from gfs_sim.fleet.device import Habits
from gfs_sim.fleet.fleet import Fleet
from gfs_sim.fleet.report import figures
from gfs_sim.fleet.scene import recorded_scene
from gfs_stream import read_readings

# A LoRaWAN sensor hears too late for `ahead`, so it rests by `interval`.
RADIOS = {"Wi-Fi": (None, "ahead"), "LoRaWAN": ("ttn", "interval")}
_HALVINGS = 8


def left_alone(scene, habits, ticks):
    """The figures of a fleet with no daemon, whose last values are held."""
    fleet = Fleet(scene, habits, 0, Air(scene.quantities, "", scene.step))
    for count, fleet.air.truth in enumerate(itertools.islice(scene.rows(0), ticks), 1):
        fleet.run(count * scene.step)
        fleet.score(fleet.held)
    return asdict(figures(fleet, fleet.tallies[0], fleet.tallies[-1]))


def tuned_script(scene, preset, target, ticks):
    habits = Habits(preset, "none", periods=(HEARTBEAT, HEARTBEAT))
    low, high = target / 2, 8 * target
    for _ in range(_HALVINGS):
        middle = math.sqrt(low * high)
        error = error_of(left_alone(scene, replace(habits, threshold=middle), ticks))
        low, high = (middle, high) if error <= target else (low, middle)
    return left_alone(scene, replace(habits, threshold=low), ticks)


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("target", type=float)
@click.option("--ticks", type=click.IntRange(min=100), default=2000, help="Play at most so many.")
def main(folder, target, ticks):
    readings = folder / "readings.csv"
    scene = recorded_scene({"temperature": read_readings(readings)})
    click.echo("| Radio | Control | RMS error | Readings | First flat battery | Over no daemon |")
    click.echo("|---|---|--:|--:|--:|--:|")
    for radio, (preset, resting) in RADIOS.items():
        rows = {}
        for control in "change", resting:
            both = f"--control {control}" + (f" --preset {preset}" if preset else "")
            result = play(readings, both, f"--target-error {target}", f"--ticks {ticks}")
            rows[f"`{control}`"] = result["daemon"]
        rows["plain send-on-change"] = tuned_script(scene, preset, target, ticks)
        rows["no daemon"] = alone = result["no_daemon"]
        for control, row in rows.items():
            days = row["first_flat_days"]
            click.echo(
                f"| {radio} | {control} | {error_of(row):.3f} | {row['share']:.1%} | "
                f"{days:,.0f} days | {days / alone['first_flat_days']:.2f} |"
            )


if __name__ == "__main__":
    main()
