"""NumPy's and SciPy's files, and our own .npz."""

import numpy as np

from gfs_stream.base.ids import numbered_ids
from gfs_stream.base.limits import check_nodes
from gfs_stream.base.notes import listed
from gfs_stream.base.types import Positions
from gfs_stream.network import archive
from gfs_stream.network.draft import Draft
from gfs_stream.network.matrices import dense_edges, matrix_edges, side
from gfs_stream.tables.source import Source


def read(source: Source) -> Draft:
    with source.blaming("a damaged NumPy file"):
        arrays = archive.read_arrays(source)
        is_ours = archive.VERSION_KEY in arrays
        stored = archive.stored_nodes(source.name, arrays) if is_ours else None
        matrix = archive.sparse_matrix(source.name, arrays) if "format" in arrays else None
    if matrix is None:
        return _read_dense_array(source, arrays)
    count = side(source, matrix.shape)
    if matrix.dtype.kind not in "biuf":
        raise source.error(f"expected real numbers, found {matrix.dtype}")
    ids, positions, costs = stored or (numbered_ids(count), None, None)
    # Our own files are symmetric, and their upper half is already in order.
    used = matrix.row < matrix.col if stored else slice(None)
    rows = matrix.row[used].astype(np.intp)
    columns = matrix.col[used].astype(np.intp)
    values = matrix.data[used].astype(float)
    edges = matrix_edges(source, rows, columns, values, lambda _: source.name, not stored)
    return Draft(source, ids, positions, edges, stored is None, costs)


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
    ids = numbered_ids(side(source, array.shape))
    edges = dense_edges(source, array, lambda row: f"{source.name}, row {row}")
    return Draft(source, ids, edges=edges, numbered=True)
