"""Reading a network in any format, and joining it with a table of its nodes."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from gfs_stream.base.geometry import nearest_neighbour_network
from gfs_stream.base.ids import doubts_about, near_misses
from gfs_stream.base.limits import check_nodes
from gfs_stream.base.notes import counted, listed
from gfs_stream.base.types import Network, Places
from gfs_stream.network.draft import Draft
from gfs_stream.network.formats import READERS
from gfs_stream.network.formats.table import read as read_tabular
from gfs_stream.network.weights import symmetric_weights
from gfs_stream.tables.opening import open_source
from gfs_stream.tables.options import DETECT, FileOptions


def read_network(
    graph: str | Path, nodes: str | Path | None = None, options: FileOptions = DETECT
) -> Network:
    """The network in `graph`. A table in `nodes` adds positions and sets the nodes' order.

    A graph with positions and no edges joins each node to its nearest neighbours.
    """
    draft = _read_draft(graph, options)
    source = draft.source
    if nodes is not None:
        as_nodes = replace(options, graph_format="nodes", graph_header=None)
        draft = _join(draft, _read_draft(nodes, as_nodes))
    for doubt in doubts_about(draft.ids):
        source.note(doubt)

    positions = draft.positions
    if positions and np.isnan(positions.coordinates).all():
        positions = None
    if draft.edges:
        weights = symmetric_weights(draft, draft.edges)
        unplaced = np.flatnonzero(np.isnan(positions.coordinates).any(axis=1)) if positions else ()
        _name_nodes(draft, "no position for", [draft.ids[node] for node in unplaced])
    elif positions:
        joined = nearest_neighbour_network(draft.ids, positions, options.neighbours)
        weights = joined.weights
        for note in joined.notes:
            source.note(note)
    else:
        raise source.error(
            "has no edges and no positions: name the columns with --column lat=NAME "
            "--column lon=NAME, or x and y"
        )
    _describe_parts(draft, weights)
    return Network(tuple(draft.ids), weights, positions, tuple(source.notes), draft.costs)


def read_places(path: str | Path, options: FileOptions = DETECT) -> Places:
    """A table of positions that have no sensor."""
    draft = _read_draft(path, replace(options, graph_format="nodes", graph_header=None))
    if draft.positions is None:
        raise draft.source.error("has no positions: it needs the columns lat and lon, or x and y")
    if len(lost := np.flatnonzero(np.isnan(draft.positions.coordinates).any(axis=1))):
        raise draft.source.error(f"has no position for {listed([draft.ids[at] for at in lost])}")
    return Places(tuple(draft.ids), draft.positions, tuple(draft.source.notes))


def _read_draft(path: str | Path, options: FileOptions) -> Draft:
    source = open_source(path, options)
    if "<!ENTITY" in source.text:
        raise source.error("XML entities are not accepted")
    return READERS.get(source.format, read_tabular)(source)


def _join(graph: Draft, table: Draft) -> Draft:
    """The table's nodes first, then any that only the graph has."""
    source = graph.source
    other = table.source.name
    source.notes += [note for note in table.source.notes if note not in source.notes]
    if table.positions is None and table.costs is None:
        source.note(f"found no positions in {other} (see --column lat=NAME)")
    if set(graph.ids) != set(table.ids) and (graph.numbered or table.numbered):
        if len(graph.ids) != len(table.ids):
            raise source.error(
                f"has {counted(len(graph.ids), 'node')} and {other} has {len(table.ids):,}: "
                "without ids in both, they must match row for row"
            )
        if not graph.numbered and graph.edges is not None:
            raise source.error(f"{other} needs an id column to go with it (see --column id=NAME)")
        source.note(f"matched its nodes with those of {other} by their order")
        ids = table.ids if graph.numbered else graph.ids
        graph = replace(graph, ids=ids)
        table = replace(table, ids=ids)

    place_of = {name: place for place, name in enumerate(table.ids)}
    strays = [name for name in graph.ids if name not in place_of]
    in_graph = set(graph.ids)
    absent = [name for name in table.ids if name not in in_graph]
    hint = near_misses(strays, absent)
    if len(strays) == len(graph.ids):
        raise source.error(
            f"shares no id with {other}: it has {listed(strays, 3)}, "
            f"the other {listed(absent, 3)}{hint}"
        )
    _name_nodes(graph, f"{other} lacks", strays, hint)
    _name_nodes(graph, f"only {other} has", absent)
    places = np.array([place_of.setdefault(name, len(place_of)) for name in graph.ids])
    check_nodes(source.name, len(place_of))

    own = np.arange(len(table.ids))
    if positions := table.positions or graph.positions:
        rows = np.full(len(place_of), -1)
        rows[own if table.positions else places] = np.arange(len(positions.coordinates))
        positions = positions.of(rows)
    if edges := graph.edges:
        edges = replace(edges, sources=places[edges.sources], targets=places[edges.targets])
    costs = None
    for given, nodes in ((graph.costs, places), (table.costs, own)):
        if given is not None:
            costs = np.ones(len(place_of)) if costs is None else costs
            costs[nodes] = given
    return Draft(source, list(place_of), positions, edges, costs=costs)


def _name_nodes(draft: Draft, lead: str, names: list[str], tail: str = "") -> None:
    if names:
        draft.source.note(f"{lead} {counted(len(names), 'node')}: {listed(names)}{tail}")


def _describe_parts(draft: Draft, weights: csr_array) -> None:
    from scipy.sparse.csgraph import connected_components

    isolated = [draft.ids[node] for node in np.flatnonzero(np.diff(weights.indptr) == 0)]
    if draft.edges is not None:
        _name_nodes(draft, "no edges at", isolated)
    # The weights are symmetric, so strong components are the same and spare a transpose.
    parts = connected_components(weights, connection="strong", return_labels=False) - len(isolated)
    if parts > 1:
        draft.source.note(f"the network falls into {parts:,} parts with no edge between them")
