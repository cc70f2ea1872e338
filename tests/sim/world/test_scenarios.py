import numpy as np
import pytest
from scipy.sparse.csgraph import laplacian

from gfs_sim.paper.scenario import Conditions, paper_world
from gfs_sim.world.graphs import generate
from gfs_sim.world.recording import recorded_world
from gfs_sim.world.signals import draw_signal

NETWORK = generate("sensor", 200, np.random.default_rng(0))
MODES = np.linalg.eigh(laplacian(NETWORK.weights.toarray()))[1]


def history(ticks, seed=0, **conditions):
    """Online, truth and measured, a row per tick."""
    world = paper_world(NETWORK, 10, Conditions(**conditions), np.random.default_rng(seed))
    rows = []
    for _ in range(ticks):
        world.advance()
        rows.append((world.online, world.truth, world.measured))
    return [np.array(column) for column in zip(*rows, strict=True)]


def test_availability_starts_at_p0_and_crosses_over_both_ways_with_epsilon():
    online, _, _ = history(2000, p0=0.8, epsilon=0.02)
    changed = online[1:] != online[:-1]
    assert online[0].sum() == 160
    assert changed[online[:-1]].mean() == pytest.approx(0.02, rel=0.06)
    assert changed[~online[:-1]].mean() == pytest.approx(0.02, rel=0.06)


@pytest.mark.parametrize("p0", [0, 1])
def test_a_network_can_start_all_offline_or_all_online(p0):
    assert history(1, p0=p0)[0].mean() == p0


@pytest.mark.parametrize("snr_db", [0, 10, 30])
def test_noise_has_the_chosen_ratio_to_the_signal(snr_db):
    _, truth, measured = history(1000, snr_db=snr_db, correlation=0)
    ratio = np.mean(truth**2) / np.mean((measured - truth) ** 2)
    assert 10 * np.log10(ratio) == pytest.approx(snr_db, abs=0.15)


def test_the_signal_is_bandlimited_with_the_papers_coefficients():
    coefficients = history(4000, correlation=0.7)[1] @ MODES
    np.testing.assert_allclose(coefficients[:, 10:], 0, atol=1e-7)
    means = coefficients[:, :10].mean(axis=0)
    deviations = coefficients[:, :10] - means
    np.testing.assert_allclose(abs(means), 1, atol=0.07)
    assert deviations.std() == pytest.approx(0.5, rel=0.03)
    assert np.mean(deviations[1:] * deviations[:-1]) / 0.25 == pytest.approx(0.7, abs=0.04)


def test_a_single_draw_has_the_papers_coefficients():
    coefficients = draw_signal(np.eye(2000), np.random.default_rng(0))
    assert (coefficients.mean(), coefficients.std()) == pytest.approx((1, 0.5), abs=0.04)


def test_the_seed_decides_the_run():
    for first, again, other in zip(history(5, 1), history(5, 1), history(5, 2), strict=True):
        assert np.array_equal(first, again)
        assert not np.array_equal(first, other)


def test_an_empty_cell_is_an_outage_and_zero_is_a_reading():
    world = recorded_world(("a", "b"), np.array([[0, np.nan], [np.nan, 4]]))
    sent = []
    for _ in range(3):
        world.advance()
        deliveries = world.report(np.arange(2))
        sent.append((world.online.tolist(), [delivery.values.tolist() for delivery in deliveries]))
    assert sent == [([True, False], [[0]]), ([False, True], [[4]]), ([False, False], [])]
