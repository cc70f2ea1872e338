"""Long gaps in a recording, filled by stand-ins from the readings before and after each."""

from collections.abc import Iterator

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.engine.estimation.interface import Marginals
from gfs_stream.model.regression.day import Day
from gfs_stream.model.regression.stand_in import FEWEST_READINGS, PEERS, fit_stand_in, most_alike

_LONG = 24  # steps; the smoother does as well in a shorter gap
_ROWS = 2000  # that a stand-in learns from
_REACH = 3  # times its own length that the rows on each side of a gap span, at least


def fill_long_gaps(table: Floats, field: Marginals, day: Day) -> None:
    """Change `field`, which has estimates for all of `table`, in place. A row is a step."""
    before = Marginals(*np.array(field))
    for node, column in enumerate(table.T):
        for gap in _long_gaps(column):
            sides = [
                _stand_in(table, before, node, gap, rows, day) for rows in _sides(gap, len(table))
            ]
            if not (found := [side for side in sides if side is not None]):
                continue
            values, variances = np.swapaxes(found, 0, 1)
            shares = 1 / (variances + 1e-100)
            shares /= shares.sum(axis=0)
            field.values[gap, node] = np.sum(shares * values, axis=0)
            # The two sides share much of their error, so the second does not halve the variance.
            field.variances[gap, node] = np.sum(shares * np.sqrt(variances), axis=0) ** 2


def _long_gaps(column: Floats) -> Iterator[Indices]:
    edges = np.flatnonzero(np.diff(np.isnan(column), prepend=False, append=False))
    for start, end in edges.reshape(-1, 2).tolist():
        if end - start >= _LONG:
            yield np.arange(start, end)


def _sides(gap: Indices, length: int) -> Iterator[Indices]:
    """The rows that lead up to the gap from the past, and those that do so from the future."""
    for edge, direction, room in (gap[0] - 1, -1, gap[0]), (gap[-1] + 1, 1, length - gap[-1] - 1):
        stride = 1 + min(_REACH * len(gap), room) // _ROWS
        yield edge + direction * np.arange(0, room, stride)[:_ROWS][::-1]


def _stand_in(
    table: Floats, field: Marginals, node: int, gap: Indices, rows: Indices, day: Day
) -> tuple[Floats, Floats] | None:
    own = table[rows, node]
    if np.count_nonzero(~np.isnan(own)) < FEWEST_READINGS:
        return None
    others = np.flatnonzero(np.isnan(table[gap]).mean(axis=0) < 0.5)
    others = others[np.isfinite(field.variances[np.ix_(gap, others)]).all(axis=0)]
    peers = others[most_alike(own, table[np.ix_(rows, others)])]
    stand_in = fit_stand_in(rows.astype(float), own, table[np.ix_(rows, peers)], day)
    read = table[np.ix_(gap, peers)].T
    theirs = np.zeros((2, PEERS, len(gap)))
    theirs[0, : len(peers)] = np.where(np.isnan(read), field.values[np.ix_(gap, peers)].T, read)
    theirs[1, : len(peers)] = np.where(np.isnan(read), field.variances[np.ix_(gap, peers)].T, 0)
    return stand_in.at(gap.astype(float), theirs, day)
