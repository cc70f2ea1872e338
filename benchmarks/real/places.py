"""Places beside inverse distance and PyKrige, and what `plan --remove` promises.

python -m benchmarks.real.places FOLDER [places|removal|speed]…
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.real.sets import full_columns
from gfs_stream import Controller, Policy, fill_readings, fit_model, read_network, read_readings
from gfs_stream.base.arrays import NO_NODES
from gfs_stream.base.geometry import distances
from gfs_stream.base.ids import align_readings
from gfs_stream.base.types import Places, Positions, Readings
from gfs_stream.engine.offline.places import with_places
from gfs_stream.engine.offline.siting import plan_removal
from gfs_stream.engine.snapshot import positions_in
from gfs_stream.model.kriging import Kriging
from gfs_stream.model.learning.screening import implausible

PLACED = ("molene", "noaa_tmax", "intel_temp", "nw_fires_pm25")
THINNED = (
    "molene",
    "noaa_tmax",
    "intel_temp",
    "keti_temp",
    "keti_humidity",
    "house_temp",
    "house_humidity",
    "park_soil",
)
MOST_STEPS = 2880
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
        print(
            f"| {name} |",
            *(f"{rms(each):.4g} |" for each in errors),
            f"{holds(errors[0], std):.0%} |",
        )


def removal(folder: Path) -> None:
    """Plan from the first half, take 30% of the sensors away, and estimate them in the second."""
    print("| Set | Promised | `fill` | Daemon | `fill`, removing at random | Bands hold |")
    for name in THINNED:
        readings = full_columns(recording(folder, name))
        readings = replace(
            readings, times=readings.times[:MOST_STEPS], values=readings.values[:MOST_STEPS]
        )
        half, size = len(readings.times) // 2, len(readings.ids)
        truth = np.where(implausible(readings.values), np.nan, readings.values)
        plan = plan_removal(readings.ids, {"": truth[:half]}, round(0.3 * size), NO_NODES)[""]
        ours, daemon = (each(readings, plan.nodes, half) for each in (by_fill, by_controller))
        real = truth[half:, plan.nodes]
        draws = [
            np.random.default_rng(seed).permutation(size)[: len(plan.nodes)] for seed in range(2)
        ]
        chance = [by_fill(readings, gone, half)[0] - truth[half:, gone] for gone in draws]
        errors = plan.error, rms(ours[0] - real), rms(daemon[0] - real), rms(np.array(chance))
        bands = (f"{holds(values - real, std):.0%}" for values, std in (ours, daemon))
        print(f"| {name} |", *(f"{each:.3g} |" for each in errors), *bands, "|", flush=True)


def by_fill(readings: Readings, gone: np.ndarray, half: int) -> np.ndarray:
    values = readings.values.copy()
    values[half:, gone] = np.nan
    filled = fill_readings(replace(readings, values=values))
    rows = positions_in(filled.times, readings.times[half:])
    return np.array([filled.values, filled.std])[:, rows][:, :, gone]


def by_controller(readings: Readings, gone: np.ndarray, half: int) -> np.ndarray:
    """As `run --model … --exclude … --control none`, which is started once they have gone."""
    model = fit_model(replace(readings, times=readings.times[:half], values=readings.values[:half]))
    excluded = tuple(readings.ids[node] for node in gone)
    policy = Policy(len(readings.ids), control="none", exclude=excluded, tick=model.dynamics.step)
    controller = Controller(model, policy)
    fields = []
    for tick, row in enumerate(readings.values[half:]):
        controller.open_tick(tick)
        heard = np.setdiff1d(np.flatnonzero(np.isfinite(row)), gone)
        controller.report(heard, row[heard])
        field = controller.close_tick()
        fields.append([field.values[gone], field.std[gone]])
    return np.stack(fields, axis=1)


def holds(errors: np.ndarray, std: np.ndarray) -> float:
    return float((np.abs(errors) <= 1.96 * std)[np.isfinite(errors)].mean())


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
