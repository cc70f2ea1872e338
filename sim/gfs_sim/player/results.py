"""What became of each tick, and of a whole run."""

import math
from dataclasses import dataclass

import numpy as np

from gfs_stream.base.arrays import Floats, Indices


@dataclass(eq=False)
class TickResult:
    """One tick as the simulator saw it. Nodes are positions in the world's ids."""

    tick: int
    online: int
    selected: Indices | None = None  # None if the daemon never answered
    exchanges: int = 0  # nodes that joined the selection
    reconstructed: bool = False
    estimated_mse: float | None = None
    latency: float | None = None  # seconds from the last reading sent to the field received
    # The rest needs the field itself, which the daemon may publish less often.
    mse: float | None = None
    unsampled_error: float = 0  # the sum of squares at nodes whose reading was not delivered
    unsampled_count: int = 0

    def compare(self, field: Floats, truth: Floats, sampled: Indices) -> None:
        """Measure the error of `field` wherever both it and the truth are known."""
        squares = (field - truth) ** 2
        known = ~np.isnan(squares)
        self.mse = float(squares[known].mean()) if known.any() else None
        known[sampled] = False
        self.unsampled_error = float(squares[known].sum())
        self.unsampled_count = int(np.count_nonzero(known))


@dataclass
class Totals:
    """A run's figures, in constant memory."""

    ticks: int = 0
    selections: int = 0
    fields: int = 0
    unsampled_error: float = 0
    unsampled_count: int = 0

    def add(self, result: TickResult) -> None:
        self.ticks += 1
        self.selections += result.selected is not None
        self.fields += result.reconstructed
        self.unsampled_error += result.unsampled_error
        self.unsampled_count += result.unsampled_count

    @property
    def unsampled_rmse(self) -> float | None:
        if not self.unsampled_count:
            return None
        return math.sqrt(self.unsampled_error / self.unsampled_count)
