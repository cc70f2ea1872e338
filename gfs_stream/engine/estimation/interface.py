"""What the pipeline asks of a way to estimate, and what a schedule asks of it in turn."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from gfs_stream.base.arrays import NO_NODES, Floats, Indices, Mask
from gfs_stream.engine.snapshot import Stateful

Some: TypeAlias = Indices | slice
ALL = slice(None)
NO_VALUES: Floats = np.empty(0)
UNKNOWN = 1e100  # a variance that outweighs any other, and can still be summed


@dataclass(frozen=True, eq=False)
class Estimate:
    """A value and a standard deviation for every node, and the nodes left out as wild.

    Until there is something to tell the error by, `std` is NaN and `estimated_mse` None.
    """

    values: Floats
    std: Floats
    estimated_mse: float | None
    wild: Indices


def estimate_of(values: Floats, variances: Floats, wild: Indices) -> Estimate:
    """Uses up `variances`. A node with no value does not count in the error."""
    error = float(variances.sum()) / len(variances) if len(variances) else np.nan
    if np.isnan(error) and (valued := ~np.isnan(values)).any():
        error = float(variances[valued].mean())
    std = np.sqrt(variances, out=variances)
    return Estimate(values, std, error if np.isfinite(error) else None, wild)


class Marginals(NamedTuple):
    """Each node's mean and variance, in the readings' unit. NaN is unknown."""

    values: Floats
    variances: Floats

    @staticmethod
    def unknown(node_count: int) -> "Marginals":
        """Nothing is known of any node."""
        return Marginals(*np.full((2, node_count), np.nan))


class Observations(NamedTuple):
    """Exact `readings` of distinct `nodes`, and what the silence of others means.

    `bounds` has a low and a high row with a column for every node, NaN where nothing is known.
    """

    nodes: Indices
    readings: Floats
    bounds: Floats | None = None

    def among(self, columns: Indices, nodes: Indices) -> "Observations":
        """For an estimator in which node i is at `columns[i]`, and column j is `nodes[j]`.

        Either is −1 where there is no counterpart.
        """
        places = columns[self.nodes]
        known = places >= 0
        bounds = self.bounds
        if bounds is not None:
            bounds = np.where((nodes >= 0) & (columns[nodes] >= 0), bounds[:, nodes], np.nan)
        return Observations(places[known], self.readings[known], bounds)


class Innovations(NamedTuple):
    """Each reading's leave-one-out residual, and the variance that was expected of it.

    A residual is the reading less what the past and the tick's other readings predicted.
    """

    nodes: Indices
    residuals: Floats
    variances: Floats

    def only(self, kept: Mask) -> "Innovations":
        """Those of the `kept` readings."""
        return Innovations(self.nodes[kept], self.residuals[kept], self.variances[kept])

    @staticmethod
    def joined(*parts: "Innovations") -> "Innovations":
        """Those of several groups of nodes."""
        return Innovations(*map(np.concatenate, zip(*parts, strict=True)))


NO_INNOVATIONS = Innovations(NO_NODES, NO_VALUES, NO_VALUES)


class Forecast(Protocol):
    """The error to expect in one tick. It does not depend on what the readings will say."""

    @property
    def error(self) -> float:
        """The squared error, summed over the nodes."""

    def gains(self, nodes: Some = ALL) -> Floats:
        """How far a reading of each of `nodes` would lower `error`."""

    def take(self, node: int) -> Some:
        """Count on a reading of `node`. Returns the nodes whose gains have changed, or `ALL`."""

    def later(self) -> "Forecast":
        """The next tick's, if the readings taken do come."""


class Estimator(Stateful, ABC):
    """A tick is predict → forecast → update → posterior.

    One that `remembers` has a field without readings, and may be updated again within a tick.
    """

    remembers = True

    @abstractmethod
    def predict(self, ticks: float) -> None:
        """So many ticks have passed; infinity if nobody knows."""

    @abstractmethod
    def update(self, observations: Observations) -> Innovations:
        """Take in readings, all of which are believed."""

    @abstractmethod
    def posterior(self) -> Marginals:
        """What is known of each node now, in new arrays."""

    @abstractmethod
    def forecast(self, weights: Floats) -> Forecast:
        """Each node's squared error counts times its weight."""

    def forget(self, nodes: Indices) -> None:
        """What `nodes` have said no longer counts."""
