"""How a field moves in time: patterns that are independent, each fading at its own rate."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.model.warp import PiecewiseWarp


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The field less its mean is `modes` @ z, where z ← ρ∘z + √(1 − ρ²)·noise at each step.

    `modes` is square, and ρ is `persistence`. `step` is in seconds, or None if it is not known.
    `noise` is the variance of what each node adds afresh at every step, on top of the modes.
    """

    modes: Floats
    persistence: Floats
    step: float | None = None
    noise: Floats | float = 0.0

    @cached_property
    def covariance(self) -> Floats:
        return self.modes @ self.modes.T

    def steps_in(self, tick: float | None) -> float:
        """How many steps a tick of so many seconds is. An external tick is one."""
        return tick / self.step if tick and self.step else 1.0

    def motion(self, steps: float) -> tuple[Floats, Floats]:
        """A and Q: over so many steps, x ← Ax + a noise of covariance Q."""
        kept = self.persistence**steps
        fresh = self.modes * np.sqrt(1 - kept**2)
        return (self.modes * kept) @ self._unmixing, fresh @ fresh.T

    @cached_property
    def _unmixing(self) -> Floats:
        return np.linalg.inv(self.modes).astype(float, copy=False)


class Tile(NamedTuple):
    """A model of some `nodes`, in ascending order. A refit may give it a `warp` of its own."""

    nodes: Indices
    mean: Floats
    warp: PiecewiseWarp | None
    dynamics: Dynamics


@dataclass(frozen=True, eq=False)
class Tiling:
    """How a large network moves: as overlapping tiles, each on its own.

    `owners` has the tile that answers for each node. Those nodes are a tile's core; its others are
    a halo, whose readings inform the core.
    """

    tiles: tuple[Tile, ...]
    owners: Indices

    @property
    def step(self) -> float | None:
        return self.tiles[0].dynamics.step

    @property
    def persistence(self) -> Floats:
        return np.concatenate([tile.dynamics.persistence for tile in self.tiles])

    @cached_property
    def cores(self) -> list[Indices]:
        """For each tile, the places of its core among its nodes."""
        return [np.flatnonzero(self.owners[t.nodes] == i) for i, t in enumerate(self.tiles)]

    def steps_in(self, tick: float | None) -> float:
        return self.tiles[0].dynamics.steps_in(tick)
