"""Reading a history: files → series → one quantity → ids → one clock."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from gfs_stream.base.arguments import as_path, expect
from gfs_stream.base.errors import InputError
from gfs_stream.base.ids import doubts_about
from gfs_stream.base.notes import counted, quoted
from gfs_stream.base.types import Readings
from gfs_stream.history import cleaning
from gfs_stream.history.clock import on_one_clock
from gfs_stream.history.daylight import to_standard_time
from gfs_stream.history.exports import read_series
from gfs_stream.history.layouts import NotReadingsError
from gfs_stream.history.naming import name_by_file, name_by_labels, rename, tell_senders_apart
from gfs_stream.history.quantities import (
    MixedQuantitiesError,
    nature_in,
    one_quantity,
    tell_quantities,
    to_celsius,
    to_latest_unit,
)
from gfs_stream.history.series import Series
from gfs_stream.tables.arrow_cells import release_memory
from gfs_stream.tables.folders import files_in
from gfs_stream.tables.numbers import missing_codes
from gfs_stream.tables.opening import open_sources
from gfs_stream.tables.options import DETECT, FileOptions


def read_readings(
    path: str | Path | Iterable[str | Path], options: FileOptions = DETECT
) -> Readings:
    """The readings in a file, a folder, a zip or several of them, oldest first."""
    expect(options, FileOptions, "options")
    is_list = isinstance(path, Iterable) and not isinstance(path, str)
    paths = [as_path(each) for each in (path if is_list else [path])]  # type: ignore[union-attr]
    if not paths:
        raise InputError("no file of readings was given")
    where = _first_of(list(map(str, paths)))
    series, file_notes = _read_files(paths, options)
    notes: list[str] = []
    try:
        readings = _combined(series, options, notes)
    except MixedQuantitiesError as error:
        raise MixedQuantitiesError(error.choices, f"{where}: ") from None
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    notes += doubts_about(readings.ids)
    return replace(
        readings, notes=(*file_notes, *(f"{where}: {note}" for note in dict.fromkeys(notes)))
    )


def read_quantities(paths: Sequence[str | Path], options: FileOptions = DETECT) -> list[Readings]:
    """The readings of each quantity in the files, or of the one that the options name.

    A quantity that cannot be read is left out, and the first one's notes say why.
    """
    try:
        return [read_readings(paths, options)]
    except MixedQuantitiesError as error:
        choices = error.choices
    found = []
    faults = []
    for choice in choices:
        try:
            found.append(read_readings(paths, replace(options, quantity=choice)))
        except InputError as error:
            faults.append(f"left out {quoted(choice)}: {error}")
    if not found:
        raise InputError("; ".join(faults))
    found[0] = replace(found[0], notes=(*found[0].notes, *faults))
    return found


def _combined(series: list[Series], options: FileOptions, notes: list[str]) -> Readings:
    series = cleaning.without(
        series, Series.was_published, "what gfs-stream itself has published", notes
    )
    cleaning.drop_stray_times(series, notes)
    tell_quantities(series)
    name_by_file(series, notes)
    series = cleaning.without_empty(series, notes)
    to_latest_unit(series, notes)
    # A folder may hold other kinds of sensor, whose files lack the column that was named.
    named = options.named("value")
    wanted = options.quantity or next((e.quantity for e in series if e.quantity in named), None)
    if wanted and "°C" in wanted:
        to_celsius(series, notes)
    series = [each for each in one_quantity(series, wanted, notes) if each.values.size]
    name_by_labels(series, options, notes)
    series = cleaning.without_switches(series, notes)
    nature = nature_in(series, wanted)
    cleaning.blank_codes(series, nature, missing_codes(options.missing), notes)
    series = cleaning.without_empty(series, notes)
    tell_senders_apart(series, notes)
    rename(series, dict(options.renames))
    to_standard_time(series, notes)
    readings = on_one_clock(series, options.step, nature, notes)
    return replace(readings, quantity=series[0].quantity, unit=max(each.unit for each in series))


def _first_of(names: list[str]) -> str:
    return names[0] + (f" and {counted(len(names) - 1, 'other')}" if len(names) > 1 else "")


def _read_files(paths: list[Path], options: FileOptions) -> tuple[list[Series], list[str]]:
    """The series of every file, and their notes, each said once for all the files that share it."""
    series: list[Series] = []
    files_by_note = defaultdict(list)
    strays = []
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
