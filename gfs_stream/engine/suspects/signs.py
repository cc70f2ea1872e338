"""What is held against a sensor, and the shape of the statistics that tell."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.snapshot import Stateful


class Suspicion(NamedTuple):
    """`reason` is stuck, drifting, offset, noisy or implausible. It was named `ticks` ago."""

    reason: str
    ticks: int
    reading: float = np.nan
    implied: float = np.nan


class Evidence(NamedTuple):
    """One tick's readings, each beside what its peers `expected` and its node's previous one.

    `usual` is the standard deviation of a node's `misses`, and `allowed` the same but widened
    while the field is lively. `steps` and `miss_steps` are NaN for a node's first reading, and
    `gaps` are in ticks. `far` readings are beyond anything in the field; `wild` ones were rejected.
    """

    nodes: Indices
    readings: Floats
    expected: Floats
    misses: Floats
    usual: Floats
    allowed: Floats
    steps: Floats
    miss_steps: Floats
    gaps: Floats
    far: Mask
    wild: Mask


class Sign(Stateful, ABC):
    """One way to fail. `shown` has the nodes that do, and `ticks` how long it has been coming."""

    per_node: ClassVar[tuple[str, ...]] = ("shown", "ticks")

    def __init__(self, node_count: int) -> None:
        self.shown, self.ticks = np.zeros(node_count, bool), np.zeros(node_count)

    @property
    def brewing(self) -> Mask:
        """The nodes that a few more readings may name."""
        return np.zeros_like(self.shown)

    @abstractmethod
    def update(self, seen: Evidence) -> None: ...


def typical(values: Floats, share: float = 0.5) -> float:
    """The quantile of the finite `values`, rounded down to one of them; 0 if there are none."""
    values = values[np.isfinite(values)]
    rank = int(share * (len(values) - 1))
    return float(np.partition(values, rank)[rank]) if len(values) else 0.0
