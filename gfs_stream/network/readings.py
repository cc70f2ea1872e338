"""Reading past readings."""

import csv
from pathlib import Path

import numpy as np

from gfs_stream.network.options import DETECT, FileOptions
from gfs_stream.network.types import Readings


def read_readings(path: str | Path, options: FileOptions = DETECT) -> Readings:
    header, *rows = csv.reader(Path(path).read_text(options.encoding).splitlines())
    values = np.array([[float(cell or "nan") for cell in row[1:]] for row in rows])
    return Readings(tuple(header[1:]), tuple(row[0] for row in rows), values)
