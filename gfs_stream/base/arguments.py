"""Checks on what a caller gives the library, which may come from pandas or networkx."""

import operator
import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, diags_array

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.base.errors import InputError
from gfs_stream.base.notes import quoted
from gfs_stream.base.types import Network, Positions, Readings

if TYPE_CHECKING:
    from networkx import Graph
    from pandas import DataFrame

ReadingsLike: TypeAlias = "Readings | DataFrame"
NetworkLike: TypeAlias = "Network | Graph[Any]"


def as_ids(given: Iterable[object]) -> tuple[str, ...]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"ids are a list of names, not {given!r:.60}")
    ids = tuple(map(str, given))
    if len(set(ids)) < len(ids):
        raise InputError(f"the id {quoted(Counter(ids).most_common(1)[0][0])} is there twice")
    return ids


def as_floats(given: Any, what: str) -> Floats:
    try:
        return np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers ({error})") from None


def as_path(given: object) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"expected the path of a file, not {given!r:.60}")
    return Path(given)


def expect(given: object, kind: type, what: str) -> None:
    if not isinstance(given, kind):
        raise InputError(f"{what} must be a {kind.__name__}, not {given!r:.60}")


def as_indices(nodes: ArrayLike, node_count: int) -> Indices:
    """Nodes by their positions. A mask or an id is refused, since it would name other nodes."""
    try:
        given = np.atleast_1d(nodes)
    except ValueError as error:
        raise InputError(f"nodes are a list of positions in `ids` ({error})") from None
    if not given.size:
        return np.empty(0, np.intp)
    kind = given.dtype.kind
    if given.ndim > 1 or not (kind in "iu" or (kind == "f" and (given == given.round()).all())):
        raise InputError(f"nodes are a list of positions in `ids`, not {nodes!r:.60}")
    for node in given.min(), given.max():
        if not 0 <= node < node_count:
            raise InputError(f"there is no node {node}: the positions are 0 to {node_count - 1}")
    return given.astype(np.intp, copy=False)


def one_each(values: ArrayLike, count: int, what: str, may_share: bool = False) -> Floats:
    """A number for each of `count` nodes. With `may_share`, one number may serve them all."""
    numbers = np.atleast_1d(as_floats(values, what))
    if numbers.shape != (count,) and not (may_share and numbers.shape == (1,)):
        raise InputError(f"there are {count} nodes, but {what} have the shape {numbers.shape}")
    return numbers


def is_last(nodes: Indices, node_count: int) -> Mask:
    """Which entries are the last for their node."""
    order = np.arange(len(nodes))
    latest = np.empty(node_count, np.intp)
    latest[nodes] = order
    return np.asarray(latest[nodes] == order)


def whole(number: Any, what: str) -> int:
    """A float that is whole, as from a division, counts."""
    try:
        is_whole = isinstance(number, float) and number.is_integer()
        result = int(number) if is_whole else operator.index(number)
    except TypeError:
        raise InputError(f"{what} must be a whole number, not {number!r:.60}") from None
    if abs(result) >= 2**63:
        raise InputError(f"{what} must fit in 64 bits, and {result} does not")
    return result


def as_readings(given: ReadingsLike) -> Readings:
    """A data frame has a column for each node, and the times as its index or as a column."""
    if not isinstance(given, Readings):
        given = _from_frame(given)
    values = as_floats(given.values, "the readings")
    ids = as_ids(given.ids)
    if values.shape != (len(given.times), len(ids)):
        raise InputError(
            f"the readings have {len(given.times)} times and {len(ids)} ids, but their values "
            f"have the shape {values.shape}"
        )
    return replace(given, ids=ids, times=tuple(map(str, given.times)), values=values)


def as_network(given: NetworkLike) -> Network:
    """A graph's edges may have a `weight`, and its nodes `lat` and `lon`, `x` and `y`, or `pos`."""
    if not isinstance(given, Network):
        given = _from_graph(given)
    ids = as_ids(given.ids)
    try:
        weights = csr_array(given.weights, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"the weights are not a matrix of numbers ({error})") from None
    places = len(ids) if given.positions is None else len(given.positions.coordinates)
    if weights.shape != (len(ids), len(ids)) or places != len(ids):
        raise InputError(
            f"the network has {len(ids)} ids, but its weights have the shape {weights.shape}, "
            f"and it has {places} positions"
        )
    if not (np.isfinite(weights.data) & (weights.data >= 0)).all():
        raise InputError("every weight must be a finite number of at least 0")
    # A product with any vector shows asymmetry, and needs no second copy of a large matrix.
    probe = np.sqrt(np.arange(1.0, len(ids) + 1))
    if not np.allclose(weights @ probe, probe @ weights, rtol=1e-6, atol=0):
        raise InputError("the weights must be symmetric")
    return replace(given, ids=ids, weights=weights)


def _from_frame(frame: Any) -> Readings:
    if not (hasattr(frame, "columns") and hasattr(frame, "index")):
        raise InputError(
            f"expected Readings or a pandas DataFrame, not {type(frame).__name__} "
            "(read_readings reads a file)"
        )
    dated = [name for name, dtype in frame.dtypes.items() if dtype.kind == "M"]
    if dated and frame.index.dtype.kind != "M":
        frame = frame.set_index(dated[0])
    if frame.index.has_duplicates or frame.index.nlevels > 1 or frame.index.hasnans:
        raise InputError("a DataFrame needs one row for each time, and a column for each node")
    if frame.index.dtype.kind in "Mif":
        frame = frame.sort_index()
    for name, dtype in frame.dtypes.items():
        if dtype.kind not in "fiub":
            raise InputError(
                f"the column {quoted(str(name))} holds {dtype}, not numbers: put the times in the "
                "index, and give each node a column"
            )
    times = (time.isoformat() if hasattr(time, "isoformat") else time for time in frame.index)
    values = frame.to_numpy(float, copy=True, na_value=np.nan)
    return Readings(tuple(frame.columns), tuple(times), values)


def _from_graph(graph: Any) -> Network:
    import networkx

    if not isinstance(graph, networkx.Graph):
        raise InputError(
            f"expected a Network or a networkx graph, not {type(graph).__name__} "
            "(read_network reads a file)"
        )
    try:
        weights = networkx.to_scipy_sparse_array(graph, dtype=np.dtype(float))
    except (networkx.NetworkXError, TypeError, ValueError) as error:
        raise InputError(f"the graph cannot be used ({error})") from None
    if not (weights.data >= 0).all():
        raise InputError("every weight must be a finite number of at least 0")
    weights = weights.maximum(weights.T) - diags_array(weights.diagonal())
    return Network(tuple(graph), weights, _positions_in([*graph.nodes.values()]))


def _positions_in(nodes: list[dict[str, Any]]) -> Positions | None:
    for keys in ("lon", "lat"), ("x", "y"), ("pos",):
        if all(key in node for node in nodes for key in keys):
            rows = as_floats([[node[key] for key in keys] for node in nodes], "the positions")
            return Positions(rows.reshape(len(nodes), -1), geographic="lon" in keys)
    return None
