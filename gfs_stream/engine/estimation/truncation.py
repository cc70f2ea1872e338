"""The moments of a truncated normal distribution, for a node that is known to lie in an interval.

With a = (low − m)/σ, b = (high − m)/σ and Z = Φ(b) − Φ(a):

    m′ = m + σ·(φ(a) − φ(b))/Z
    v′ = σ²·(1 + (a·φ(a) − b·φ(b))/Z) − (m′ − m)²
"""

import math

import numpy as np
from scipy.special import log_ndtr

from gfs_stream.base.arrays import Floats
from gfs_stream.engine.estimation.interface import Marginals

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# Beyond these limits the formulas are lost to rounding, and the answer hardly changes.
_FURTHEST = 30.0  # standard deviations from the mean to the interval
_WIDEST = 100.0  # the standard deviation, over the interval's width
_NARROWEST = 1e-6


def truncated(mean: Floats, variance: Floats, low: Floats, high: Floats) -> Marginals:
    """The mean and variance of N(`mean`, `variance`), given that it is within `low` and `high`."""
    width = np.maximum(high - low, 1e-100)
    sigma = np.maximum(np.fmin(np.sqrt(variance), _WIDEST * width), _NARROWEST * width)
    # The interval is mirrored into the lower tail, where log Φ is accurate.
    offset = (low + high) / 2 - mean
    half = width / (2 * sigma)
    centre = -np.minimum(np.abs(offset) / sigma, half + _FURTHEST)
    a = centre - half
    b = centre + half
    upper = log_ndtr(b)
    log_mass = upper + np.log(-np.expm1(log_ndtr(a) - upper)) + _LOG_ROOT_TWO_PI
    at_a = np.exp(-a * a / 2 - log_mass)
    at_b = np.exp(-b * b / 2 - log_mass)
    shift = at_a - at_b
    spread = np.maximum(1 + a * at_a - b * at_b - shift**2, 1e-6)
    values = (low + high) / 2 - np.sign(offset) * sigma * (shift - centre)
    return Marginals(values, sigma**2 * spread)
