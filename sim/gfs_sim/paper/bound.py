"""The paper's guarantee for greedy selection."""

import math

from gfs_stream.base.errors import InputError


def supermodularity_alpha(mu: float) -> float:
    """The paper's lower bound on α: g(S) = tr (V_SᵀV_S + μI)⁻¹ is α-supermodular."""
    if not 0 < mu < 1:
        raise InputError(f"μ must be between 0 and 1, not {mu}")
    return mu**3 * (mu + 2) / (mu + 1) ** 4


def greedy_gap_bound(mu: float) -> float:
    """The most that (g(S) − g(S*)) / (g(∅) − g(S*)) can be for the greedy S and the best S*."""
    return math.exp(-supermodularity_alpha(mu))
