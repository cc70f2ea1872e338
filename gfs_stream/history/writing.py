"""Writing readings as a wide CSV."""

from pathlib import Path

from gfs_stream.base.atomic import replacing
from gfs_stream.base.ids import guard_id
from gfs_stream.base.types import Readings
from gfs_stream.tables.writing import write_rows


def write_readings(readings: Readings, path: str | Path) -> None:
    """Replace `path` with a row per time, time first. Every value reads back exactly."""
    with replacing(Path(path)) as file:
        write_rows([["time", *map(guard_id, readings.ids)]], file, readings.ids)
        # NaN is the one value that differs from itself.
        rows = (
            [guard_id(time), *(x if x == x else "" for x in row.tolist())]
            for time, row in zip(readings.times, readings.values, strict=True)
        )
        write_rows(rows, file, ())
