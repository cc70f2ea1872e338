"""Writing a network so that reading it back gives the same nodes, order and weights."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from scipy.sparse import triu

from gfs_stream.base.arguments import NetworkLike, as_network, as_path
from gfs_stream.base.atomic import replacing
from gfs_stream.base.errors import InputError
from gfs_stream.base.ids import clean_id, guard_id
from gfs_stream.base.notes import quoted
from gfs_stream.base.types import Network
from gfs_stream.network.archive import VERSION, VERSION_KEY, write_archive
from gfs_stream.network.positions import AS_WRITTEN, may_be_misread
from gfs_stream.tables.writing import write_rows

# Readers trim the ends of a cell, and XML has no way to write most control characters.
_UNFIT_FOR_TEXT = re.compile(r"^$|^\s|\s$|[\x00-\x1f\ud800-\udfff\ufeff\ufffe\uffff]")


def write_network(
    network: NetworkLike, path: str | Path, nodes_path: str | Path | None = None
) -> None:
    """Write an edge list (.csv), GraphML (.graphml) or an archive (.npz), and any node table."""
    network = as_network(network)
    path = as_path(path)
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".graphml", ".npz"):
        raise InputError(f"{path}: a network is written as .csv, .graphml or .npz")
    if nodes_path is not None and Path(nodes_path).resolve() == path.resolve():
        raise InputError(f"{path}: the network and its node table need a file each")
    if suffix != ".npz" or nodes_path is not None:
        for name in network.ids:
            if _UNFIT_FOR_TEXT.search(name) or clean_id(guard_id(name)) != name:
                raise InputError(f"{path}: only a .npz file can hold the id {quoted(name)}")

    with replacing(path) as file:
        if suffix == ".npz":
            write_archive(network, file)
        elif suffix == ".graphml":
            _write_graphml(network, file)
        else:
            write_rows(
                _edge_rows(network, list_nodes=nodes_path is None or not network.weights.nnz),
                file,
                network.ids,
            )
        if nodes_path is not None:
            with replacing(Path(nodes_path)) as nodes_file:
                write_rows(_node_rows(network), nodes_file, network.ids)


def _edges(network: Network) -> Iterator[tuple[int, int, float]]:
    upper = triu(network.weights, k=1, format="coo")
    return zip(upper.row.tolist(), upper.col.tolist(), upper.data.tolist(), strict=True)


def _node_columns(network: Network) -> dict[str, list[Any]]:
    """What is known of each node, by the name of its column. None is an empty cell."""
    columns: dict[str, list[Any]] = {}
    if (positions := network.positions) is not None:
        axes = ("lon", "lat") if positions.geographic else ("x", "y", "z")
        is_placed = np.isfinite(positions.coordinates).all(axis=1, keepdims=True)
        cells = np.where(is_placed, positions.coordinates.astype(object), np.array(None))
        columns |= zip(axes, cells.T.tolist(), strict=False)
        if (heights := positions.elevations) is not None:
            columns["elevation"] = [None if np.isnan(up) else up for up in heights.tolist()]
        if may_be_misread(positions):
            columns["crs"] = [AS_WRITTEN] * len(network.ids)
    if network.costs is not None:
        columns["cost"] = network.costs.tolist()
    return columns


def _edge_rows(network: Network, list_nodes: bool) -> Iterator[Sequence[object]]:
    names = [guard_id(name) for name in network.ids]
    yield "source", "target", "weight"
    if list_nodes:
        # Rows with no target fix the order of the nodes, and keep those that have no edge.
        yield from ((name, "", "") for name in names)
    for source, target, weight in _edges(network):
        yield names[source], names[target], weight


def _node_rows(network: Network) -> Iterator[Sequence[object]]:
    columns = _node_columns(network)
    yield "id", *columns
    yield from zip(map(guard_id, network.ids), *columns.values(), strict=True)


def _write_graphml(network: Network, file: BinaryIO) -> None:
    import networkx as nx

    graph: nx.Graph[str] = nx.Graph()
    graph.graph[VERSION_KEY] = VERSION
    columns = _node_columns(network).items()
    graph.add_nodes_from(
        (name, {key: cells[node] for key, cells in columns if cells[node] is not None})
        for node, name in enumerate(network.ids)
    )
    graph.add_weighted_edges_from(
        (network.ids[source], network.ids[target], float(weight))
        for source, target, weight in _edges(network)
    )
    nx.write_graphml(graph, file)
