"""β and the signal's scale, from the restricted likelihood pooled over recent ticks.

Each tick has a scale of its own, so a calm night and a stormy day share only β. A tick's few
readings say little about that scale, so it is drawn towards that of the ticks before.
"""

import math
from typing import ClassVar

import numpy as np
from scipy.special import digamma

from gfs_stream.base.arrays import Floats
from gfs_stream.engine.estimation.reconstruction.design import Design
from gfs_stream.engine.snapshot import Keys, Stateful

_MEMORY = 0.9  # a tick's weight falls by this much each tick
_PRIOR_FREEDOM = 10.0  # the past counts as at most this many readings
_DECADES = np.arange(-9 * 8, 4 * 8 + 1) / 8
_PRIOR_DECADES = 2.0
# A new β makes every node's variance be computed again, so it must be this much likelier.
_INERTIA = 1.0


class NoiseLevel(Stateful):
    """`learned` models bring β = μ and a scale of 1; for graph models both start unknown."""

    shared: ClassVar[Keys] = {
        "choice": "choice",
        "likelihood": "_log_likelihood",
        "scales": "_log_scales",
        "freedom": "_freedom",
    }

    def __init__(self, mu: float, learned: bool) -> None:
        decades = np.zeros(1) if learned else _DECADES
        self.betas: Floats = mu * 10**decades
        self.choice = int(np.abs(decades).argmin())
        self._log_prior = -0.5 * (decades / _PRIOR_DECADES) ** 2
        self._log_likelihood = np.zeros(len(decades))
        # Scales are pooled as logarithms, so that one absurd tick is soon forgotten.
        self._log_scales = np.zeros(len(decades))
        self._freedom = _PRIOR_FREEDOM if learned else 0.0

    @property
    def beta(self) -> float:
        """The likeliest β."""
        return float(self.betas[self.choice])

    def expected_scale(self) -> tuple[float, float]:
        """The s² of recent ticks, and the number of readings that it is worth; maybe none."""
        return math.exp(self._log_scales[self.choice]), min(self._freedom, _PRIOR_FREEDOM)

    def observe(self, design: Design, misfits: Floats) -> float:
        """Take in a tick's `Design.misfits`, settle on a β, and return the tick's s² or NaN."""
        freedom = design.freedom
        informative = freedom > 0 and misfits[-1] > 0
        if informative:
            log_misfits = np.log(misfits)
            self._log_likelihood *= _MEMORY
            self._log_likelihood -= (freedom * log_misfits + design.log_determinants) / 2
            belief = self._log_likelihood + self._log_prior
            if belief.max() > belief[self.choice] + _INERTIA:
                self.choice = int(belief.argmax())

        scale, weight = self.expected_scale()
        total = freedom + weight
        blended = (misfits[self.choice] + weight * scale) / total if total else math.nan
        if informative:
            self._freedom = _MEMORY * self._freedom + freedom
            unbiased = log_misfits - math.log(2) - digamma(freedom / 2)
            self._log_scales += freedom / self._freedom * (unbiased - self._log_scales)
        return float(blended)
