"""Reading a history: files → series → one quantity → ids → one clock."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from gfs_stream.base.codes import FAILURE_CODES
from gfs_stream.base.errors import InputError
from gfs_stream.base.ids import doubts_about
from gfs_stream.base.notes import counted
from gfs_stream.base.types import Readings
from gfs_stream.history.clock import on_one_clock
from gfs_stream.history.daylight import to_standard_time
from gfs_stream.history.exports import read_series
from gfs_stream.history.layouts import NotReadingsError
from gfs_stream.history.naming import name_by_file, name_by_labels
from gfs_stream.history.quantities import one_quantity, tell_quantities, without_switches
from gfs_stream.history.series import Series
from gfs_stream.tables.arrow_cells import release_memory
from gfs_stream.tables.folders import files_in
from gfs_stream.tables.opening import open_sources
from gfs_stream.tables.options import DETECT, FileOptions


def read_readings(
    path: str | Path | Iterable[str | Path], options: FileOptions = DETECT
) -> Readings:
    """The readings in a file, a folder, a zip or several of them, oldest first."""
    paths = [Path(each) for each in ([path] if isinstance(path, str | os.PathLike) else path)]
    if not paths:
        raise InputError("no file of readings was given")
    where = _first_of(list(map(str, paths)))
    series, notes = _read_files(paths, options)
    tell_quantities(series)
    name_by_file(series, notes)
    # A folder may hold other kinds of sensor, whose files lack the column that was named.
    named = {name for role, name in options.columns if role == "value"}
    wanted = options.quantity or next((e.quantity for e in series if e.quantity in named), None)
    series = one_quantity(series, wanted, where, notes)
    series = [each for each in series if each.values.size]
    name_by_labels(series, options, where, notes)
    series = without_switches(series, where, notes)
    _blank_non_readings(series, where, notes)
    if all(np.isnan(each.values).all() for each in series):
        raise InputError(f"{where}: there are no readings in it")
    to_standard_time(series, where, notes)
    ids, times, values = on_one_clock(series, options.step, where, notes)
    notes += [f"{where}: {doubt}" for doubt in doubts_about(ids)]
    return Readings(tuple(ids), tuple(times), values, tuple(notes))


def _first_of(names: list[str]) -> str:
    return names[0] + (f" and {counted(len(names) - 1, 'other')}" if len(names) > 1 else "")


def _read_files(paths: list[Path], options: FileOptions) -> tuple[list[Series], list[str]]:
    """The series of every file, and their notes, each said once for all the files that share it."""
    series: list[Series] = []
    files_by_note, strays = defaultdict(list), []
    for file in dict.fromkeys(file for path in paths for file in files_in(path)):
        for source in open_sources(file, options):
            try:
                series += read_series(source)
            except NotReadingsError as error:
                strays.append(error)
                source.notes = ["left out, since it holds nodes or edges"]
            for note in source.notes:
                files_by_note[note.removeprefix(f"{source.name}: ")].append(source.name)
            release_memory()
    if strays and not series:
        raise strays[0]
    return series, [f"{_first_of(files)}: {note}" for note, files in files_by_note.items()]


def _blank_non_readings(series: list[Series], where: str, notes: list[str]) -> None:
    """Infinities, and codes such as -9999 when no true reading comes near them."""
    counts: Counter[float] = Counter()
    low, high = np.inf, -np.inf
    for each in series:
        is_odd = np.isinf(each.values) | np.isin(each.values, FAILURE_CODES[14:])
        counts.update(np.where(np.isinf(odd := each.values[is_odd]), np.inf, odd).tolist())
        others = each.values[~is_odd]
        low, high = np.fmin.reduce(others, initial=low), np.fmax.reduce(others, initial=high)
    for code, count in sorted(counts.items()):
        if code == np.inf:
            notes.append(f"{where}: took {counted(count, 'infinite value')} for missing")
        elif low <= high and max(low / code, high / code) < 0.5:
            notes.append(f"{where}: took {code:g} for missing, in {counted(count, 'cell')}")
        else:
            notes.append(
                f"{where}: kept {code:g} as a reading (if it means no value: --missing={code:g})"
            )
            continue
        for each in series:
            each.values[np.isinf(each.values) if code == np.inf else each.values == code] = np.nan
