"""A stand-in for a sensor that is gone: a regression on its peers and on the time of day.

    value = weights · (peers, harmonics) + level + departure · exp(−age / τ)

`level` is the mean residual of the sensor's last day, and `departure` what its last reading added
to that. The candidates are ridge regressions, of the values and of their quick changes, and a copy
of the most alike peer. The sensor is hidden over several past stretches, and each candidate counts
by how well it foretold them. The variance is the error that was left there, plus the candidates'
present disagreement, which grows when the peers do what they have not done before.
"""

from typing import NamedTuple

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.model.learning.draws import interpolated
from gfs_stream.model.regression.day import Day, trailing_mean

_PEERS = 10  # more gain nothing on the public recordings
_FEWEST_READINGS = 18
_RIDGES = np.array([0.003, 0.03, 0.3])  # against the mean variance of a peer
_HALF_LIFE = 400  # rows
_STRETCHES = 6
_FARTHEST = 5.0  # standard deviations; a peer that strays further from the rest may be failing
_FADING = 1 / 8  # τ, in days
_QUICK = 0.15  # days; what takes longer is no quick change
_SETTLING = 3.0  # days in which the slow part of the error reaches half of its level
# What the two parts of the variance count for. Together they hold about 95% on public recordings.
_HIDDEN_SHARE = 0.75
_DISAGREEMENT = 2.0


class StandIn(NamedTuple):
    """The first four have a column for each candidate. `last` is the time of the last reading.

    The variance starts at `noise`, and rises by `variance`. `usual` has a row of the peers' means,
    and one of their standard deviations.
    """

    weights: Floats
    levels: Floats
    departures: Floats
    shares: Floats
    noise: Floats
    variance: Floats
    last: Floats
    usual: Floats

    def at(self, times: Floats, peers: Floats, doubts: Floats, day: Day) -> tuple[Floats, Floats]:
        """Values and variances, from those of the `peers`: a row a time, and a column a peer."""
        ages = np.abs(times - self.last)
        sound = tempered(peers, self.usual)
        doubts = doubts + np.minimum(np.abs(peers - sound), _FARTHEST * self.usual[1]) ** 2
        values = np.hstack([sound, day.harmonics(times)]) @ self.weights + self.levels
        values += _fading(ages, day) * self.departures
        mean = values @ self.shares
        disagreement = (values - mean[:, None]) ** 2 @ self.shares
        inherited = doubts @ (self.weights[: peers.shape[1]] @ self.shares) ** 2
        own = self.noise + self.variance * _risen(ages, day)
        return mean, own + _DISAGREEMENT * disagreement + inherited


