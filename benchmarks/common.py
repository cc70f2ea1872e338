"""What the benchmarks share: the paper's churn, timing, and the table that they print."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gfs_sim.world import availability
from gfs_stream.base.arrays import Mask

P0, EPSILON, MAX_EXCHANGES = 0.8, 0.02, 50


@dataclass(frozen=True)
class Row:
    """A ratio, and the measurements behind it."""

    work: str
    ratio: float
    unit: str
    detail: str

    def __str__(self) -> str:
        ratio = f"{self.ratio:.{0 if self.ratio >= 50 else 4 if 0.99 < self.ratio < 1.01 else 2}f}"
        return f"| {self.work} | {ratio} {self.unit} | {self.detail} |"


def churn(node_count: int, ticks: int) -> Iterator[Mask]:
    rng = np.random.default_rng(1)
    online = availability.initial_availability(node_count, P0, rng)
    for _ in range(ticks):
        yield online
        online = availability.cross_over(online, EPSILON, rng)


def timed(work: Callable[..., object], *arguments: object, **options: object) -> float:
    start = time.perf_counter()
    work(*arguments, **options)
    return time.perf_counter() - start


def shown(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"
