"""Networks as matrices."""

from collections.abc import Callable

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.base.ids import clean_id, numbered_ids
from gfs_stream.base.limits import check_edges, check_nodes
from gfs_stream.base.notes import listed
from gfs_stream.network.draft import Draft, Edges
from gfs_stream.tables.numbers import read_numbers
from gfs_stream.tables.source import Source
from gfs_stream.tables.table import Table


def read_dense_table(table: Table, has_header: bool) -> Draft:
    """A square table, with its ids above it, beside it, in both places or in neither."""
    source = table.source
    first = table.width - len(table)
    if first not in (0, 1):
        raise source.error(f"a matrix must be square, not {len(table)} by {table.width}")
    above = list(map(clean_id, table.header[first:])) if has_header else []
    beside = list(map(clean_id, table.texts(0))) if first else []
    ids = beside or above or numbered_ids(len(table))
    if len(set(ids) - {""}) < len(ids):
        raise source.error("the ids of a matrix must be distinct and not empty")
    spelling = {name.casefold(): name for name in ids}
    if set(above) != set(ids):
        above = [spelling.get(name.casefold(), name) for name in above]
    if above and (unmatched := sorted(set(ids) ^ set(above))):
        raise source.error(f"the rows and columns differ in the ids {listed(unmatched)}")
    column_of = {name: column for column, name in enumerate(above or ids, first)}
    columns = [column_of[name] for name in ids]
    matrix = read_numbers(table, columns)
    # An empty cell is how people write "no edge"; NaN is more often a failed computation.
    matrix[(table.cells == "")[:, columns]] = 0
    edges = dense_edges(source, matrix, table.where)
    return Draft(source, ids, edges=edges, numbered=not (above or beside))


def side(source: Source, shape: tuple[int, ...]) -> int:
    check_nodes(source.name, max(shape))
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise source.error(f"a matrix must be square, not {' by '.join(map(str, shape))}")
    return shape[0]


def dense_edges(source: Source, matrix: Floats, where_row: Callable[[int], str]) -> Edges:
    check_edges(source.name, int(np.count_nonzero(matrix)) // 2)
    if source.options.edge_values is None and _may_be_distances(matrix):
        raise source.error(
            "every pair has a number and the diagonal is zero, as in a table of distances: "
            "pass --edge-values distance or --edge-values weight"
        )
    rows, columns = np.nonzero(matrix)
    return matrix_edges(source, rows, columns, matrix[rows, columns], lambda n: where_row(rows[n]))


def _may_be_distances(matrix: Floats) -> bool:
    count = len(matrix)
    # Nodes that share a place leave a few zeros.
    is_full = count > 3 and (matrix > 0).sum() >= 0.9 * count * (count - 1)
    if not is_full or matrix.diagonal().any() or matrix[matrix > 0].min() == matrix.max():
        return False
    detours = (matrix[:, [via]] + matrix[via] for via in range(min(count, 5)))
    return matrix.max() > 1 or all((matrix <= 1.01 * detour).all() for detour in detours)


def matrix_edges(
    source: Source,
    rows: Indices,
    columns: Indices,
    values: Floats,
    where: Callable[[int], str],
    directed: bool = True,
) -> Edges:
    off_diagonal = values[rows != columns]
    diagonal = values[rows == columns]
    if (diagonal > 0).any() and (off_diagonal < 0).any() and (off_diagonal <= 0).all():
        source.note("is like a Laplacian, so took the weights from its negative entries")
        values = -values
    return Edges(rows, columns, values, where, directed=directed)
