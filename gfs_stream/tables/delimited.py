"""Splitting text into a table: separators, quotes and comments."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

from gfs_stream.base.limits import check_cells
from gfs_stream.base.notes import counted
from gfs_stream.tables.roles import has_roles
from gfs_stream.tables.source import Source
from gfs_stream.tables.table import HEAD_ROWS, Row, Table

_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t]*$', re.IGNORECASE | re.MULTILINE)
_SPACED_DECIMALS = re.compile(r"[^\s,]+( +([^\s,]+|-?\d+,\d+))+")
_NETWORKX_DATA = re.compile(r" \{(?:.*'weight': (?:np\.\w+\()?([^,})]+))?.*\}$", re.MULTILINE)
_HEADERS = (("source", "target"), ("lat", "lon"), ("x", "y"), ("time",))


def read_delimited(source: Source) -> Table:
    text, source.text = source.text, ""
    declared = _SEPARATOR_LINE.match(text)
    if declared:
        text = text[declared.end() :]
    if re.match(r"\S+ \S+ \{('.*)?\}$", text[:1000], re.MULTILINE):
        text = _NETWORKX_DATA.sub(lambda found: f" {found[1] or 1}", text)

    lines = (found[0].strip(" ") for found in re.finditer(r"(?m)^(?![#%]\s).*\S.*", text))
    sample = list(itertools.islice(lines, HEAD_ROWS))
    separator = declared[1] if declared else _separator(sample)
    if separator != " ":
        check_cells(source.name, text.count(separator))
    stream = io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), encoding="utf-8")
    del text, lines
    return Table.from_rows(source, _rows(source, stream, separator), separator)


def _separator(lines: list[str]) -> str:
    unquoted = [re.sub(r'(?<![^,;|\s])"(?:[^"]|"")*"', "q", line) for line in lines]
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
    line, leading = 1, None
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
    source: Source, comments: list[tuple[int, str]], first_row: list[str], separator: str
) -> Iterator[Row]:
    """SNAP and `numpy.savetxt` put the header in the last comment."""
    for number, line in comments[-1:]:
        names = [name.strip() for name in line.lstrip("#% ").split(separator.strip(" ") or None)]
        is_header, has_header = (
            has_roles(row, source.options, *_HEADERS) for row in (names, first_row)
        )
        if len(names) == len(first_row) and is_header and not has_header:
            yield number, names
