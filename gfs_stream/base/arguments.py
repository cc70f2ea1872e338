"""Checks on what a caller gives the library."""

import operator
import os
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.base.errors import InputError
from gfs_stream.base.notes import quoted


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
