"""Running `gfs-stream fill`, and reading what it wrote with a plain CSV reader."""

import csv
from types import SimpleNamespace

import numpy as np
from click.testing import CliRunner

from gfs_stream.cli import cli


def fill(folder, path, *words):
    """The `ids`, `times`, `values` and `std` that were written, and all that was `said`."""
    out, std = folder / "filled.csv", folder / "std.csv"
    words = ["fill", "--readings", path, "--out", out, "--std", std, *words]
    done = CliRunner().invoke(cli, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    (header, *rows), (_, *spreads) = (
        csv.reader(each.read_text("utf-8").splitlines()) for each in (out, std)
    )
    values, std = (
        np.array([[float(cell or "nan") for cell in row[1:]] for row in table])
        for table in (rows, spreads)
    )
    times = [row[0] for row in rows]
    return SimpleNamespace(ids=header[1:], times=times, values=values, std=std, said=done.output)
