"""The paper's test signals: bandlimited, with random coefficients, under white noise."""

import math
from collections.abc import Iterator

import numpy as np

from gfs_stream.base.arrays import Floats

COEFFICIENT_MEAN = 1.0
COEFFICIENT_STD = 0.5


def draw_signal(basis: Floats, rng: np.random.Generator) -> Floats:
    """A signal on the N×K `basis`, with independent N(1, 0.5²) coefficients."""
    return basis @ rng.normal(COEFFICIENT_MEAN, COEFFICIENT_STD, basis.shape[1])


def drifting_signals(
    basis: Floats, correlation: float, rng: np.random.Generator
) -> Iterator[Floats]:
    """A signal per tick, each distributed exactly as `draw_signal`'s.

    The coefficients are stationary AR(1) processes with this `correlation` between ticks.
    """
    deviations = rng.standard_normal(basis.shape[1])
    while True:
        yield basis @ (COEFFICIENT_MEAN + COEFFICIENT_STD * deviations)
        innovations = rng.standard_normal(basis.shape[1])
        deviations = correlation * deviations + math.sqrt(1 - correlation**2) * innovations


def noise_variance(basis: Floats, snr_db: float) -> float:
    """The expected signal energy per node, divided by the signal-to-noise ratio."""
    mean_energy = COEFFICIENT_MEAN**2 * np.sum(basis.sum(axis=1) ** 2)
    spread_energy = COEFFICIENT_STD**2 * np.einsum("nk,nk->", basis, basis)
    return float((mean_energy + spread_energy) / len(basis) * 10 ** (-snr_db / 10))
