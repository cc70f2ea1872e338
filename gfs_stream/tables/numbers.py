"""Cells to numbers: decimal marks, grouped thousands and the spellings of missing."""

import contextlib
import functools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np

from gfs_stream.base.arrays import Floats, Mask
from gfs_stream.base.notes import quoted
from gfs_stream.tables.arrow_cells import ArrowCells
from gfs_stream.tables.table import Table, looks_numeric

_MISSING = re.compile(
    r"[-–—?.*_/\s]*|-?nan|n/?[ad]|n\.[adv]\.?|<na>|\\n|nat|null|none|nil|m|mq|missing|unknown"
    r"|unavailable|no ?data|undefined|#[\w/]+[!?]|#n/[ad]|#nv|err:\d+",
    re.IGNORECASE,
)
_WRITTEN_WITH = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
# A number and its unit. Without a space between them, only a sign such as ° or % tells 5°C from 5A.
_WITH_UNIT = re.compile(r"(.*\d)(?:\s+|(?=[°º℃℉%‰µμ]|pp[mb]|hPa))([^\d\s.,:;+-]\S{0,11})")
_WITH_CODE = re.compile(r"[-+]0\d{3,},\d")


def is_missing(cell: str, spellings: Sequence[str] = ()) -> bool:
    return _MISSING.fullmatch(cell) is not None or cell.casefold() in map(str.casefold, spellings)


def missing_codes(spellings: Sequence[str]) -> list[float]:
    """Those spellings of missing that are numbers."""
    codes = (_number(text.replace(",", "."), ".") for text in spellings)
    return [code for code in codes if code is not None]


def read_numbers(table: Table, columns: Sequence[int]) -> Floats:
    """These columns as numbers, NaN where missing. Any other text is an error."""
    values, unreadable, _ = try_numbers(table, columns)
    for place in np.flatnonzero(unreadable.any(axis=0)).tolist():
        refuse_text(table, unreadable[:, place], columns[place])
    return values


def refuse_text(table: Table, is_text: Mask, column: int) -> None:
    """Name the first cell that is marked, and say why it is not a number."""
    cell = table.cells[int(is_text.argmax()), column]
    if any(pattern.fullmatch(cell) for pattern in _WRITTEN_WITH.values()):
        fault = "has another decimal mark than the other numbers"
    elif _WITH_UNIT.fullmatch(cell):
        fault = "has a unit that the other numbers do not have: export plain numbers"
    else:
        fault = "is not a number (if it means no value, pass it to --missing)"
    table.refuse(is_text, column, fault)


def split_unit(cell: str) -> tuple[str, str]:
    found = _WITH_UNIT.fullmatch(cell)
    return (found[1], found[2]) if found and looks_numeric(found[1]) else (cell, "")


def try_numbers(
    table: Table, columns: Sequence[int], with_units: bool = False
) -> tuple[Floats, Mask, list[str]]:
    """These columns as numbers, which cells are neither a number nor missing, and the units.

    `with_units` lets the cells of a column share a unit.
    """
    values = np.empty((len(table), len(columns)), order="F")
    unreadable = np.zeros(values.shape, dtype=bool, order="F")
    units = [""] * len(columns)
    spellings = table.options.missing
    # First as if the mark were a point, which it nearly always is.
    pending = [
        place
        for place, column in enumerate(columns)
        if not _read_plain(table, column, values[:, place])
    ]
    suspects = [columns[place] for place in pending] if _point_is_usual(table) else columns
    mark = _decimal_mark(table, suspects)

    @functools.lru_cache(maxsize=1 << 16)
    def parse(cell: str) -> float | None:
        if (mark == "." or not _is_written(table, cell)) and "_" not in cell:
            with contextlib.suppress(ValueError):
                return float(cell)
        return math.nan if is_missing(cell, spellings) else _number(cell, mark)

    for place in pending if mark == "." else range(len(columns)):
        texts, codes = table.distinct(columns[place])
        if with_units:
            texts, units[place] = _without_unit(texts)
        parsed = list(map(parse, texts))
        unreadable[:, place] = np.array([number is None for number in parsed], dtype=bool)[codes]
        values[:, place] = np.array(parsed, dtype=float)[codes]
    for code in missing_codes(spellings):
        values[values == code] = np.nan
    return values, unreadable, units


