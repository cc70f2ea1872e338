"""Which sensors to take away for good, and where to put new ones.

Both choose greedily for all quantities at once, each weighed by its own spread. Removal uses the
covariance of the history, and addition the kernel that kriging fits to it.
"""

from collections.abc import Mapping

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.base.errors import InputError
from gfs_stream.base.machine import require_memory
from gfs_stream.base.notes import listed
from gfs_stream.base.types import Places, Positions
from gfs_stream.engine.offline.planning import Plan
from gfs_stream.model.kriging import Kriging
from gfs_stream.model.learning.gaps import Gaussian, complete, invert
from gfs_stream.model.learning.past import MIN_STEPS

_RIDGE = 0.01
_PRIOR_STEPS = 5
_EM_ROUNDS = 4


def plan_removal(
    ids: tuple[str, ...], tables: Mapping[str, Floats], count: int, stay: Indices
) -> dict[str, Plan]:
    """`tables` have a row per step and a column per id. The nodes `stay` are never removed.

    A plan's `errors[i]` is the RMS error at the first i sensors to go, and runs on past `count`.
    """
    histories = {name: _History(table) for name, table in tables.items()}
    judged = np.any([history.judged for history in histories.values()], axis=0)
    costs = np.where(judged, 0, np.inf)
    costs[stay] = np.inf
    most = min(np.isfinite(costs).sum(), judged.sum() - 1)
    if count > most:
        raise InputError(f"--remove {count}: at most {max(most, 0)} of these sensors can go")
    order = np.empty(most, np.intp)
    for turn in range(most):
        order[turn] = node = np.argmin(costs + sum(each.costs() for each in histories.values()))
        costs[node] = np.inf
        for history in histories.values():
            history.remove(node)
    problems: tuple[str, ...] = ()
    if strays := [ids[node] for node in np.flatnonzero(~judged)]:
        problems = (f"Left out, with no varying readings early or late: {listed(strays)}.",)
    return {
        name: Plan(
            ids, order[:count], *history.held_out(order, count), verb="remove", problems=problems
        )
        for name, history in histories.items()
    }


class _History:
    """One quantity. Sensors are `judged` if they vary in both its first and its last third."""

    def __init__(self, table: Floats) -> None:
        table = table[np.isfinite(table).any(axis=1)]
        first, _, last = np.array_split(np.arange(len(table)), 3)
        self._ends = first, last
        parts = [np.ma.masked_invalid(table[rows]) for rows in self._ends]
        self.judged = np.all(
            [
                (part.count(axis=0) >= MIN_STEPS) & (part.std(axis=0).filled(0) > 1e-9)
                for part in parts
            ],
            axis=0,
        )
        if not self.judged.any():
            raise InputError(
                f"--remove needs {3 * MIN_STEPS} time steps that vary, of each --quantity"
            )
        # A sensor that is not judged is given no readings and no likeness to any other.
        table = np.where(self.judged, table, 0)
        self._seen = np.isfinite(table) & self.judged
        variances = np.nanvar(table, axis=0)
        self._spread = variances[self.judged].mean()
        prior = Gaussian(np.nanmean(table, axis=0), np.diag(variances + self._spread))
        self._table = complete(table, prior, _PRIOR_STEPS, _EM_ROUNDS).anomalies
        self._swept = self._precision(self._table)
        self._gone = np.zeros(len(variances))

    def costs(self) -> Floats:
        """What each sensor's going would add to the variance at all that have gone."""
        reliance = self._gone @ self._swept**2
        return np.asarray(self.judged * (1 + reliance) / self._swept.diagonal() / self._spread)

    def remove(self, node: np.intp) -> None:
        """After the sweep, the rows of those that have gone are their regressions on the rest."""
        row = self._swept[node] / self._swept[node, node]
        self._swept -= np.outer(self._swept[:, node], row)
        self._swept[node] = row
        self._swept[node, node] = 1
        self._gone[node] = 1

    def held_out(self, order: Indices, count: int) -> tuple[Floats, Floats]:
        """The error by the number removed, and each node's with `count` removed.

        Sensors drift apart, so a regression from one end of the history is tried on the other.
        """
        squares = np.zeros((len(order), len(order)))  # a row for each number removed
        for taught, tried in self._ends, self._ends[::-1]:
            precision = self._precision(self._table[taught])[order]
            anomalies = self._table[tried] - self._table[taught].mean(axis=0)
            # With this triangle, each further removal adds one term to the regressions' errors.
            whitening = np.linalg.inv(np.linalg.cholesky(precision[:, order]))
            seen = self._seen[np.ix_(tried, order)]
            errors = np.zeros(seen.shape)
            for turn, term in enumerate(whitening @ precision @ anomalies.T):
                errors += np.outer(term, whitening[turn])
                squares[turn] += (errors**2 * seen).sum(axis=0)
        readings = self._seen[np.concatenate(self._ends)].sum(axis=0)[order]
        std = np.zeros(len(self.judged))
        std[order] = np.sqrt(squares[count - 1] / np.maximum(readings, 1))
        std[~self.judged] = np.nan
        return np.sqrt(np.r_[0, squares.sum(axis=1) / np.maximum(readings.cumsum(), 1)]), std

    def _precision(self, table: Floats) -> Floats:
        covariance = np.atleast_2d(np.cov(table.T))
        ridge = _RIDGE * (covariance.diagonal() + self._spread) / 2
        return invert(covariance + np.diag(ridge))[0]


def plan_addition(
    ids: tuple[str, ...],
    tables: Mapping[str, Floats],
    count: int,
    sensors: Positions,
    places: Places,
) -> tuple[dict[str, Plan], Positions]:
    """The `places` at which sensors lower the error over all the places most.

    The plans' ids, and the positions, are those of the sensors and then of the chosen places.
    `std` is the error at each before any is added.
    """
    if count > len(places.ids):
        raise InputError(f"--add {count}: there are only {len(places.ids):,} places to choose from")
    require_memory(32 * len(tables) * len(places.ids) ** 2, "choosing among so many places")
    errors = np.array(
        [Kriging(sensors, places.positions, table).errors() for table in tables.values()]
    )
    variances = np.einsum("qii->qi", errors)  # a view, which follows `errors`
    before = np.sqrt(variances)
    spreads = np.array([np.nanvar(table) for table in tables.values()])
    chosen: list[int] = []
    curve = [variances.mean(axis=1)]
    for _ in range(count):
        gains = (1 / spreads) @ (np.vecdot(errors, errors) / np.maximum(variances, 1e-300))
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        errors -= errors[:, best, :, None] * errors[:, best, None] / variances[:, best, None, None]
        errors[:, best] = errors[:, :, best] = 0  # not just nearly
        curve.append(variances.mean(axis=1))
    nodes = len(ids) + np.arange(count)
    names = ids + tuple(places.ids[place] for place in chosen)
    plans = {
        name: Plan(names, nodes, by_count, np.pad(std[chosen], (len(ids), 0)), verb="add")
        for name, by_count, std in zip(tables, np.sqrt(curve).T, before, strict=True)
    }
    points = np.vstack([sensors.coordinates, places.positions.coordinates[chosen]])
    return plans, Positions(points, sensors.geographic)
