"""A recording whose sensors share no clock and whose rows are in no order, beside the tidy one."""

import csv
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.real.sets import Figures, Recording, Section, full_columns
from gfs_stream.base.clock import clock_of
from gfs_stream.network import Readings, read_readings

_JITTER = 0.1  # of a step, either way


def write_untidily(readings: Readings, step: float, path: Path) -> None:
    rng = np.random.default_rng(0)
    rows, nodes = rng.permutation(np.argwhere(np.isfinite(readings.values))).T
    shifts = rng.uniform(-_JITTER, _JITTER, len(rows)) * step * 1000
    times = np.array(readings.times, "datetime64[ms]")[rows] + shifts.astype("timedelta64[ms]")
    cells = times.astype(str), np.array(readings.ids)[nodes], readings.values[rows, nodes]
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("time", "id", "value"), *zip(*cells, strict=True)])


def jittered(recording: Recording) -> Figures:
    if (step := clock_of(recording.as_read.times).step) is None:
        return {}
    with tempfile.TemporaryDirectory() as folder:
        write_untidily(recording.as_read, step, path := Path(folder) / "readings.csv")
        trial = recording.prepared(full_columns(read_readings(path)))
    aligned, untidy = recording.ours.rmse, trial.score("learned", recording.budget).rmse
    return {"aligned": aligned, "jittered": untidy, "difference %": 100 * abs(untidy / aligned - 1)}


JITTER = Section("RMSE with jittered times and shuffled rows", jittered)
