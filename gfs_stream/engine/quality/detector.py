"""What is held against a sensor, and the shape of the detectors that weigh it."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.engine.snapshot import Keys, Stateful

ALWAYS_ESTIMATED = ("stuck", "implausible")  # other suspects keep their own readings by default


class Suspicion(NamedTuple):
    """`reason` is stuck, drifting, offset, noisy or implausible. It began `ticks` ago.

    `reading` is the last that the sensor sent, and `implied` is what the others say it should be.
    """

    reason: str
    ticks: int
    reading: float = np.nan
    implied: float = np.nan


class Evidence(NamedTuple):
    """Readings, each beside what its peers `expected` and its node's previous one.

    `usual` is the standard deviation of a node's `residuals` from its peers, and `allowed` the
    same but widened while the field is lively. `steps` and `residual_steps` are the changes since
    the previous reading, which came `gaps` ticks before; they are NaN for a node's first.
    """

    nodes: Indices
    readings: Floats
    expected: Floats
    residuals: Floats
    usual: Floats
    allowed: Floats
    steps: Floats
    residual_steps: Floats
    gaps: Floats


class Detector(Stateful, ABC):
    """Finds one kind of fault. `found` has the nodes with it, and `ticks` how long it has run."""

    per_node: ClassVar[Keys] = {"shown": "found", "ticks": "ticks"}

    def __init__(self, node_count: int) -> None:
        self.found = np.zeros(node_count, bool)
        self.ticks = np.zeros(node_count)

    @abstractmethod
    def update(self, seen: Evidence) -> None:
        """Take in at most one reading of each node."""


def quantile(values: Floats, share: float = 0.5) -> float:
    """The quantile of the finite `values`, rounded down to one of them; 0 if there are none."""
    values = values[np.isfinite(values)]
    values.sort()
    return float(values[int(share * (len(values) - 1))]) if len(values) else 0.0
