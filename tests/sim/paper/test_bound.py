from itertools import combinations

import numpy as np
import pytest

from gfs_sim.paper.bound import greedy_gap_bound, supermodularity_alpha
from gfs_stream.base.errors import InputError


def test_alpha_at_the_papers_mu():
    assert supermodularity_alpha(1 / 99) == pytest.approx(199 / 100**4)
    assert greedy_gap_bound(1 / 99) == pytest.approx(1 - 199 / 100**4, abs=1e-11)


@pytest.mark.parametrize("mu", [1 / 99, 0.3, 0.9])
def test_alpha_bounds_the_ratio_of_gains_over_all_nested_sets(mu):
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((7, 3)))[0]
    sets = [frozenset(nodes) for size in range(8) for nodes in combinations(range(7), size)]
    g = {s: np.trace(np.linalg.inv(basis[[*s]].T @ basis[[*s]] + mu * np.eye(3))) for s in sets}
    true_alpha = min(
        (g[small | {node}] - g[small]) / (g[large | {node}] - g[large])
        for large in sets
        for small in sets
        if small <= large
        for node in set(range(7)) - large
    )
    assert 0 < supermodularity_alpha(mu) <= true_alpha


@pytest.mark.parametrize("mu", [0, 1, -0.1, float("nan")])
def test_mu_outside_the_papers_range_is_refused(mu):
    with pytest.raises(InputError, match="between 0 and 1"):
        supermodularity_alpha(mu)
