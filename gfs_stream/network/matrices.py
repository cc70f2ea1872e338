"""Networks as matrices: dense tables, Matrix Market, and NumPy's and SciPy's files."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.base.ids import clean_id, numbered_ids
from gfs_stream.base.limits import check_cells, check_edges, check_nodes
from gfs_stream.base.notes import listed
from gfs_stream.base.types import Positions
from gfs_stream.network import archive
from gfs_stream.network.draft import Draft, Edges
from gfs_stream.tables.delimited import read_delimited
from gfs_stream.tables.numbers import read_numbers
from gfs_stream.tables.source import Source
from gfs_stream.tables.table import Table

_MARKET_HEADER = re.compile(
    r"\s*%%?MatrixMarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|pattern)\s+"
    r"(general|symmetric)\b.*\n(?:\s*+%.*\n)*+\s*(\d{1,30})[ \t]+(\d{1,30})(?:[ \t]+(\d{1,30}))?",
    re.IGNORECASE,
)


def read_dense_table(table: Table, has_header: bool) -> Draft:
    """A square table, with its ids above it, beside it, in both places or in neither."""
    source, first = table.source, table.width - len(table)
    if first not in (0, 1):
        raise source.error(f"a matrix must be square, not {len(table)} by {table.width}")
    above = [clean_id(name) for name in table.header[first:]] if has_header else []
    beside = [clean_id(name) for name in table.texts(0)] if first else []
    ids = beside or above or numbered_ids(len(table))
    if len(set(ids) - {""}) < len(ids):
        raise source.error("the ids of a matrix must be distinct and not empty")
    spelling = {name.casefold(): name for name in ids}
    if set(above) != set(ids):
        above = [spelling.get(name.casefold(), name) for name in above]
    if above and (unmatched := sorted(set(ids) ^ set(above))):
        raise source.error(f"the rows and columns differ in the ids {listed(unmatched)}")
    column_of = {name: column for column, name in enumerate(above or ids, first)}
    matrix = read_numbers(table, [column_of[name] for name in ids])
    # An empty cell is how people write "no edge"; NaN is more often a failed computation.
    matrix[(table.cells == "")[:, [column_of[name] for name in ids]]] = 0
    edges = _dense_edges(source, matrix, table.where)
    return Draft(source, ids, edges=edges, numbered=not (above or beside))


def read_matrix_market(source: Source) -> Draft:
    header = _MARKET_HEADER.match(source.text)
    if header is None:
        raise source.error("not the header of a real, general or symmetric Matrix Market matrix")
    layout, field, symmetry = (word.lower() for word in header.groups()[:3])
    count, is_general = _side(source, (int(header[4]), int(header[5]))), symmetry == "general"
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
        edges = _dense_edges(source, matrix, table.where)
        edges = replace(
            edges, where=lambda n: table.where(lines[edges.sources[n], edges.targets[n]])
        )
    else:
        ends = numbers[:, :2]
        for row in np.flatnonzero(~((ends >= 1) & (ends <= count) & (ends == ends.round())).all(1)):
            raise table.error(int(row), f"a row or column is not a whole number from 1 to {count}")
        rows, columns = ends.T.astype(np.intp) - 1
        values = numbers[:, 2] if width == 3 else np.ones(entries)
        edges = _matrix_edges(source, rows, columns, values, table.where, is_general)
    return Draft(source, numbered_ids(count, first=1), edges=edges, numbered=True)


def read_numpy(source: Source) -> Draft:
    with source.blaming("a damaged NumPy file"):
        arrays = archive.read_arrays(source.name, source.data)
        is_ours = archive.VERSION_KEY in arrays
        stored = archive.stored_nodes(source.name, arrays) if is_ours else None
        matrix = archive.sparse_matrix(source.name, arrays) if "format" in arrays else None
    if matrix is None:
        return _read_dense_array(source, arrays)
    count = _side(source, matrix.shape)
    if matrix.dtype.kind not in "biuf":
        raise source.error(f"expected real numbers, found {matrix.dtype}")
    ids, positions = stored or (numbered_ids(count), None)
    # Our own files are symmetric, and their upper half is already in order.
    used = matrix.row < matrix.col if stored else slice(None)
    rows, columns = matrix.row[used].astype(np.intp), matrix.col[used].astype(np.intp)
    values = matrix.data[used].astype(float)
    edges = _matrix_edges(source, rows, columns, values, lambda _: source.name, not stored)
    return Draft(source, ids, positions, edges, numbered=stored is None)


def _read_dense_array(source: Source, arrays: archive.Arrays) -> Draft:
    if {"header", "factor", "mean"} <= arrays.keys():
        raise source.error("this is a model from `fit`, not a network: give it as --model")
    tables = [array for array in arrays.values() if array.ndim == 2 and array.dtype.kind in "biuf"]
    squares = [array for array in tables if array.shape[0] == array.shape[1]]
    if len(squares or tables) != 1:
        found = listed([f"{name} {array.dtype} {array.shape}" for name, array in arrays.items()])
        raise source.error(f"expected one matrix of real numbers, found {found or 'nothing'}")
    array = (squares or tables)[0].astype(float)
    given = source.options.graph_format
    if array.shape[1] in (2, 3) and (given == "nodes" or not (squares or given == "matrix")):
        check_nodes(source.name, len(array))
        if given != "nodes" and (array[:, :2] == array[:, :2].round()).all():
            raise source.error(
                "holds whole numbers: save edges as CSV, or pass --graph-format nodes for positions"
            )
        source.note("read the array as a position for each node")
        array[~np.isfinite(array).all(axis=1)] = np.nan
        return Draft(source, numbered_ids(len(array)), Positions(array), numbered=True)
    ids = numbered_ids(_side(source, array.shape))
    edges = _dense_edges(source, array, lambda row: f"{source.name}, row {row}")
    return Draft(source, ids, edges=edges, numbered=True)


def _side(source: Source, shape: tuple[int, ...]) -> int:
    check_nodes(source.name, max(shape))
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise source.error(f"a matrix must be square, not {' by '.join(map(str, shape))}")
    return shape[0]


def _dense_edges(source: Source, matrix: Floats, where_row: Callable[[int], str]) -> Edges:
    check_edges(source.name, int(np.count_nonzero(matrix)) // 2)
    if source.options.edge_values is None and _may_be_distances(matrix):
        raise source.error(
            "every pair has a number and the diagonal is zero, as in a table of distances: "
            "pass --edge-values distance or --edge-values weight"
        )
    rows, columns = np.nonzero(matrix)
    return _matrix_edges(source, rows, columns, matrix[rows, columns], lambda n: where_row(rows[n]))


def _may_be_distances(matrix: Floats) -> bool:
    count = len(matrix)
    # Nodes that share a place leave a few zeros.
    is_full = count > 3 and (matrix > 0).sum() >= 0.9 * count * (count - 1)
    if not is_full or matrix.diagonal().any() or matrix[matrix > 0].min() == matrix.max():
        return False
    detours = (matrix[:, [via]] + matrix[via] for via in range(min(count, 5)))
    return matrix.max() > 1 or all((matrix <= 1.01 * detour).all() for detour in detours)


def _matrix_edges(
    source: Source,
    rows: Indices,
    columns: Indices,
    values: Floats,
    where: Callable[[int], str],
    directed: bool = True,
) -> Edges:
    off_diagonal, diagonal = values[rows != columns], values[rows == columns]
    if (diagonal > 0).any() and (off_diagonal < 0).any() and (off_diagonal <= 0).all():
        source.note("is like a Laplacian, so took the weights from its negative entries")
        values = -values
    return Edges(rows, columns, values, where, directed=directed)
