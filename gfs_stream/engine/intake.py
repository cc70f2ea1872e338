"""One quantity's readings in the current tick, and the score of those left out of its field."""

import numpy as np

from gfs_stream.base.arrays import NO_NODES, Floats, Indices, Mask


class Intake:
    def __init__(self, node_count: int) -> None:
        self.values = np.full(node_count, np.nan)
        self._batches: list[Indices] = []
        self._squares, self._scored = 0.0, 0

    @property
    def heard(self) -> Indices:
        """In the order in which they came."""
        if len(self._batches) > 1:
            self._batches = [np.concatenate(self._batches)]
        return self._batches[0] if self._batches else NO_NODES

    @property
    def audit_mse(self) -> float | None:
        return self._squares / self._scored if self._scored else None

    def add(self, nodes: Indices, values: Floats) -> Mask:
        """Which of `nodes` are new in this tick. A repeat replaces the first."""
        new: Mask = np.isnan(self.values[nodes])
        self.values[nodes] = values
        if new.any():
            self._batches.append(nodes[new])
        return new

    def score(self, nodes: Indices, field: Floats) -> None:
        errors = self.values[nodes] - field[nodes]
        errors = errors[~np.isnan(errors)]
        self._squares, self._scored = (
            self._squares + float(errors @ errors),
            self._scored + len(errors),
        )

    def forget_score(self) -> None:
        self._squares, self._scored = 0.0, 0

    def clear(self) -> None:
        self.values[self.heard], self._batches = np.nan, []
