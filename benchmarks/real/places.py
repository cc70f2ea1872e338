"""Places beside inverse distance and PyKrige, and what `plan --remove` promises.

python -m benchmarks.real.places FOLDER [places|removal|speed]…
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from gfs_stream import fill_readings, read_network, read_readings
from gfs_stream.base.geometry import distances
from gfs_stream.base.ids import align_readings
from gfs_stream.base.types import Places, Positions, Readings
from gfs_stream.engine.offline.places import with_places
from gfs_stream.engine.snapshot import positions_in
from gfs_stream.model.kriging import Kriging

PLACED = ("molene", "noaa_tmax", "intel_temp", "nw_fires_pm25")
FOLDS = 5
SCORED_STEPS = 150  # PyKrige fits a variogram to each
LAST_STEP = {"intel_temp": 1100}  # a mote fails after it


def recording(folder: Path, name: str) -> Readings:
    readings = read_readings(folder / name / "readings.csv")
    steps = slice(LAST_STEP.get(name))
    return replace(readings, times=readings.times[steps], values=readings.values[steps], std=None)


def inverse_distance(apart: np.ndarray, values: np.ndarray) -> np.ndarray:
    """From the 12 nearest, with the power 2."""
    weights = (apart <= np.sort(apart)[:, [11]]) / np.maximum(apart, 1e-9) ** 2
    return weights @ values / weights.sum(axis=1)


def pykrige(sensors: Positions, places: Positions, values: np.ndarray) -> np.ndarray:
    from pykrige import OrdinaryKriging

    kind = "geographic" if sensors.geographic else "euclidean"
    kriging = OrdinaryKriging(*sensors.coordinates.T, values, "exponential", coordinates_type=kind)
    return kriging.execute("points", *places.coordinates.T)[0]


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(errors))))


def places(folder: Path) -> None:
    """Each fold of stations is left out of `fill`, and is given to it as places."""
    print("| Set | `fill --places` | Inverse distance | PyKrige | 95% band holds |")
    for name in PLACED:
        readings = recording(folder, name)
        table = "files/mote_locs.txt" if name == "intel_temp" else f"{name}/nodes.csv"
        network = read_network(folder / table)
        positions = network.positions.of(positions_in(network.ids, readings.ids))
        ids = np.array(readings.ids)
        rng = np.random.default_rng(0)
        folds = rng.permutation(len(ids)) % FOLDS
        full = np.flatnonzero(np.isfinite(readings.values).mean(axis=1) > 0.5)
        steps = rng.permutation(full)[:SCORED_STEPS]
        rows = []
        for fold in range(FOLDS):
            kept, hidden = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
            filled = fill_readings(align_readings(readings, ids[kept].tolist()))
            there = Places(tuple(ids[hidden]), positions.of(hidden))
            sites = Places(filled.ids, positions.of(kept))
            filled = with_places(filled, sites, set(filled.ids), there, readings.nature)
            for step in steps:
                row = filled.times.index(readings.times[step])
                values = readings.values[step]
                heard = kept[np.isfinite(values[kept])]
                estimates = [
                    filled.values[row, len(kept) :],
                    inverse_distance(distances(positions, hidden, heard), values[heard]),
                    pykrige(positions.of(heard), there.positions, values[heard]),
                ]
                rows.append([*(estimates - values[hidden]), filled.std[row, len(kept) :]])
        *errors, std = np.hstack(rows)
        holds = (np.abs(errors[0]) <= 1.96 * std)[np.isfinite(errors[0])].mean()
        print(f"| {name} |", *(f"{rms(each):.4g} |" for each in errors), f"{holds:.0%} |")


def speed(_: Path) -> None:
    rng = np.random.default_rng(0)
    sensors, there = Positions(rng.random((100, 2))), Positions(rng.random((10_000, 2)))
    history = np.sin(sensors.coordinates @ rng.normal(0, 3, (2, 120))).T
    history += rng.normal(0, 0.05, history.shape)
    for _ in range(2):  # the first pays for imports
        start = time.process_time()
        kriging = Kriging(sensors, there, history)
        kriging.estimate(history[0], np.zeros(100))
        fitted = time.process_time()
    for row in history:
        kriging.estimate(row, np.zeros(100))
    tick = (time.process_time() - fitted) / len(history)
    print(f"10,000 places, 100 sensors: {1e3 * tick:.1f} ms a tick, {fitted - start:.2f} s a fit")


if __name__ == "__main__":
    for section in sys.argv[2:] or ("places", "removal", "speed"):
        globals()[section](Path(sys.argv[1]))
