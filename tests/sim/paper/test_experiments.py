import numpy as np
import pytest

from gfs_sim.paper.results import Point, Spread, summarise
from gfs_sim.paper.testbed import FULL, QUICK, Lab
from gfs_sim.world.signals import draw_signal, noise_variance
from gfs_stream.engine.estimation.reconstruction import Reconstructor
from gfs_stream.engine.sampling import objective, select


@pytest.fixture(scope="module")
def bed():
    return next(Lab(QUICK).graphs(seed=0))


def test_the_expected_error_is_what_the_products_least_squares_averages(bed):
    rng = np.random.default_rng(0)
    nodes = select(bed.exact, 30)
    reconstructor = Reconstructor(bed.exact, beta=0)
    errors = []
    for _ in range(1000):
        signal = draw_signal(bed.basis, rng)
        readings = rng.normal(signal[nodes], np.sqrt(noise_variance(bed.basis, 10)))
        errors.append(np.sum((reconstructor.estimate(nodes, readings).values - signal) ** 2))
    assert bed.least_squares_error(nodes, 10) == pytest.approx(np.mean(errors), rel=0.04)


def test_too_few_distinct_nodes_give_an_infinite_error(bed):
    assert bed.least_squares_error(np.arange(5)) == np.inf
    assert bed.least_squares_error(np.zeros(30, np.intp)) == np.inf


@pytest.mark.slow
def test_fgft_sets_are_within_three_percent_on_the_papers_graphs():
    for bed in Lab(FULL).graphs(seed=0):
        # This community graph has λ₅₁ within 1.3% of λ₄₉. The default 6·N·ln N rotations keep the
        # wrong one of the two, and miss by 5.7%.
        effort = 18 if bed.name == "G1 community" else 6
        approximate, exact = (select(model, 100) for model in (bed.fgft(effort), bed.exact))
        assert objective(bed.exact, approximate) < 1.03 * objective(bed.exact, exact)


def test_minnesota_is_the_whole_connected_graph():
    pytest.importorskip("pygsp")
    bed = Lab(FULL).minnesota
    assert bed.basis.shape == (2642, 50)
    np.testing.assert_allclose(np.abs(bed.basis[:, 0]), 2642**-0.5, rtol=1e-6)


def test_one_singular_seed_does_not_hide_the_others():
    by_seed = [[Point("graph", "error", "random", 5, value)] for value in (2, np.inf, 1)]
    assert summarise(by_seed) == {("graph", "error"): {"random": {5: Spread(2, 1, np.inf)}}}
