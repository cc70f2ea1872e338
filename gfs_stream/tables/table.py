"""A grid of text cells that remembers where each row came from, and finding its header."""

import itertools
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, time
from typing import Any, Self

import numpy as np

from gfs_stream.base.arrays import Indices, Mask
from gfs_stream.base.errors import InputError
from gfs_stream.base.ids import TOTALS, clean_id
from gfs_stream.base.limits import check_cells, check_columns
from gfs_stream.base.notes import counted, listed, quoted
from gfs_stream.base.roles import Role
from gfs_stream.tables.arrow_cells import ArrowCells, release_memory
from gfs_stream.tables.headers import chosen_columns, columns_for, has_roles
from gfs_stream.tables.options import FileOptions
from gfs_stream.tables.source import Source

Row = tuple[int, list[str]]

HEAD_ROWS = 100
_BLOCK_CELLS = 1 << 16
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_DATED = re.compile(r"\d+[-/.]\d+[-/.]\d")
_UNIT = re.compile(
    r"|-|[(\[].*[)\]]|units?|utc|ts|yyyy.*|dd\W?mm.*|deg(rees.*)?|°.*", re.IGNORECASE
)


def looks_numeric(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def cell_text(value: object) -> str:
    """A typed value as it would be written in a CSV file: the id 7 must not become 7.0."""
    if value is None:
        return ""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e18:
        return str(int(value))
    return value.isoformat() if isinstance(value, date | time) else str(value).strip()


@dataclass(frozen=True, eq=False)
class Table:
    """Trimmed cells with no blank rows. `separator` is None when the format has types.

    The cells are NumPy strings, or `ArrowCells` when they are many. `lines` and `widths` give each
    row's place and its length before padding. `typed_as_text` holds a workbook's numbers that
    were stored as text, and so are in its author's locale. `units` is a row under the header,
    `above` has the nearest rows over it, and `quantities` is a row that names each column's.
    """

    source: Source
    cells: Any
    lines: Indices
    widths: Indices
    separator: str | None = None
    unit: str = "line"
    header: tuple[str, ...] = ()
    typed_as_text: frozenset[str] = frozenset()
    units: tuple[str, ...] = ()
    above: tuple[tuple[str, ...], ...] = ()
    quantities: tuple[str, ...] = ()

    @classmethod
    def from_rows(
        cls, source: Source, rows: Iterable[Row], separator: str | None = None, unit: str = "line"
    ) -> Self:
        filled = (row for row in rows if any(row[1]))
        head = list(itertools.islice(filled, HEAD_ROWS))
        if not head:
            raise source.error("the table is empty")
        width = max(len(row) for _, row in head)
        check_columns(source.name, width)
        lines = array("q")
        widths = array("q")

        def padded() -> Iterator[list[str]]:
            for line, row in itertools.chain(head, filled):
                lines.append(line)
                widths.append(len(row))
                if any(row[width:]):
                    raise _too_wide(f"{source.name}, {unit} {line}", len(row), width)
                check_cells(source.name, len(lines) * width)
                yield (row + [""] * (width - len(row)))[:width]

        cells = np.fromiter(itertools.chain.from_iterable(padded()), "T").reshape(-1, width)
        table = cls(source, cells, np.array(lines), np.array(widths), separator, unit)
        return table.cropped((cells != "").any(axis=0))

    @classmethod
    def from_arrow(cls, source: Source, cells: ArrowCells, *fields: Any) -> Self:
        """Without blank rows. `fields` are the table's further ones, in order."""
        rows, used = cells.filled()
        table = cls(source, cells, *fields).cropped(used)
        release_memory()
        return table if rows.all() else table.take(np.flatnonzero(rows))

    def cropped(self, is_used: Mask) -> Self:
        """Without the empty columns on either side."""
        first, last = np.flatnonzero(is_used)[[0, -1]]
        widths = np.minimum(self.widths, last + 1) - first
        return replace(self, cells=self.cells[:, first : last + 1], widths=widths)

    @classmethod
    def from_records(cls, source: Source, records: Sequence[Mapping[str, Any]], unit: str) -> Self:
        header = tuple(dict.fromkeys(key for record in records for key in record))
        check_cells(source.name, len(records) * len(header))
        texts = [cell_text(record.get(key)) for record in records for key in header]
        cells = np.array(texts, dtype="T").reshape(len(records), len(header))
        lines = np.arange(len(records)) + 1
        return cls(source, cells, lines, np.full(len(records), len(header)), None, unit, header)

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def width(self) -> int:
        return int(self.cells.shape[1])

    @property
    def options(self) -> FileOptions:
        return self.source.options

    def note(self, text: str) -> None:
        self.source.note(text)

    def names(self, *columns: int) -> str:
        """The headings of these columns, for a message."""
        return listed([self.header[column] for column in columns])

    def row(self, row: int) -> list[str]:
        return list(self.cells[row].tolist())

    def texts(self, column: int) -> Iterator[str]:
        for start in range(0, len(self), _BLOCK_CELLS):
            yield from self.cells[start : start + _BLOCK_CELLS, column].tolist()

    def sample(self, column: int) -> list[str]:
        """Cells that are not empty, from all over a column."""
        cells = self.cells[:: len(self) // 1000 + 1, column].tolist()
        return list(filter(None, cells)) or list(filter(None, self.distinct(column)[0]))[:1000]

    def distinct(self, column: int) -> tuple[list[str], Indices]:
        """A column's texts by first appearance, and each cell's place among them."""
        if isinstance(self.cells, ArrowCells):
            return self.cells.distinct(column)
        return encoded(self.texts(column))

    def rows_with(self, column: int, text: str) -> Indices:
        if isinstance(self.cells, ArrowCells):
            return np.flatnonzero(self.cells.equal(column, text))
        return np.flatnonzero(self.cells[:, column] == text)

    def take(self, rows: slice | Indices) -> Self:
        return replace(
            self, cells=self.cells[rows], lines=self.lines[rows], widths=self.widths[rows]
        )

    def where(self, row: int) -> str:
        return f"{self.source.name}, {self.unit} {self.lines[row]}"

    def error(self, row: int, text: str) -> InputError:
        return InputError(f"{self.where(row)}: {text}")

    def refuse(self, is_wrong: Mask, column: int, fault: str) -> None:
        """Name the first cell of a column that is wrong, if any is."""
        if is_wrong.any():
            cell = self.cells[row := int(is_wrong.argmax()), column]
            cell = quoted(cell) if cell else "the empty cell"
            raise self.error(row, f"{cell} in column {self.names(column)} {fault}")

    def lacks(self, what: str, fix: str) -> InputError:
        return self.source.error(f"cannot tell {what} among {listed(self.header, 12)}: {fix}")

    def chosen(self, role: Role) -> list[int]:
        """The columns that the user gave this role."""
        return chosen_columns(self.header, role, self.options)

    def columns(self, role: Role) -> list[int]:
        """The columns that may have this role, likeliest first."""
        if (named := self.options.named(role.name)) and not self.chosen(role):
            self.note(f"has no column {listed(named)}, so --column {role.name} does not apply")
        return columns_for(self.header, role, self.options)

    def column(self, role: Role) -> int | None:
        return next(iter(self.columns(role)), None)

    def distinct_ids(self, *columns: int) -> tuple[list[str], Indices]:
        """The ids in these columns by first appearance, and each cell's place among them.

        An empty cell has the place -1, and is refused in the first of the columns.
        """
        cells = itertools.chain.from_iterable(zip(*map(self.texts, columns), strict=True))
        spellings, codes = encoded(cells) if len(columns) > 1 else self.distinct(columns[0])
        ids: dict[str, int] = {}
        names = map(clean_id, spellings)
        places = np.array([ids.setdefault(name, len(ids)) if name else -1 for name in names])
        places = places[codes].reshape(-1, len(columns))
        self.refuse(places[:, 0] < 0, columns[0], "is no id (see --column)")
        return list(ids), places

    def first_full_row(self, *groups: Sequence[Role]) -> int:
        """Where the table proper starts, below any title: by the roles it names, else by shape."""
        head = [self.row(row) for row in range(min(len(self), HEAD_ROWS))]
        # A header may leave its corner empty, so the first cell does not count.
        sizes = [sum(map(bool, row[1:])) for row in head]
        usual = Counter(reversed(sizes[len(sizes) // 2 :])).most_common(1)[0][0]
        is_full = [
            size >= max(usual, self.width > 1) and not row[0].endswith(":")
            for size, row in zip(sizes, head, strict=True)
        ]
        first = is_full.index(True) if any(is_full) else 0
        for place, row in enumerate(head[: first + 10]):
            # Further down, a row such as "x,y" is more likely an edge than a header.
            names = row if place <= first else [cell for cell in row if len(cell) > 1]
            possible = [group for group in groups if len(group) > 1 or is_full[place]]
            if has_roles(names, self.options, *possible):
                return place
        # A header with a gap or two still sits right above the data.
        is_gappy_header = first and 2 * sizes[first - 1] >= usual and head[first][0][:1].isdigit()
        if is_gappy_header and has_roles(head[first - 1], self.options, *groups):
            return first - 1
        ends = {cell for row in head[first + 1 :] for cell in row[:2]}
        starts_data = (
            at
            for at, row in enumerate(head[:first])
            # Where the table has no header, a row with a gap starts as the full ones do.
            if _is_data(row, usual, ends)
            or (sizes[at] and _DATED.match(row[0]) and _DATED.match(head[first][0]))
        )
        return next(starts_data, first)

    def body(self, start: int, has_header: bool) -> Self:
        """The data from row `start` on. Without a header, columns are named 1, 2, …"""
        if start:
            title = quoted(" ".join(filter(None, self.row(0))))
            self.note(f"skipped {counted(start, self.unit)} above the table, from {title}")
        header = self.row(start) if has_header else [str(n + 1) for n in range(self.width)]
        first = start + has_header
        stop = len(self)
        units: list[str] = []
        # Campbell's loggers write a row of units, and then one that says how each was summarised.
        while has_header and first + 1 < stop and self._holds_units(first):
            units = units or self.row(first)
            self.note(f"skipped the units in {self.unit} {self.lines[first]}")
            first += 1
        while stop > first and re.fullmatch(TOTALS, next(filter(None, self.row(stop - 1)))):
            stop -= 1
            self.note(f"skipped the totals in {self.unit} {self.lines[stop]}")
        if first >= stop:
            raise self.source.error("the table has a header and no data")
        width = int(self.widths[start] if has_header else np.median(self.widths[first:stop]))
        body = self.take(slice(first, stop))
        is_one_short = (body.widths == width + 1).all() and all(body.texts(width))
        if has_header and is_one_short and self.separator in (" ", "\t") and header[0]:
            # R leaves the column of row names out of the header.
            header = ["", *header]
            width = width + 1
        body._check_widths(width)
        for column in range(2, min(width, len(units))):
            if units[column] and not header[column]:  # a name that was merged across columns
                header[column] = header[column - 1]
        above = (self.row(row)[:width] for row in reversed(range(max(start - 3, 0), start)))
        return replace(
            body,
            cells=body.cells[:, :width],
            header=tuple(header[:width]),
            units=tuple(units),
            above=tuple(map(tuple, above)),
        )

    def _holds_units(self, row: int) -> bool:
        first, *others = cells = self.row(row)
        return bool(
            _UNIT.fullmatch(first)
            and not _UNIT.fullmatch(self.cells[-1, 0])
            and any(others)
            and not any(re.match(r"[-+−]?\d", cell) for cell in cells)
        )

    def _check_widths(self, width: int) -> None:
        for row in np.flatnonzero((np.asarray(self.cells[:, width:]) != "").any(axis=1))[:1]:
            raise _too_wide(self.where(row), self.widths[row], width)
        short = np.flatnonzero(self.widths < width)
        if short.size and self.separator == " ":
            # With nothing to mark a gap, the later cells would land in the wrong columns.
            raise self.error(short[0], f"{counted(self.widths[short[0]], 'cell')}, not {width}")
        if short.size and self.separator:
            self.note(
                f"filled {counted(short.size, 'short row')} with empty cells, "
                f"first line {self.lines[short[0]]}"
            )


def encoded(cells: Iterable[str]) -> tuple[list[str], Indices]:
    seen: dict[str, int] = {}
    codes = np.fromiter((seen.setdefault(cell, len(seen)) for cell in cells), np.intp)
    return list(seen), codes


def _is_data(row: list[str], usual_size: int, known_ids: set[str]) -> bool:
    """Numbers with gaps, an edge with no weight and a long header with a few gaps are no title."""
    cells = [cell for cell in row if cell]
    is_edge = len(cells) == 2 and not known_ids.isdisjoint(cells)
    return is_edge or all(map(looks_numeric, cells)) or len(cells) > max(3, 0.8 * usual_size)


def _too_wide(where: str, found: int, expected: int) -> InputError:
    return InputError(
        f"{where}: {found} cells where the table has {expected}: "
        "a cell that holds the separator (a decimal comma, say) needs quotes"
    )