def tempered(peers: Floats, usual: Floats) -> Floats:
    """Each row, with no peer much further from its `usual` value than the middle one is."""
    if not (count := peers.shape[1]):
        return peers
    departures = np.sort(peers - usual[0])
    middle = usual[0] + departures[:, (count - 1) // 2 : count // 2 + 1].mean(axis=1, keepdims=True)
    reach = _FARTHEST * np.maximum(usual[1], usual[1].mean())
    sound: Floats = np.minimum(np.maximum(peers, middle - reach), middle + reach)
    return sound


def are_enough(own: Floats) -> bool:
    """Readings that never changed would give a stand-in no variance. Gaps do not count."""
    readings = own[~np.isnan(own)]
    return len(readings) >= _FEWEST_READINGS and bool(np.ptp(readings[len(readings) // 3 :]) > 0)


def most_alike(own: Floats, others: Floats) -> Indices:
    """The columns of `others` that correlate best with `own`, best first. Both may have gaps."""
    rows = ~np.isnan(own)
    own = own[rows] - own[rows].mean()
    others = others[rows]
    known = ~np.isnan(others)
    others = np.where(known, others, 0)
    others -= others.sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    others *= known
    likeness = own @ others / np.sqrt(np.vecdot(others.T, others.T) + 1e-300)
    usable = np.flatnonzero(2 * known.sum(axis=0) > len(own))
    return usable[np.argsort(-likeness[usable], kind="stable")[:_PEERS]]


def fit_stand_in(times: Floats, own: Floats, peers: Floats, day: Day) -> StandIn:
    """From enough of its `own` readings, and a column for each of its `peers`.

    Both may have gaps. The rows are evenly spaced, and lead up to the time that is wanted: for
    one before the readings, they run backwards.
    """
    count = peers.shape[1]
    table = np.column_stack([interpolated(peers), day.harmonics(times), interpolated(own[:, None])])
    centres = table.mean(axis=0)
    table -= centres
    scales = np.ones(table.shape[1])
    scales[:count] = table[:, :count].std(axis=0) + 1e-9 * np.abs(centres[:count]) + 1e-100
    table /= scales
    step = abs(times[1] - times[0])
    quick = table - trailing_mean(table, max(_QUICK * day.ticks / step, 2))
    copy = np.zeros(len(scales) - 1)
    copy[:1] = scales[0] if count else 0

    rows = np.flatnonzero(~np.isnan(own))
    past = _Past(rows * step, np.array([table[rows], quick[rows]]), step, count, copy, day)
    errors, ages = past.hidden()
    squares = np.mean(errors**2, axis=0) + 1e-100
    shares = (squares.min() / squares) ** 2
    shares /= shares.sum()
    errors = errors @ shares
    noise = np.mean(np.diff(errors)[np.diff(ages) > 0] ** 2) / 2
    # A short past has not shown all that a day can bring.
    share = _HIDDEN_SHARE * (1 + day.ticks / ages.max())
    variance = share * np.mean(errors**2) / _risen(ages, day).mean()

    weights, levels, departures = past.candidates(len(rows))
    weights /= scales[:-1, None]
    levels += centres[-1] - centres[:-1] @ weights
    usual = np.array([centres, scales])[:, :count]
    return StandIn(weights, levels, departures, shares, noise, variance, times[rows[-1]], usual)


def _fading(ages: Floats, day: Day) -> Floats:
    return np.exp(-ages[:, None] / (_FADING * day.ticks))


def _risen(ages: Floats, day: Day) -> Floats:
    """The share of its final variance that the error has at these ages."""
    return (ages / (ages + _FADING * day.ticks) + ages / (ages + _SETTLING * day.ticks)) / 2


class _Past(NamedTuple):
    """The rows in which the sensor was read, as values and as quick changes; its own come last."""

    times: Floats
    tables: Floats
    step: float
    peer_count: int
    copy: Floats  # the weights that copy the first peer
    day: Day

    def candidates(self, end: int) -> tuple[Floats, Floats, Floats]:
        """The weights, levels and departures from the rows before `end`, a column for each."""
        ages = self.times[end - 1] - self.times[:end]
        recency = 0.5 ** (ages / (_HALF_LIFE * self.step))
        recency /= recency.sum()
        tables = self.tables[:, :end] - (recency @ self.tables[:, :end])[:, None]
        moments = (tables.mT * recency) @ tables
        grams = moments[:, :-1, :-1]
        sizes = grams.diagonal(axis1=1, axis2=2)[:, : self.peer_count or None].mean(axis=1)
        ridges = np.multiply.outer(np.outer(_RIDGES, sizes + 1e-9), np.eye(len(self.copy)))
        weights = np.linalg.solve(grams + ridges, moments[:, :-1, -1:]).reshape(-1, len(self.copy))
        weights = np.vstack([weights, self.copy]).T
        last_day = self.tables[0, :end][ages < self.day.ticks]
        residuals = last_day[:, -1:] - last_day[:, :-1] @ weights
        levels = residuals.mean(axis=0)
        return weights, levels, residuals[-1] - levels

    def hidden(self) -> tuple[Floats, Floats]:
        """The errors at hidden readings, a column for each candidate, and their ages."""
        count = len(self.times)
        length = count // 3
        errors = []
        all_ages = []
        for start in np.linspace(length, count - length // 2, _STRETCHES).astype(int).tolist():
            weights, levels, departures = self.candidates(start)
            rows = self.tables[0, start : start + length]
            ages = self.times[start : start + length] - self.times[start - 1]
            values = rows[:, :-1] @ weights + levels + _fading(ages, self.day) * departures
            errors.append(values - rows[:, -1:])
            all_ages.append(ages)
        return np.vstack(errors), np.concatenate(all_ages)
