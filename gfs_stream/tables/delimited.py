"""Splitting text into a table: separators, quotes and comments."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from gfs_stream.base.limits import check_cells, check_columns
from gfs_stream.base.notes import counted
from gfs_stream.base.roles import HEADERS
from gfs_stream.tables.aligned import aligned_header, with_tabs
from gfs_stream.tables.arrow_cells import ArrowCells, split_lines
from gfs_stream.tables.headers import has_roles
from gfs_stream.tables.source import Source
from gfs_stream.tables.table import HEAD_ROWS, Row, Table

_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t]*$', re.IGNORECASE | re.MULTILINE)
_SPACED_DECIMALS = re.compile(r"[^\s,]+( +([^\s,]+|-?\d+,\d+))+")
_NETWORKX_DATA = re.compile(r" \{(?:.*'weight': (?:np\.\w+\()?([^,})]+))?.*\}$", re.MULTILINE)
_RULED_HEADER = re.compile(r".++\n(-{2,}+(?: ++-{2,}+)++) *\n")
_LARGE = 1 << 21  # characters: below this, importing Arrow costs more than it saves


def read_delimited(source: Source) -> Table:
    text = source.text
    source.text = ""
    if ruled := _RULED_HEADER.match(text):
        return Table.from_rows(source, _ruled_rows(text, ruled[1]), "\t")
    declared = _SEPARATOR_LINE.match(text)
    if declared:
        text = text[declared.end() :]
    if re.match(r"\S+ \S+ \{('.*)?\}$", text[:1000], re.MULTILINE):
        text = _NETWORKX_DATA.sub(lambda found: f" {found[1] or 1}", text)

    sample = _sample(text)
    for line in sample[:3]:
        check_columns(source.name, max(map(line.count, ",;\t|")))
    if not declared and (header := aligned_header(sample)):
        text = with_tabs(text, header)
        sample = _sample(text)
    separator = declared[1] if declared else _separator(sample)
    if separator != " ":
        check_cells(source.name, text.count(separator))
    data = text.encode(errors="replace")
    del text
    if len(data) > _LARGE and (table := _read_regular(source, data, separator)):
        return table
    stream = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8")
    return Table.from_rows(source, _rows(source, stream, separator), separator)


def _sample(text: str) -> list[str]:
    lines = (found[0].rstrip(" ") for found in re.finditer(r"(?m)^(?![#%]\s).*\S.*", text))
    return list(itertools.islice(lines, HEAD_ROWS))


def _read_regular(source: Source, data: bytes, separator: str) -> Table | None:
    """Arrow splits all but the head, unless there is something to repair or to name a line for."""
    top = list(itertools.islice(io.BytesIO(data), HEAD_ROWS))
    start = sum(map(len, top))
    oddities = (b"\n#", b"\n%", f'{separator} "'.encode(), b'" ')
    if (
        separator == " "
        or start == len(data)
        or any(data.find(odd, start - 1) > 0 for odd in oddities)
    ):
        return None
    if data.count(b'"', 0, start) % 2 or data.count(b'"', start) % 2:
        return None
    head = [row for row in _rows(source, map(bytes.decode, top), separator) if any(row[1])]
    width = max((len(row) for _, row in head), default=0)
    columns = split_lines(data, start, separator, width) if width else None
    if columns is None:
        return None
    count = len(columns[0])
    lines = np.append([line for line, _ in head], np.arange(count) + HEAD_ROWS + 1)
    widths = np.append([len(row) for _, row in head], np.full(count, width))
    cells = ArrowCells.below([row + [""] * (width - len(row)) for _, row in head], columns)
    return Table.from_arrow(source, cells, lines, widths, separator)


def _ruled_rows(text: str, rule: str) -> Iterator[Row]:
    """Columns of fixed width, which a rule under the header marks out."""
    starts = [dashes.start() for dashes in re.finditer("-+", rule)]
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if number != 2]
    fits = all(not line[start - 1 : start].strip() for _, line in lines for start in starts[1:])
    for number, line in lines:
        if fits:
            cells = [
                line[start:end] for start, end in zip(starts, [*starts[1:], None], strict=True)
            ]
        else:
            # The rule is only decoration. One space between words is part of a name.
            gap = r"\s+" if number == 1 else r"\s{2,}|(?<=\d)\s|\s(?=-?\d)"
            cells = re.split(gap, line.strip(), maxsplit=len(starts) - 1)
        yield number, [cell.strip() for cell in cells]


def _separator(lines: list[str]) -> str:
    unquoted = [re.sub(r'(?<![^,;|\s])"(?:[^"]|"")*"|SRID=\d+;', "q", line) for line in lines]
    # Any title is in the first half.
    bare = unquoted[len(lines) // 2 :]
    counts = {separator: sum(separator in line for line in bare) for separator in "\t;|,"}
    widths = {len(line.split()) for line in bare}
    if 0 < counts["\t"] < len(bare) and len(widths) == 1:
        return " "
    if counts[","]:
        # In "1 2 0,5" the comma is a decimal mark, unless a header has as many commas.
        alike = [line for line in unquoted if line.count(",") == bare[-1].count(",") > 0]
        if all(_SPACED_DECIMALS.fullmatch(line.strip()) for line in bare + alike):
            return " "
    # A comma comes last because it is also a decimal mark.
    for separator, count in counts.items():
        if count and count >= 0.9 * max(counts.values()) and 2 * count >= len(bare):
            return separator
    return " " if all(" " in line.strip() for line in bare[: len(bare) // 2 + 1]) else ","


def _rows(source: Source, lines: Iterable[str], separator: str) -> Iterator[Row]:
    comments: list[tuple[int, str]] = []
    reader = csv.reader(
        _without_comments(lines, separator, comments),
        delimiter=separator,
        skipinitialspace=True,
        strict=True,
    )
    line = 1
    leading = None
    try:
        for cells in reader:
            row = list(map(str.strip, cells))
            if leading is None and any(row):
                leading = len(comments)
                yield from _commented_header(source, comments, row, separator)
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise source.error(f"a quote is not closed properly ({error})", line) from error
    if late := comments[leading or 0 :]:
        source.note(f"skipped {counted(len(late), 'comment')}, first line {late[0][0]}")


def _without_comments(
    lines: Iterable[str], separator: str, comments: list[tuple[int, str]]
) -> Iterator[str]:
    """Comments go to `comments` and leave a blank line, so that the numbering holds."""
    padded_quote = re.compile(f'((?:^|{re.escape(separator)}) *"(?:[^"]|"")*+") *')
    for number, line in enumerate(lines, 1):
        if separator == " ":
            line = line.replace("\t", " ").strip() + "\n"
        elif '" ' in line:
            line = padded_quote.sub(r"\1", line)
        # "#12,…" is a row about the node #12.
        if line[0] in "#%" and (separator == " " or line[1:2] in " #%" or separator not in line):
            comments.append((number, line))
            line = "\n"
        yield line


def _commented_header(
    source: Source,
    comments: list[tuple[int, str]],
    first_row: list[str],
    separator: str,
) -> Iterator[Row]:
    """SNAP and `numpy.savetxt` put the header in the last comment."""
    for number, line in comments[-1:]:
        names = [name.strip() for name in line.lstrip("#% ").split(separator.strip(" ") or None)]
        is_header, has_header = (
            has_roles(row, source.options, *HEADERS) for row in (names, first_row)
        )
        if len(names) == len(first_row) and is_header and not has_header:
            yield number, names
