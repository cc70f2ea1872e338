"""Reading a large history, and what jittered clocks cost a backtest.

The first is a part of `benchmarks.speed`. For the second: python -m benchmarks.reading DATA
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np

from benchmarks.common import Row, shown
from gfs_stream import Readings, read_readings
from gfs_stream.history.writing import write_readings
from tests.support.exports import START, iso, long_table, seconds

_MEASURED = """
import sys, time, numpy, gfs_stream
start = time.process_time()
{}
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(time.process_time() - start, peak.split()[1])
"""
_PLAIN = """
import csv
rows = csv.reader(open(sys.argv[1]))
next(rows)
numpy.fromiter((float(cell or "nan") for row in rows for cell in row[1:]), float)
"""


def _measure(program: str, path: Path) -> tuple[float, float]:
    """CPU seconds and peak megabytes, in a process of its own."""
    words = subprocess.check_output([sys.executable, "-c", _MEASURED.format(program), path]).split()
    return float(words[0]), int(words[1]) / 1024


def reading() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    values = rng.normal(15, 5, (500_000, 43)).round(2)
    values[rng.random(values.shape) < 0.02] = np.nan
    times = tuple(iso(START + 60 * step) for step in range(len(values)))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "readings.csv")
        write_readings(Readings(tuple(f"s{node}" for node in range(43)), times, values), path)
        ours, peak = _measure("gfs_stream.read_readings(sys.argv[1])", path)
        plain = _measure(_PLAIN, path)[0]
    work, size = "Read 500,000 × 43 readings", values.nbytes / 2**20
    detail = f"{shown(ours)} against {shown(plain)}"
    yield Row(work, ours / plain, "× a bare `csv` loop that reads no times", detail)
    yield Row(work, peak / size, "× the memory of the result", f"{peak:.0f} against {size:.0f} MB")


def _error(path: Path, budget: int) -> float:
    flags = "--readings", path, "--budget", str(budget), "--method", "learned", "--json"
    command = [sys.executable, "-m", "gfs_sim", "backtest", *flags]
    report = json.loads(subprocess.check_output(command, stderr=subprocess.DEVNULL))
    return float(report["results"][0]["rmse"])


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
def main(data: Path) -> None:
    rng = np.random.default_rng(0)
    click.echo("| Set | RMSE, aligned | Up to 30 s late, and shuffled | Ratio |\n|---|---|---|---|")
    for path in sorted(data.glob("*/readings.csv")):
        aligned = read_readings(path)
        ticks = seconds(aligned)[:, None] + rng.uniform(0, 30, aligned.values.shape)
        with tempfile.TemporaryDirectory() as folder:
            jittered = Path(folder, "readings.csv")
            jittered.write_text(long_table(aligned.ids, ticks, aligned.values, rng))
            before, after = (_error(each, len(aligned.ids) // 5) for each in (path, jittered))
        click.echo(f"| {path.parent.name} | {before:.4g} | {after:.4g} | {after / before:.3f} |")


if __name__ == "__main__":
    main()
