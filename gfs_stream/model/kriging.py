"""The field where there is no sensor, by ordinary kriging from positions.

One kernel serves every time step: an exponential, a Matérn 3/2, a slope with elevation and a
nugget. It is fitted by restricted likelihood, with each step's level and scale left free. A step's
scale then comes from how well its sensors foretell each other, near the place and overall.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.base.errors import InputError
from gfs_stream.base.geometry import in_space
from gfs_stream.base.machine import one_blas_thread
from gfs_stream.base.natures import Nature
from gfs_stream.base.types import Positions
from gfs_stream.model.learning.gaps import invert
from gfs_stream.model.learning.past import sample

FEWEST_SENSORS = 3
FIT_STEPS = 120
_FIT_SENSORS = 150
_NEIGHBOURS = 32
_ANY = Nature()
# The exponential's range; the Matérn's range and weight; the weights of the slope and the nugget.
# Ranges are in units of the network's radius.
_START = np.log([1, 0.5, 1, 0.3, 0.03])
_PULL_TO_START = 0.03  # decides what a few sensors leave open
_USUAL_WEIGHT = 4  # the history's scale counts for so many of a step's sensors


class _Weights(NamedTuple):
    """Matrices with a column per sensor, for one set of `known` sensors.

    `mix` gives the places' values, and `shares` a mean over each place's sensors. `misses` gives
    the error at each sensor when it is left out. The variances are for a scale of 1, and that of a
    miss is infinite at a sensor that serves no place.
    """

    known: Mask
    mix: csr_array
    variances: Floats
    shares: csr_array
    misses: csr_array
    miss_variances: Floats


class Kriging:
    """Estimates at `places`. `history` has a row per step and a column per sensor, with gaps."""

    @one_blas_thread()
    def __init__(
        self, sensors: Positions, places: Positions, history: Floats, nature: Nature = _ANY
    ) -> None:
        self._range = nature.low, nature.high
        self._placed = sensors.placed
        self._sensors, self._places = _points(sensors, places)
        self._parameters = np.exp(_START)
        self._usual_scale = 0.0
        self._weights: _Weights | None = None
        self.sureness = np.zeros(len(self._places))
        table = np.ma.masked_invalid(history[sample(len(history), FIT_STEPS)])
        table = table[table[:, self._placed].std(axis=1).filled(0) > 0]
        nodes = np.flatnonzero(self._placed & (2 * table.count(axis=0) > len(table)))
        nodes = nodes[sample(len(nodes), _FIT_SENSORS)]
        if len(nodes) >= FEWEST_SENSORS:
            table = table[:, nodes] - table[:, nodes].mean(axis=1, keepdims=True)
            # A gap takes its sensor's usual difference from the others.
            self._fit(self._sensors[nodes], np.where(table.mask, table.mean(axis=0), table))

    @one_blas_thread()
    def estimate(self, values: Floats, std: Floats) -> tuple[Floats, Floats]:
        """The values and `std` at the places, from the sensors'. NaN if too few have a value.

        It also sets `sureness`: from 1 at a sensor, to 0 where no sensor says more than another.
        """
        known = self._placed & np.isfinite(values + std)
        if known.sum() < FEWEST_SENSORS:
            return np.full(len(self._places), np.nan), np.full(len(self._places), np.nan)
        if self._weights is None or (known != self._weights.known).any():
            self._weights = self._solve(known)
        _, mix, variances, shares, misses, miss_variances = self._weights
        values = np.nan_to_num(values)
        doubts = np.nan_to_num(std) ** 2
        missed = misses @ values
        squares = missed**2 / miss_variances
        count = np.isfinite(miss_variances).sum()
        overall = (squares.sum() + _USUAL_WEIGHT * self._usual_scale) / (count + _USUAL_WEIGHT)
        # A value that is itself an estimate gives way to its neighbours, as far as it is less sure.
        weakness = doubts / (doubts + (overall + 1e-100) * miss_variances)
        values = mix @ (values - weakness * missed)
        # A scale from few sensors is itself unsure, as in Student's t.
        scales = (shares @ squares + overall) / 2 * (count + 3) / (count - 1)
        # The sensors' own errors may well go together, so they are not averaged away.
        variances = scales * variances + shares @ ((1 - weakness) * doubts)
        return np.clip(values, *self._range), np.sqrt(variances)

    def errors(self) -> Floats:
        """The covariance of the places' errors in a usual step, if every sensor has a value."""
        if not self._usual_scale:
            raise InputError("the history needs 3 sensors or more with positions and readings")
        sensors = self._sensors[self._placed]
        across = self._bordered(sensors, self._places)
        errors = self._covariance(self._places, self._places)
        errors -= across.T @ np.linalg.solve(self._system(sensors), across)
        errors += self._parameters[-1] * np.eye(len(errors))
        return self._usual_scale * errors

    def _fit(self, points: Floats, table: Floats) -> None:
        from scipy.optimize import minimize

        def scales_at(logs: Floats) -> tuple[Floats, float]:
            self._parameters = np.exp(logs)
            precision, log_determinant = invert(self._system(points)[:-1, :-1])
            pull = precision.sum(axis=1)
            squares = np.vecdot(table @ precision, table) - (table @ pull) ** 2 / pull.sum()
            return squares / (len(points) - 1) + 1e-100, log_determinant + np.log(pull.sum())

        def cost(logs: Floats) -> float:
            scales, log_determinant = scales_at(logs)
            deviance = (len(points) - 1) * np.log(scales).mean() + log_determinant
            return float(deviance + _PULL_TO_START * np.sum((logs - _START) ** 2))

        bounds = np.add.outer(_START, [-6, 6])
        best = minimize(cost, _START, method="L-BFGS-B", bounds=bounds, tol=1e-5).x
        self._usual_scale = float(scales_at(best)[0].mean())

    def _solve(self, known: Mask) -> _Weights:
        """A place is estimated from the neighbourhood of the sensor that is nearest to it."""
        from scipy.spatial import KDTree

        nodes = np.flatnonzero(known)
        tree = KDTree(self._sensors[nodes, :-1])
        size = min(_NEIGHBOURS, len(nodes))
        nearest = nodes[tree.query(self._places[:, :-1])[1]]
        near = np.zeros((len(known), size), np.intp)
        near[nodes] = nodes[tree.query(tree.data, size)[1]]
        mix = np.empty((len(nearest), size))
        _, _, weight, slope, nugget = self._parameters
        variances = 1 + weight + slope * self._places[:, -1] ** 2 + nugget
        misses = np.zeros(near.shape)
        miss_variances = np.full(len(known), np.inf)
        for sensor in np.union1d(nearest, near[nearest]):
            points = self._sensors[near[sensor]]
            inverse = np.linalg.inv(self._system(points))
            own = np.argmax(near[sensor] == sensor)
            miss_variances[sensor] = 1 / inverse[own, own]
            misses[sensor] = inverse[own, :-1] / inverse[own, own]
            served = nearest == sensor
            across = self._bordered(points, self._places[served])
            solution = inverse @ across
            mix[served] = solution[:-1].T
            variances[served] -= np.vecdot(solution.T, across.T)
        some = self._sensors[nodes[sample(len(nodes), _FIT_SENSORS)]]
        covariance = self._covariance(some, some)
        spread = covariance.diagonal().mean() - covariance.mean() + 1e-9
        self.sureness = np.clip(1 - (variances - nugget) / spread, 0, 1)

        def matrix(entries: Floats, sensors: Indices) -> csr_array:
            starts = size * np.arange(len(sensors) + 1)
            at = near[sensors].ravel()
            return csr_array((entries.ravel(), at, starts), (len(sensors), len(known)))

        shares = matrix(np.abs(mix) / np.abs(mix).sum(axis=1, keepdims=True), nearest)
        left_out = matrix(misses, np.arange(len(known)))
        return _Weights(known, matrix(mix, nearest), variances, shares, left_out, miss_variances)

    def _covariance(self, first: Floats, second: Floats) -> Floats:
        from scipy.spatial.distance import cdist

        rough, smooth, weight, slope, _ = self._parameters
        apart = cdist(first[:, :-1], second[:, :-1])
        matern = (1 + apart / smooth) * np.exp(-apart / smooth)
        heights = np.outer(first[:, -1], second[:, -1])
        return np.asarray(np.exp(-apart / rough) + weight * matern + slope * heights)

    def _bordered(self, sensors: Floats, points: Floats) -> Floats:
        """The row of ones makes the weights add up to 1, which leaves the level free."""
        return np.vstack([self._covariance(sensors, points), np.ones(len(points))])

    def _system(self, sensors: Floats) -> Floats:
        system = np.pad(self._covariance(sensors, sensors), (0, 1), constant_values=1)
        system += self._parameters[-1] * np.eye(len(system))
        system[-1, -1] = 0
        return system


def uses_elevation(sensors: Positions, places: Positions) -> bool:
    """Only if every place, and every sensor with a position, has one."""
    return all(
        each.elevations is not None and np.isfinite(each.elevations[each.placed]).all()
        for each in (places, sensors)
    )


def _points(sensors: Positions, places: Positions) -> list[Floats]:
    """A row for each: its position and then its elevation, in units of the sensors' spread."""
    parts = [in_space(each.coordinates, each.geographic) for each in (sensors, places)]
    heights = np.zeros((len(parts[0]) + len(parts[1]), 1))
    if uses_elevation(sensors, places):
        heights[:, 0] = np.r_[sensors.elevations, places.elevations]
    columns = []
    for values in np.vstack(parts), heights:
        own = values[np.flatnonzero(sensors.placed)] if sensors.placed.any() else values[-1:]
        columns.append((values - own.mean(axis=0)) / (np.sqrt(own.var(axis=0).sum()) or 1))
    return np.split(np.hstack(columns), [len(parts[0])])
