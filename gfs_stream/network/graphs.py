"""Reading a network."""

import csv
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from gfs_stream.network import archive
from gfs_stream.network.geometry import nearest_neighbour_network
from gfs_stream.network.options import DETECT, FileOptions
from gfs_stream.network.types import Network, Positions


def _rows(path: str | Path) -> list[list[str]]:
    return list(csv.reader(Path(path).read_text().splitlines()))


def _nodes(path: str | Path) -> tuple[list[str], Positions | None]:
    header, *rows = _rows(path)
    axes = [header.index(axis) for axis in ("lon", "lat", "x", "y", "z") if axis in header]
    places = np.array([[float(row[axis] or "nan") for axis in axes] for row in rows])
    return [row[0] for row in rows], Positions(places, "lon" in header) if axes else None


def read_network(
    graph: str | Path, nodes: str | Path | None = None, options: FileOptions = DETECT
) -> Network:
    if Path(graph).suffix == ".npz":
        arrays = archive.read_arrays(str(graph), Path(graph).read_bytes())
        ids, positions = archive.stored_nodes(str(graph), arrays)
        return Network(tuple(ids), csr_array(archive.sparse_matrix(str(graph), arrays)), positions)
    header, *rows = _rows(graph)
    if header[0] != "source":
        ids, positions = _nodes(graph)
        assert positions is not None
        return nearest_neighbour_network(ids, positions, options.neighbours)
    ids, positions = _nodes(nodes) if nodes else ([], None)
    ids = list(dict.fromkeys([*ids, *(name for row in rows for name in row[:2] if name)]))
    index = {name: node for node, name in enumerate(ids)}
    rows = [row for row in rows if row[1]]
    ends = [index[row[0]] for row in rows], [index[row[1]] for row in rows]
    values = [float(row[2]) if len(row) > 2 else 1.0 for row in rows]
    weights = csr_array((values, ends), shape=(len(ids), len(ids)))
    return Network(tuple(ids), weights.maximum(weights.T), positions)
