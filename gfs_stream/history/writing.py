"""Writing readings as a wide CSV."""

import csv
import io
from pathlib import Path

import numpy as np

from gfs_stream.base.arrays import Floats
from gfs_stream.base.atomic import replacing
from gfs_stream.base.ids import guard_id
from gfs_stream.base.types import Readings


def rounded(values: Floats, std: Floats) -> Floats:
    """Each value to the first digit of a third of its `std`. One whose `std` is 0 stays exact."""
    is_estimate = std > 0
    scale = 10 ** -np.floor(np.log10(np.where(is_estimate, std / 3, 1))).clip(-22, 0)
    return np.where(is_estimate, np.round(values * scale) / scale + 0.0, values)


def write_readings(readings: Readings, path: str | Path) -> None:
    """Replace `path` with a row per time, time first. Every value reads back exactly."""
    with replacing(Path(path)) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        # Quoted, so that no semicolon or bar in an id is taken for the separator.
        header = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
        is_plain = not any(mark in name for name in readings.ids for mark in ";|\t\r ")
        (writer if is_plain else header).writerow(["time", *map(guard_id, readings.ids)])
        for time, row in zip(readings.times, readings.values, strict=True):
            # NaN is the one value that differs from itself.
            writer.writerow([guard_id(time), *(x if x == x else "" for x in row.tolist())])
        text.detach()
