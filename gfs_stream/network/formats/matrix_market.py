"""Matrix Market files."""

import re
from dataclasses import replace

import numpy as np

from gfs_stream.base.ids import numbered_ids
from gfs_stream.base.limits import check_cells, check_edges
from gfs_stream.network.draft import Draft
from gfs_stream.network.matrices import dense_edges, matrix_edges, side
from gfs_stream.tables.delimited import read_delimited
from gfs_stream.tables.numbers import read_numbers
from gfs_stream.tables.source import Source

_MARKET_HEADER = re.compile(
    r"\s*%%?MatrixMarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|pattern)\s+"
    r"(general|symmetric)\b.*\n(?:\s*+%.*\n)*+\s*(\d{1,30})[ \t]+(\d{1,30})(?:[ \t]+(\d{1,30}))?",
    re.IGNORECASE,
)


def recognises(source: Source) -> bool:
    return source.format == "Matrix Market"


def read(source: Source) -> Draft:
    header = _MARKET_HEADER.match(source.text)
    if header is None:
        raise source.error("not the header of a real, general or symmetric Matrix Market matrix")
    layout, field, symmetry = (word.lower() for word in header.groups()[:3])
    count, is_general = side(source, (int(header[4]), int(header[5]))), symmetry == "general"
    if layout == "array":
        check_cells(source.name, count**2)
        entries, width = count**2 if is_general else count * (count + 1) // 2, 1
    else:
        entries, width = int(header[6] or 0), 2 if field == "pattern" else 3
        check_edges(source.name, entries // (1 + is_general))
    if not entries:
        raise source.error("the matrix has no entries")

    # Our own table reader, unlike SciPy's, can name a line, and refuses "1,5" cut to 1.
    source.text = "sep= " + "\n" * header[0].count("\n") + source.text[header.end() :]
    table = read_delimited(source).body(0, has_header=False)
    if (len(table), table.width) != (entries, width):
        raise source.error(
            f"the header promises {entries:,} lines of {width}, "
            f"but there are {len(table):,} lines of {table.width}"
        )
    numbers = read_numbers(table, range(width))
    if layout == "array":
        every = np.divmod(np.arange(entries), count)
        columns, rows = every if is_general else np.triu_indices(count)
        matrix, lines = np.zeros((count, count)), np.zeros((count, count), dtype=np.intp)
        for at in ((columns, rows), (rows, columns)):
            matrix[at], lines[at] = numbers[:, 0], np.arange(entries)
        edges = dense_edges(source, matrix, table.where)
        edges = replace(
            edges, where=lambda n: table.where(lines[edges.sources[n], edges.targets[n]])
        )
    else:
        ends = numbers[:, :2]
        for row in np.flatnonzero(~((ends >= 1) & (ends <= count) & (ends == ends.round())).all(1)):
            raise table.error(int(row), f"a row or column is not a whole number from 1 to {count}")
        rows, columns = ends.T.astype(np.intp) - 1
        values = numbers[:, 2] if width == 3 else np.ones(entries)
        edges = matrix_edges(source, rows, columns, values, table.where, is_general)
    return Draft(source, numbered_ids(count, first=1), edges=edges, numbered=True)
