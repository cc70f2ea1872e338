"""What the controller asks of a way to estimate, and what a schedule asks of it in turn."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from gfs_stream.base.arrays import NO_NODES, Floats, Indices, Mask
from gfs_stream.engine.snapshot import Stateful

Some: TypeAlias = Indices | slice
ALL = slice(None)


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
    error = float(variances.mean())
    if np.isnan(error) and (valued := ~np.isnan(values)).any():
        error = float(variances[valued].mean())
    std = np.sqrt(variances, out=variances)
    return Estimate(values, std, error if np.isfinite(error) else None, wild)


class Checks(NamedTuple):
    """How far each reading was from what all else foretold, and the variance expected of that.

    `misses` are in the readings' unit, and `variances` in that of the estimator's `Outlook`.
    """

    nodes: Indices
    misses: Floats
    variances: Floats


NO_CHECKS = Checks(NO_NODES, np.empty(0), np.empty(0))


class Outlook(Protocol):
    """The error to expect in one tick. It does not depend on what the readings will say."""

    @property
    def error(self) -> float:
        """The squared error, summed over the nodes."""

    def gains(self, nodes: Some = ALL) -> Floats:
        """How far a reading of each of `nodes` would lower `error`."""

    def take(self, node: int) -> Some:
        """Count on a reading of `node`. Returns the nodes whose gains have changed, or `ALL`."""

    def later(self) -> "Outlook":
        """The next tick's, if the readings taken do come."""


class Estimator(Stateful, ABC):
    """advance → outlook → prepare → estimate → advance …

    One that `remembers` has a field without readings, and may be given more of them in a tick.
    `rechecks` are the nodes that would settle a doubt about the last readings.
    """

    remembers = False
    rechecks: Indices = NO_NODES

    def advance(self, ticks: float) -> None:
        """So many ticks have passed; infinity if nobody knows."""

    def prepare(self, nodes: Indices) -> None:
        """Do now the work that does not depend on the readings of `nodes`."""

    def forget(self, nodes: Indices) -> None:
        """What `nodes` have said was wrong."""

    @abstractmethod
    def estimate(self, nodes: Indices, readings: Floats) -> Estimate | None:
        """The field, given `readings` at the distinct `nodes`; None if nothing is known."""

    @abstractmethod
    def checks(self) -> Checks:
        """Of the readings in the last estimate."""

    @abstractmethod
    def outlook(self, counted: Mask) -> Outlook:
        """Only the error at the `counted` nodes need matter."""
