"""From a file's edges to symmetric, positive weights with a zero diagonal."""

import numpy as np
from scipy.sparse import csr_array

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.base.errors import InputError
from gfs_stream.base.geometry import distances, gaussian_weights
from gfs_stream.base.limits import check_edges
from gfs_stream.base.notes import counted, quoted
from gfs_stream.network.draft import Draft, Edges


def symmetric_weights(draft: Draft, edges: Edges) -> csr_array:
    """Of all the edges between two nodes, in either direction, the strongest stands."""
    source = draft.source
    count = len(draft.ids)
    meaning = source.options.edge_values or ("distance" if edges.are_distances else "weight")
    is_loop = edges.sources == edges.targets
    if edges.values is None or meaning == "ignore":
        values = np.ones(is_loop.size)
        meaning = "weight"
    else:
        values = edges.values
        _check_values(draft, edges, values, is_loop, meaning)

    is_weight = meaning == "weight"
    is_void = (values == (0 if is_weight else np.inf)) & ~is_loop
    void = "zero-weight edge" if is_weight else "infinite-distance edge"
    for dropped, what in ((is_loop, "self-loop"), (is_void, void)):
        if dropped.any():
            source.note(f"dropped {counted(dropped.sum(), what)}")
    kept = ~(is_loop | is_void)
    low, high, values = _merge(draft, edges, kept, values[kept], is_weight)
    check_edges(source.name, low.size)

    is_said = source.options.edge_values or "weight" in dict(source.options.columns)
    if is_weight and not is_said and (sign := _sign_of_distances(draft, edges, low, high, values)):
        raise source.error(
            f"the numbers on its edges {sign}, but a weight is larger when nodes are nearer: "
            "pass --edge-values distance, or --edge-values weight"
        )
    if not is_weight and low.size:
        neighbours = source.options.neighbours
        if low.size > count * (count - 1) / 4 and count > 2 * neighbours:
            source.note(f"has most pairs' distances, so kept each node's {neighbours} nearest")
            near = _among_nearest(low, high, values, neighbours)
            low = low[near]
            high = high[near]
            values = values[near]
        scale = float((values / values.size).sum())
        source.note(f"turned distances d into weights exp(-(d/{scale:.4g})²)")
        values = gaussian_weights(values, scale)
    upper = csr_array((values, (low, high)), shape=(count, count))
    return csr_array(upper + upper.T)


def _sign_of_distances(
    draft: Draft, edges: Edges, low: Indices, high: Indices, values: Floats
) -> str:
    """What says that these are no weights, if anything does."""
    if values.size < 2 or values.min() == values.max():
        return ""
    if draft.positions is not None:
        some = slice(None, None, values.size // 500 + 1)
        lengths = distances(draft.positions, low[some], high[some]).diagonal()
        numbers = values[some][lengths > 0]
        lengths = lengths[lengths > 0]
        if lengths.size >= 4 and np.ptp(lengths) > 0.1 * lengths.mean() and np.ptp(numbers):
            agreement = np.corrcoef(numbers / numbers.max(), lengths / lengths.max())[0, 1]
            # NetworkX calls any length a weight, but only a near proportion overrules the name.
            smaller, larger = np.quantile(numbers / lengths, [0.1, 0.9])
            is_proportional = agreement > 0.8 and larger < 1.6 * smaller
            if is_proportional or (agreement > 0.5 and not edges.called_weights):
                return "grow with the distance between their ends"
            return ""
    # Similarities are at most about 1, and counts of contacts are whole and mostly small.
    largest_usual = 2 if values.size >= 5 and (values % 1).any() else 10
    if not edges.called_weights and np.median(values) > largest_usual:
        return f"are around {np.median(values):.4g}, like distances"
    return ""


def _check_values(draft: Draft, edges: Edges, values: Floats, is_loop: Mask, meaning: str) -> None:
    usable = (values >= 0) & (np.isfinite(values) | (meaning == "distance"))
    for edge in np.flatnonzero(~usable & ~is_loop)[:1]:
        ends = (quoted(draft.ids[nodes[edge]]) for nodes in (edges.sources, edges.targets))
        value = "NaN or missing" if np.isnan(values[edge]) else f"{values[edge]:g}"
        raise InputError(
            f"{edges.where(edge)}: the {meaning} between {' and '.join(ends)} is {value}, but must "
            "be a finite number, 0 or more (--edge-values ignore gives every edge the weight 1)"
        )


def _merge(
    draft: Draft, edges: Edges, kept: Mask, values: Floats, keep_largest: bool
) -> tuple[Indices, Indices, Floats]:
    """One value for each pair of nodes."""
    sources = edges.sources[kept]
    targets = edges.targets[kept]
    count = len(draft.ids)
    if not sources.size:
        return sources, targets, values
    # The last bit is the direction, so sorting brings a pair's edges together.
    keys = np.minimum(sources, targets).astype(np.int64) * count + np.maximum(sources, targets)
    keys = 2 * keys + (sources > targets)
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    values = values[order]
    starts = np.flatnonzero(np.diff(keys // 2, prepend=-1))
    smallest = np.minimum.reduceat(values, starts)
    largest = np.maximum.reduceat(values, starts)

    repeats = int((np.diff(keys) == 0).sum())
    two_way = keys.size - repeats - starts.size
    if repeats:
        draft.source.note(f"merged {counted(repeats, 'parallel edge')}")
    # A list that gives every edge once is the usual way to write an undirected graph.
    if two_way < starts.size and (two_way or edges.directed):
        draft.source.note(f"made {counted(starts.size - two_way, 'one-way edge')} two-way")
    if unequal := int((~np.isclose(smallest, largest, rtol=1e-9, atol=0)).sum()):
        best = "largest weight" if keep_largest else "shortest distance"
        draft.source.note(f"kept the {best} for {counted(unequal, 'pair')} with several")
    low, high = np.divmod(keys[starts] // 2, count)
    return low, high, largest if keep_largest else smallest


def _among_nearest(low: Indices, high: Indices, lengths: Floats, neighbours: int) -> Mask:
    """The edges that are among the shortest few of either end."""
    ends = np.concatenate([low, high])
    order = np.lexsort((np.tile(lengths, 2), ends))
    ranks = np.empty_like(order)
    ranks[order] = np.arange(ends.size) - np.searchsorted(ends[order], ends[order])
    return np.asarray((ranks < neighbours).reshape(2, -1).any(axis=0))
