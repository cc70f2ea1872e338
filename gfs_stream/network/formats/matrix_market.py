"""Matrix Market files."""

import re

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


def read(source: Source) -> Draft:
    header = _MARKET_HEADER.match(source.text)
    if header is None:
        raise source.error("not the header of a real, general or symmetric Matrix Market matrix")
    layout, field, symmetry = (word.lower() for word in header.groups()[:3])
    count = side(source, (int(header[4]), int(header[5])))
    is_general = symmetry == "general"
    if layout == "array":
        check_cells(source.name, count**2)
        entries = count**2 if is_general else count * (count + 1) // 2
        width = 1
    else:
        entries = int(header[6] or 0)
        width = 2 if field == "pattern" else 3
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
        matrix = np.zeros((count, count))
        # It is listed column by column, and only the lower half if it is symmetric.
        listed = np.ones(matrix.shape, dtype=bool) if is_general else np.tri(count, dtype=bool).T
        matrix[listed] = matrix.T[listed] = numbers[:, 0]
        edges = dense_edges(source, matrix, lambda _: source.name)
    else:
        ends = numbers[:, :2]
        for column, end in enumerate(ends.T):
            table.refuse(end != end.round().clip(1, count), column, f"is not from 1 to {count}")
        rows, columns = ends.T.astype(np.intp) - 1
        values = numbers[:, 2] if width == 3 else np.ones(entries)
        edges = matrix_edges(source, rows, columns, values, table.where, is_general)
    return Draft(source, numbered_ids(count, first=1), edges=edges, numbered=True)
