"""Readings that the others contradict, such as a failed probe's −127.

Two wild readings hide each other, so the most surprising are set aside one by one, and each is
judged by the scale of those that remain. This is Rosner's generalised ESD test, on leave-one-out
residuals, and serves only where there is no memory for the gate to go by.
"""

import numpy as np
from scipy.special import stdtrit

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.estimation.reconstruction.design import Design, Projection
from gfs_stream.engine.estimation.reconstruction.likelihood import NoiseLevel

_SIGMAS = 8.0  # real fields have far heavier tails than a Gaussian
_FALSE_ALARMS = 1e-3  # per tick; this sets the bar when readings are few
_SPREADS = 4.0  # a miss that the field's own spread allows is news, however surprising
_MOST = 32


def find_outliers(
    design: Design, readings: Floats, projection: Projection, noise_level: NoiseLevel
) -> Indices:
    """The positions of the wild `readings`: at most about a quarter of them."""
    scale, weight = noise_level.expected_scale()
    if (
        weight
        and design.normalised_squares(projection, noise_level.beta).max() < _SIGMAS**2 * scale
    ):
        return np.empty(0, np.intp)

    whole = design.precision(noise_level.beta)
    precision = whole.copy()
    kept = np.ones(len(readings), bool)
    wild = np.empty(0, np.intp)
    for freedom in range(int(design.freedom) - 1, -1, -1)[: min(_MOST, (len(readings) + 1) // 4)]:
        diagonal = np.where(kept, np.maximum(np.diag(precision), 1e-300), np.inf)
        weighted = precision @ _centred(readings, kept, design.free_level)
        suspect = int((np.abs(weighted) / np.sqrt(diagonal)).argmax())
        if freedom + weight < 2 or not kept[suspect]:
            break
        kept[suspect] = False
        precision -= np.outer(precision[suspect], precision[suspect] / diagonal[suspect])

        others = _centred(readings, kept, design.free_level)
        others_scale = (max(float(others @ precision @ others), 0) + weight * scale) / (
            freedom + weight
        )
        # Judging all those set aside again clears one that only looked wild beside the culprits.
        aside = np.flatnonzero(~kept)
        covariance = np.linalg.pinv(whole[np.ix_(aside, aside)], hermitian=True)
        residuals = readings[aside] - _level(readings, kept, design.free_level)
        residuals += covariance @ (whole[aside] @ others)
        bar = max(_SIGMAS, -stdtrit(freedom + weight, _FALSE_ALARMS / 2 / len(readings)))
        least = np.maximum(
            bar * np.sqrt(others_scale * np.abs(np.diag(covariance))),
            _SPREADS * readings[kept].std(),
        )
        if others_scale == 0:
            # Nothing has ever varied, so only the level tells 85 from 19.1 among readings of 19.
            least[:] = 1.01 * abs(readings[kept][0]) or np.inf
        if suspect in (beyond := aside[np.abs(residuals) > least]):
            wild = beyond
    return wild


def _level(readings: Floats, kept: Mask, free_level: bool) -> float:
    return float(np.median(readings[kept])) if free_level else 0.0


def _centred(readings: Floats, kept: Mask, free_level: bool) -> Floats:
    """Zero where set aside, so that an enormous value leaves no rounding error in the rest."""
    return np.where(kept, readings - _level(readings, kept, free_level), 0)
