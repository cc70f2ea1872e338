"""Node ids: cleaning them, doubting them, and matching those of one file with another's."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gfs_stream.base.arguments import ReadingsLike, as_ids, as_readings
from gfs_stream.base.arrays import Floats, picked
from gfs_stream.base.errors import InputError
from gfs_stream.base.limits import check_cells
from gfs_stream.base.notes import counted, listed, quoted
from gfs_stream.base.types import Readings

READINGS_JUDGED = 24  # by `two_levels`
TOTALS = r"(?i:(?:grand |sub)?totals?|sum|summe|gesamt|average|mean):?"
# What a spreadsheet would run as a formula, or a reader take for a comment or a row of totals.
_NEEDS_GUARD = re.compile(rf"'*(?:[=+@#%]|-(?!\d+$)|{TOTALS}$)")
_TEXT_FORMULA = re.compile(r'="([^"]*)"')
_REFORMATTED = re.compile(
    r"\d+[.,]0+|\d(?:[.,]\d+)?[eE]\+\d+|[1-9]\d{0,2}(?:[.,\s]\d{3}){1,3}|[０-９]+"
)


def guard_id(name: str) -> str:
    """The id as a cell that stays text. `clean_id` undoes it."""
    return f"'{name}" if _NEEDS_GUARD.match(name) else name


def clean_id(cell: str) -> str:
    """The id in a cell, with composed accents and without a spreadsheet's wrappings."""
    if cell.startswith("'") and _NEEDS_GUARD.match(cell):
        cell = cell[1:]
    elif cell.startswith("=") and (wrapped := _TEXT_FORMULA.fullmatch(cell)):
        cell = wrapped[1]
    return unicodedata.normalize("NFC", cell.replace("\N{NO-BREAK SPACE}", " "))


def doubts_about(ids: Sequence[str]) -> Iterator[str]:
    """Notes on ids that a spreadsheet or a slip of the hand may have changed."""
    sample = ids[:100_000]
    if reformatted := list(filter(_REFORMATTED.fullmatch, sample)):
        yield f"kept as written ids that look like reformatted numbers: {listed(reformatted, 3)}"
    first: dict[str, str] = {}
    for name in sample:
        loose = unicodedata.normalize("NFKC", name).casefold().lstrip("0").rstrip(".")
        if (twin := first.setdefault(loose, name)) != name:
            yield f"ids must match exactly, so {quoted(twin)} and {quoted(name)} are two nodes"
            return


def near_misses(strays: Sequence[str], others: Sequence[str]) -> str:
    """A remark on ids that differ only in case, accents, punctuation or zeros; or nothing."""
    if not strays:
        return ""
    by_outline = {_outline(name): name for name in others}
    pairs = [
        f"{quoted(stray)} and {quoted(by_outline[outline])}"
        for stray in strays[:1000]
        if (outline := _outline(stray)) in by_outline
    ]
    return f" (ids must match exactly: compare {', '.join(pairs[:3])})" if pairs else ""


def _outline(name: str) -> str:
    plain = re.sub(r"(?<=\d)[.,]0+$", "", unicodedata.normalize("NFKD", name).casefold())
    return re.sub(r"(?<!\d)0+(?=\d)", "", re.sub(r"[\W_]", "", plain)) or name


def align_readings(readings: ReadingsLike, ids: Sequence[str]) -> Readings:
    """The readings with a column for each of `ids`, in that order; NaN for a node with none."""
    readings = as_readings(readings)
    ids = as_ids(ids)
    column_of = {name: column for column, name in enumerate(readings.ids)}
    columns = np.array([column_of.get(name, -1) for name in ids], dtype=np.intp)
    absent = [name for name in ids if name not in column_of]
    known = set(ids)
    strays = [name for name in readings.ids if name not in known]
    hint = near_misses(strays, absent)
    if len(absent) == len(ids):
        raise InputError(
            f"the readings and the network share no id: the readings have {listed(strays, 3)}, "
            f"the network {listed(absent, 3)}{hint}"
        )
    check_cells("the readings, with a column for every node", len(readings.times) * len(ids))
    values = picked(readings.values, columns)
    notes = list(readings.notes)
    if absent:
        notes.append(f"no readings for {counted(len(absent), 'node')}: {listed(absent)}")
    if strays:
        notes.append(
            f"left out the readings of {counted(len(strays), 'id')} not in the network: "
            f"{listed(strays)}{hint}"
        )
    return replace(readings, ids=tuple(ids), values=values, notes=tuple(notes), std=None)


def numbered_ids(count: int, first: int = 0) -> list[str]:
    return [str(number) for number in range(first, first + count)]


def two_levels(values: Floats) -> tuple[float, float] | None:
    """The two levels between which readings keep leaping, if their id stands for two sensors.

    The gap must dwarf the spread on either side of it, and the smallest step that the sensor can
    show, so that neither noise nor a last digit that flickers counts.
    """
    distinct = np.unique(values)
    if len(values) < READINGS_JUDGED or len(distinct) < 4:
        return None
    gaps = np.diff(distinct)
    is_upper = values > distinct[gaps.argmax()]
    lower = values[~is_upper]
    upper = values[is_upper]
    spreads = np.array([lower.std(), upper.std()])
    leaps = np.count_nonzero(np.diff(is_upper))
    if 3 * leaps < len(values) or not 0 < spreads.min() <= spreads.max() < gaps.max() / 8:
        return None
    return float(np.median(lower)), float(np.median(upper))
