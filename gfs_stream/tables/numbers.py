"""Cells to numbers: decimal marks, grouped thousands and the spellings of missing."""

import contextlib
import functools
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np

from gfs_stream.base.arrays import Floats, Mask
from gfs_stream.base.errors import InputError
from gfs_stream.base.notes import quoted
from gfs_stream.tables.table import Table

_MISSING = re.compile(
    r"[-–—?.*_/\s]*|-?nan|n/?[ad]|n\.[adv]\.?|<na>|\\n|nat|null|none|nil|m|mq|missing|unknown"
    r"|no ?data|undefined|#[\w/]+[!?]|#n/[ad]|#nv|err:\d+",
    re.IGNORECASE,
)
_WRITTEN_WITH = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_BLOCK_CELLS = 1 << 16


def is_missing(cell: str, spellings: Sequence[str] = ()) -> bool:
    return _MISSING.fullmatch(cell) is not None or cell.casefold() in map(str.casefold, spellings)


def read_numbers(table: Table, columns: Sequence[int]) -> Floats:
    """These columns as numbers, NaN where missing. Any other text is an error."""
    values, unreadable = try_numbers(table, columns)
    for row, place in np.argwhere(unreadable)[:1]:
        raise not_a_number(table, row, columns[place])
    return values


def not_a_number(table: Table, row: int, column: int) -> InputError:
    cell = table.cells[row, column]
    is_number = any(pattern.fullmatch(cell) for pattern in _WRITTEN_WITH.values())
    return table.error(
        row,
        f"{quoted(cell)} in column {quoted(table.header[column])} "
        + (
            "has another decimal mark than the numbers before it"
            if is_number
            else "is not a number (if it means no value, pass it to --missing)"
        ),
    )


def try_numbers(table: Table, columns: Sequence[int]) -> tuple[Floats, Mask]:
    """These columns as numbers, and the cells that are neither a number nor missing."""
    mark, spellings = _decimal_mark(table, columns), table.source.options.missing

    @functools.lru_cache(maxsize=1 << 16)
    def parse(cell: str) -> float | None:
        if (mark == "." or not _is_written(table, cell)) and "_" not in cell:
            with contextlib.suppress(ValueError):
                return float(cell)
        return math.nan if is_missing(cell, spellings) else _number(cell, mark)

    values = np.empty(len(table) * len(columns))
    unreadable = np.zeros(values.size, dtype=bool)
    for start, cells in _blocks(table, columns):
        span = slice(start, start + len(cells))
        if mark == "." and "_" not in "".join(cells):
            with contextlib.suppress(ValueError):
                values[span] = [float(cell or "nan") for cell in cells]
                continue
        parsed = list(map(parse, cells))
        unreadable[span] = [number is None for number in parsed]
        values[span] = np.array(parsed, dtype=float)
    codes = [_number(text.replace(",", "."), ".") for text in spellings]
    values[np.isin(values, [code for code in codes if code is not None])] = np.nan
    shape = (len(table), len(columns))
    return values.reshape(shape), unreadable.reshape(shape)


def _is_written(table: Table, cell: str) -> bool:
    """A typed file's own numbers have a point, whatever its text cells have."""
    return table.separator is not None or cell in table.typed_as_text


def _blocks(table: Table, columns: Sequence[int]) -> Iterator[tuple[int, list[str]]]:
    """The cells row by row, a block at a time, each with the count of cells before it."""
    step = max(1, _BLOCK_CELLS // max(1, len(columns)))
    low, high = min(columns, default=0), max(columns, default=0)
    for start in range(0, len(table), step):
        block = table.cells[start : start + step, low : high + 1].astype(object)
        yield start * len(columns), block[:, np.array(columns, np.intp) - low].ravel().tolist()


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


def _decimal_mark(table: Table, columns: Sequence[int]) -> str:
    """The first number that can be read only one way decides for all of them."""
    given = table.source.options.decimal
    if table.separator is None:
        point_is_usual = not table.typed_as_text
    else:
        point_is_usual = table.separator == "," or (table.separator != ";" and given != "comma")
    open_cases: dict[str, tuple[int, str]] = {}
    for start, cells in _blocks(table, columns):
        joined = "".join(cells)
        if "," not in joined and (point_is_usual or "." not in joined):
            continue
        for place, cell in enumerate(cells, start):
            if "," in cell or ("." in cell and _is_written(table, cell)):
                marks = [mark for mark in ".," if _number(cell, mark) is not None]
                if len(marks) == 1:
                    return marks[0]
                if marks:
                    open_cases.setdefault(
                        "," if "," in cell else ".", (place // len(columns), cell)
                    )
    if given is not None and open_cases:
        return "," if given == "comma" else "."
    if "," in open_cases:
        row, cell = open_cases[","]
        raise table.error(
            row,
            f"the comma in {quoted(cell)} may mark decimals or thousands: "
            "pass --decimal comma or --decimal point",
        )
    if open_cases:
        cell = quoted(open_cases["."][1])
        table.source.note(f"took the point in {cell} for a decimal mark (else: --decimal comma)")
    return "."
