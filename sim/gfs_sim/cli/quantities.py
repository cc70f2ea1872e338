"""Options that name a quantity: `--readings NAME=FILE` and `--target-error NAME=E`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import click
import numpy as np

from gfs_sim.fleet.scene import recorded_scene
from gfs_stream.base.errors import InputError
from gfs_stream.base.notes import listed
from gfs_stream.base.types import Readings
from gfs_stream.history.readings import read_readings
from gfs_stream.tables.options import FileOptions


def named_paths(texts: Sequence[str]) -> dict[str, list[Path]]:
    """The files of each quantity; with no names, of the one called ""."""
    paths: dict[str, list[Path]] = {}
    for text in map(str, texts):
        name, named, rest = text.partition("=")
        if not (named and name and rest) or Path(text).exists():
            name, rest = "", text
        if not Path(rest).exists():
            raise click.BadParameter(f"Path {rest!r} does not exist.", param_hint="'--readings'")
        paths.setdefault(name, []).append(Path(rest))
    if "" in paths and len(paths) > 1:
        raise InputError(f"--readings {paths[''][0]} needs a name, as the others have: NAME=FILE")
    return paths


def named_errors(option: str, texts: Sequence[str], names: Sequence[str]) -> dict[str, float]:
    """A value of `option` for every quantity, or for none. A repeat replaces the first."""
    targets = {}
    for text in texts:
        name, _, number = text.rpartition("=")
        try:
            target = float(number)
        except ValueError:
            target = math.nan
        if not 0 < target < math.inf:
            raise InputError(f"{option} {text!r} is not a positive number, or NAME=NUMBER")
        if name and name not in names:
            raise InputError(f"{option} names {name!r}, but no --readings {name}=FILE does")
        if not name and len(names) > 1:
            raise InputError(f"{option} {text} needs a quantity, as in {names[0]}={text}")
        targets[name or names[0]] = target
    if targets and (missing := [name for name in names if name not in targets]):
        raise InputError(f"{option} has no value for {listed(missing)}")
    return targets


def read_quantity(name: str, paths: Sequence[Path], options: FileOptions) -> Readings:
    """In files that hold several quantities, the name also picks one."""
    try:
        return read_readings(paths, options)
    except InputError as error:
        if not name or options.quantity:
            raise
        try:
            return read_readings(paths, replace(options, quantity=name))
        except InputError:
            raise error from None


def side_by_side(tables: Mapping[str, Readings]) -> tuple[dict[str, Readings], float]:
    """The tables with the same nodes and the same rows, and their step in seconds."""
    scene = recorded_scene(tables)
    rows = {tick: row for tick, row in enumerate(scene.rows(0)) if not np.isnan(row).all()}
    times = tuple(datetime.fromtimestamp(tick * scene.step, UTC).isoformat() for tick in rows)
    values = np.stack(list(rows.values()), axis=1)
    return {
        name: Readings(scene.ids, times, table, tables[name].notes)
        for name, table in zip(scene.quantities, values, strict=True)
    }, scene.step
