"""How far each node will move from now: a regression for each horizon, on the field's recent past.

A node's terms are its usual move over that part of the day, its last moves, its distance from its
mean of the last day, the usual values of those, and the fleet's mean of each. One ridge regression
serves all nodes, and each node's own is drawn towards it. It is tried on the latest third of the
past, which says how much of the move to believe, and how far off it is.
"""

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.model.regression.day import Day, trailing_mean, usual_moves

FEWEST_ROWS = 12
_ROWS_PER_STEP = 6  # of the past, for each step of the longest horizon that it can teach
_LAGS = (1, 3)
_RIDGE = 0.1
_OWN_RIDGE = 0.5  # higher keeps each node's regression nearer to the common one
_BENEFIT = 1.5  # a regression is believed in full if the trial bore out two thirds of its moves
_CASES = 20_000  # nodes times origins; more only take longer
_ORIGINS = (60, 700)
_COVERAGE = 0.95
_SIGMAS = 1.96
_GROWTH = 1.5  # the variance's power of the horizon: 1 for a random walk, and 2 for a steady trend


def coming_moves(table: Floats, horizons: Floats, day: Day) -> tuple[Floats, Floats]:
    """Means and variances of the moves from the last row of `table`, a row for each horizon.

    `table` has `FEWEST_ROWS` or more, and NaN for gaps. Horizons and the `day` are in rows.
    """
    longest = len(table) // _ROWS_PER_STEP
    within = np.minimum(horizons, longest)
    below = np.floor(within).astype(int)
    above = np.ceil(within).astype(int)
    usual = np.cumsum(usual_moves(table, day, longest), axis=0)
    fitted = {0: np.zeros((2, table.shape[1]))}
    terms = _Terms(table, usual, day)
    for steps in {*below.tolist(), *above.tolist()} - {0}:
        fitted[steps] = terms.regressed(steps)
    lower, upper = (np.array([fitted[steps] for steps in ends.tolist()]) for ends in (below, above))
    moves, variances = (lower + (within - below)[:, None, None] * (upper - lower)).swapaxes(0, 1)
    return moves, variances * (horizons / within)[:, None] ** _GROWTH


class _Terms:
    """`usual` is the path of a usual day, and runs on past the end of `table`."""

    def __init__(self, table: Floats, usual: Floats, day: Day) -> None:
        self._table = table
        self._usual = usual
        count = min(max(_CASES // table.shape[1], _ORIGINS[0]), _ORIGINS[1])
        self._origins = origins = np.unique(np.linspace(0, len(table) - 1, count).astype(int))
        self._shared = [
            *((path - trailing_mean(path, day.ticks))[origins] for path in (table, usual)),
            *(_moves(table, origins, -lag) for lag in _LAGS),
            _moves(usual, origins, -_LAGS[-1]),
        ]

    def regressed(self, steps: int) -> Floats:
        """A row of moves and one of variances, so many `steps` on."""
        origins = self._origins
        own = [_moves(self._usual, origins, steps), _moves(self._table, origins, -steps)]
        terms = np.nan_to_num(np.array(self._shared + own).T)
        fleet = np.broadcast_to(terms.mean(axis=0), terms.shape)
        terms = np.concatenate([terms, fleet], axis=-1)
        known = int(np.searchsorted(origins, len(self._table) - steps))
        moves = _moves(self._table, origins[:known], steps).T
        seen = ~np.isnan(moves)
        moves = np.nan_to_num(moves)
        cases = terms[:, :known] * seen[..., None]

        split = 2 * known // 3
        taught = int(np.searchsorted(origins, origins[split] - steps, side="right"))
        tried = np.vecdot(cases, _weights(cases[:, :taught], moves[:, :taught]))
        held_back = tried[:, split:]
        borne_out = np.vdot(held_back, moves[:, split:]) / (np.vdot(held_back, held_back) + 1e-100)
        belief = min(max(_BENEFIT * borne_out, 0), 1)
        errors = np.where(seen, np.abs(moves - belief * tried), np.nan)
        # The whole past has seen more kinds of weather, but only the trial is free of hindsight.
        reach = np.fmax(_reach(errors), _reach(errors[:, split:]))
        coming = np.vecdot(terms[:, -1:], _weights(cases, moves))[:, 0]
        # In a burst the terms are far beyond any that were learned from.
        largest = np.nan_to_num(_reach(np.where(seen, np.abs(moves), np.nan)))
        coming = np.clip(coming, -largest, largest)
        return np.array([belief * coming, (reach / _SIGMAS) ** 2])


def _moves(path: Floats, origins: Indices, steps: int) -> Floats:
    moves: Floats = path[np.maximum(origins + steps, 0)] - path[origins]
    return moves


def _weights(cases: Floats, moves: Floats) -> Floats:
    """Each node's, as a matrix of one row."""
    grams = cases.mT @ cases
    products = cases.mT @ moves[..., None]
    common = grams.mean(axis=0)
    sizes = np.diag(common.diagonal() + 1e-100)
    weights = np.linalg.solve(common + _RIDGE * sizes, products.mean(axis=0))
    own = np.linalg.solve(grams + _OWN_RIDGE * sizes, products - grams @ weights)
    return np.asarray(weights + own).mT


def _reach(errors: Floats) -> Floats:
    """The size within which `_COVERAGE` of each row lies, or NaN if the row is empty."""
    ranks = np.count_nonzero(~np.isnan(errors), axis=1) * _COVERAGE
    reach: Floats = np.sort(errors, axis=1)[np.arange(len(errors)), ranks.astype(int)]
    return reach
