"""GraphML and GML. Their attributes become tables, read like any other."""

import re
import warnings
from typing import Any

import numpy as np

from gfs_stream.base.ids import clean_id
from gfs_stream.base.limits import check_bytes
from gfs_stream.base.roles import (
    ID,
)
from gfs_stream.network.archive import VERSION_KEY
from gfs_stream.network.draft import Draft, Edges
from gfs_stream.network.edge_lists import value_column
from gfs_stream.network.node_tables import read_costs
from gfs_stream.network.positions import read_positions
from gfs_stream.tables.numbers import read_numbers
from gfs_stream.tables.source import Source
from gfs_stream.tables.table import Table, cell_text


def read(source: Source) -> Draft:
    graph = _parse_graph(source)
    if not len(graph):
        raise source.error("the graph has no nodes")
    node_defaults, edge_defaults = (graph.graph.get(f"{of}_default", {}) for of in ("node", "edge"))
    records = [_flat(node_defaults) | _flat(data) for _, data in graph.nodes(data=True)]
    nodes = Table.from_records(source, records, "node")
    ids = _node_ids(nodes, [cell_text(node) for node in graph])
    positions = read_positions(nodes)[1]
    costs = read_costs(nodes)

    place_of = {node: place for place, node in enumerate(graph)}
    links = list(graph.edges(data=True))
    if not links and positions is not None and VERSION_KEY not in graph.graph:
        return Draft(source, ids, positions, costs=costs)
    ends = np.array([(place_of[a], place_of[b]) for a, b, _ in links], np.intp).reshape(-1, 2)
    table = Table.from_records(source, [_flat(edge_defaults) | _flat(e[2]) for e in links], "edge")
    others = [column for column, name in enumerate(table.header) if name not in ("id", "key")]
    column, are_distances = value_column(table, others, by_place=False)
    values = None if column is None else read_numbers(table, [column])[:, 0]
    if values is not None and not are_distances and source.options.edge_values != "distance":
        # Gephi and others leave out a weight of 1.
        values[table.cells[:, column] == ""] = 1
    edges = Edges(
        ends[:, 0], ends[:, 1], values, lambda _: source.name, are_distances, graph.is_directed()
    )
    return Draft(source, ids, positions, edges, costs=costs)


def _parse_graph(source: Source) -> Any:
    import networkx as nx

    text = source.text.lstrip()
    check_bytes(source.name, len(text), document=True)
    if source.format == "XML" and "<graphml" not in text:
        raise source.error("this is XML or HTML, but not GraphML")
    name = source.format.replace("XML", "GraphML")
    with source.blaming(f"not valid {name}"), warnings.catch_warnings(action="ignore"):
        if source.format == "GML":
            # Many published files have parallel edges and do not declare them.
            text = re.sub(r"(?m)^[ \t]*multigraph\s+\d", "", text)
            text = re.sub(r"(?m)^[ \t]*graph\s*\[", r"\g<0> multigraph 1 ", text, count=1)
            return nx.parse_gml(text, label="id")
        text = text.replace("<graphml>", '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">')
        return nx.parse_graphml(text, force_multigraph=True)


def _flat(attributes: Any) -> dict[str, Any]:
    """GML keeps a drawing's x and y one level down."""
    flat = dict(attributes) if isinstance(attributes, dict) else {}
    if isinstance(graphics := flat.pop("graphics", None), dict):
        flat = {axis: graphics[axis] for axis in "xy" if axis in graphics} | flat
    return flat


def _node_ids(nodes: Table, keys: list[str]) -> list[str]:
    """Keys that only count the nodes give way to labels, if those are distinct."""
    source = nodes.source
    chosen = nodes.chosen(ID)
    counts = any(
        keys == [f"{prefix}{number + first}" for number in range(len(keys))]
        for prefix, first in (("", 0), ("", 1), ("n", 0))
    )
    labels = [at for at, name in enumerate(nodes.header) if name.casefold() in ("label", "name")]
    if ("id", "id") in nodes.options.columns:
        chosen = labels = []
    for column in chosen or (labels if counts or source.format == "GML" else []):
        ids = list(map(clean_id, nodes.texts(column)))
        if len(set(ids) - {""}) == len(ids):
            if ids != keys:
                nodes.note(
                    f"took the ids from {nodes.names(column)} (--column id=id keeps the file's own)"
                )
            return ids
        if chosen:
            raise source.error(f"{nodes.names(column)} is missing or repeated, so cannot be the id")
    if len(set(keys) - {""}) < len(keys):
        raise source.error("the nodes' ids must be distinct and not empty")
    return keys
