"""How a field moves in time: patterns that are independent, each fading at its own rate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gfs_stream.base.arrays import Floats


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