def _read_plain(table: Table, column: int, out: Floats) -> bool:
    if isinstance(table.cells, ArrowCells):
        numbers = table.cells.plain_numbers(column)
        out[:] = np.nan if numbers is None else numbers
        return numbers is not None
    cells = table.cells[:, column].tolist()
    try:
        out[:] = [float(cell or "nan") for cell in cells]
    except ValueError:
        return False
    return "_" not in "".join(cells)


def _without_unit(texts: list[str]) -> tuple[list[str], str]:
    """Take off the unit that most numbers have. A cell with another is left to be refused."""
    pairs = list(map(split_unit, texts))
    usual = Counter(unit for number, unit in pairs if looks_numeric(number)).most_common(1)
    unit = usual[0][0] if usual else ""
    return [
        pair[0] if pair[1] == unit else text for pair, text in zip(pairs, texts, strict=True)
    ], unit


def _is_written(table: Table, cell: str) -> bool:
    """A typed file's own numbers have a point, whatever its text cells have."""
    return table.separator is not None or cell in table.typed_as_text


def usual_signs(cell: str) -> str:
    """Plain digits and a leading minus, for full-width ones, −1, (1) and 1-."""
    cell = re.sub("[−–]", "-", cell.removeprefix("'"))
    cell = re.sub(r"[！-～\s]", lambda found: unicodedata.normalize("NFKC", found[0]), cell)
    return re.sub(r"^\((\d.*)\)$|^(\d.*)-$", r"-\1\2", cell)


def _number(cell: str, mark: str) -> float | None:
    if not _WRITTEN_WITH[mark].fullmatch(cell):
        cell = usual_signs(cell)
        if re.fullmatch(r"[-+]?(inf|infinity|∞)", cell, re.IGNORECASE):
            return -math.inf if cell.startswith("-") else math.inf
        if not _WRITTEN_WITH[mark].fullmatch(cell):
            return None
    return float(re.sub(rf"[^\d{mark}eE+-]", "", cell).replace(",", "."))


def _point_is_usual(table: Table) -> bool:
    if table.separator is None:
        return not table.typed_as_text
    return table.separator == "," or (table.separator != ";" and table.options.decimal != "comma")


def _decimal_mark(table: Table, columns: Sequence[int]) -> str:
    """The first number that can be read only one way decides for all of them."""
    given = table.options.decimal
    point_is_usual = _point_is_usual(table)
    open_cases: dict[str, tuple[Mask, int, str]] = {}
    for column in columns:
        texts, codes = table.distinct(column)
        if point_is_usual and "," not in "".join(texts):
            continue
        for place, text in enumerate(texts):
            if "," not in text and not ("." in text and _is_written(table, text)):
                continue
            cell = split_unit(text)[0]
            if _WITH_CODE.fullmatch(cell) and given != "comma":
                table.refuse(
                    codes == place,
                    column,
                    "looks like a scaled number and a quality code, as in NOAA's hourly files: "
                    "split them (or, for a decimal mark, pass --decimal comma)",
                )
            marks = [mark for mark in ".," if _number(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
            if marks and (seen := "," if "," in cell else ".") not in open_cases:
                open_cases[seen] = codes == place, column, cell
    if given and open_cases:
        return "," if given == "comma" else "."
    if "," in open_cases:
        fault = (
            "may have a comma for decimals or thousands: pass --decimal comma or --decimal point"
        )
        table.refuse(*open_cases[","][:2], fault)
    for *_, cell in open_cases.values():
        table.note(f"took the point in {quoted(cell)} for a decimal mark (else: --decimal comma)")
    return "."
