"""The steps of learning, each against a plain implementation."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import multivariate_normal, norm

from gfs_stream.engine.sampling import select
from gfs_stream.model.field_model import FieldModel
from gfs_stream.model.learning import covariance, rehearsal, validation
from gfs_stream.model.learning.gaps import Gaussian, complete
from gfs_stream.model.learning.kernels import krige, kriging_covariance, network_kernels
from gfs_stream.model.learning.screening import implausible
from gfs_stream.model.warp import power_warp, widened
from gfs_stream.network import Positions, nearest_neighbour_network
from tests.support.histories import site

SITE = site(9)
PRIOR = Gaussian(np.full(9, 15.0), 2 + np.eye(9))


def plain_em(values, prior, prior_steps, iterations):
    """Ghahramani and Jordan's EM, a row at a time, from the observed block of the covariance."""
    mean, spread = prior.mean, prior.covariance
    for _ in range(iterations):
        first, second = 0, 0
        for row in values:
            u, o = np.isnan(row), ~np.isnan(row)
            gain = spread[np.ix_(u, o)] @ np.linalg.inv(spread[np.ix_(o, o)])
            filled, doubt = row.copy(), np.zeros_like(spread)
            filled[u] = mean[u] + gain @ (row[o] - mean[o])
            doubt[np.ix_(u, u)] = spread[np.ix_(u, u)] - gain @ spread[np.ix_(o, u)]
            first, second = first + filled, second + np.outer(filled, filled) + doubt
        mean = first / len(values)
        scatter = second - len(values) * np.outer(mean, mean)
        spread = (scatter + prior_steps * prior.covariance) / (len(values) + prior_steps)
    return mean, spread


@pytest.mark.parametrize(("gaps", "prior_steps"), [(0, 3), (0.3, 0), (0.3, 3), (0.7, 3)])
def test_em_matches_a_plain_implementation(gaps, prior_steps):
    values = SITE.draw(60, gaps=gaps)
    if gaps:
        values[10:20], values[20] = values[10] + np.arange(10)[:, None], np.nan
    pilot = complete(values, PRIOR, prior_steps, iterations=6).pilot
    mean, spread = plain_em(values, PRIOR, prior_steps, iterations=6)
    np.testing.assert_allclose(pilot.mean, mean, rtol=1e-9)
    np.testing.assert_allclose(pilot.covariance, spread, atol=1e-8)


def test_each_em_iteration_raises_the_likelihood_of_the_readings():
    values = SITE.draw(50, gaps=0.25)

    def likelihood(model):
        return sum(
            multivariate_normal(model.mean[o], model.covariance[np.ix_(o, o)]).logpdf(row[o])
            for row, o in zip(values, np.isfinite(values), strict=True)
        )

    path = [likelihood(complete(values, PRIOR, 0, count).pilot) for count in range(1, 7)]
    assert (np.diff(path) > 0).all()


def test_every_candidate_is_a_covariance():
    table = complete(SITE.draw(6, gaps=0.2), PRIOR, 3, 3)
    for name, _, matrix in covariance.candidates(table, network_kernels(SITE.network)):
        np.testing.assert_allclose(matrix, matrix.T, atol=1e-9, err_msg=name)
        assert np.linalg.eigvalsh(matrix)[0] > -1e-9, name


def test_local_regressions_match_a_plain_implementation():
    spread, unlikeness = site(14).covariance, np.random.default_rng(1).random((14, 14))
    rng, precision = np.random.default_rng(0), np.zeros((14, 14))
    for _ in range(6):
        rank = rng.permutation(14)
        for node in range(14):
            parents = [other for other in np.argsort(unlikeness[node]) if rank[other] < rank[node]]
            parents, row = parents[:8], np.eye(14)[node]
            row[parents] = -np.linalg.solve(spread[np.ix_(parents, parents)], spread[parents, node])
            precision += np.outer(row, row) / (row @ spread @ row) / 6
    np.testing.assert_allclose(covariance._local(spread, unlikeness), np.linalg.inv(precision))


def test_rows_with_few_and_with_many_gaps_are_filled_alike():
    large, rng = site(60), np.random.default_rng(0)
    values = large.draw(40)
    values[rng.random(values.shape) < np.linspace(0, 1, 40)[:, None]] = np.nan
    values[30:33] = values[30] + np.arange(3)[:, None]
    prior = Gaussian(np.full(60, 15.0), 2 + np.eye(60))
    pilot = complete(values, prior, 3, iterations=2).pilot
    np.testing.assert_allclose(pilot.covariance, plain_em(values, prior, 3, 2)[1], atol=1e-8)


def test_kernels_are_valid_around_the_globe():
    points = np.random.default_rng(0).uniform([-180, -90], [180, 90], (150, 2))
    globe = nearest_neighbour_network(tuple(map(str, range(150))), Positions(points, True))
    assert min(np.linalg.eigvalsh(kernel)[0] for kernel in network_kernels(globe)) > -1e-9


def test_the_deviance_is_the_gaussian_one_and_its_gradient_is_right():
    held_out = SITE.draw(30) - SITE.mean
    parts = np.array([SITE.covariance, np.eye(9), np.ones((9, 9))])
    packed = parts[:, *np.triu_indices(9)]
    folds = [validation._Fold(np.arange(30), SITE.mean, packed, held_out.T @ held_out / 30)]
    weights = np.array([0.5, 0.2, 1.0])
    value, gradient = validation._deviance(folds, weights)
    density = multivariate_normal(cov=np.tensordot(weights, parts, 1)).logpdf(held_out)
    assert value == pytest.approx(-2 * density.mean() / 9 - np.log(2 * np.pi), abs=1e-6)
    nudged = [validation._deviance(folds, weights + step)[0] for step in 1e-7 * np.eye(3)]
    np.testing.assert_allclose(gradient, (np.array(nudged) - value) / 1e-7, atol=1e-5)


def test_kriging_is_conditioning_with_an_unknown_level():
    known, unknown = np.arange(6), np.arange(6, 9)
    weights, errors = krige(SITE.covariance, known, unknown)
    vague = SITE.covariance + 1e7
    gain = np.linalg.solve(vague[:6, :6], vague[:6, 6:]).T
    np.testing.assert_allclose(weights, gain, atol=1e-5)
    np.testing.assert_allclose(errors, vague[6:, 6:] - gain @ vague[:6, 6:], atol=1e-5)


def test_the_chosen_kernel_expects_the_errors_that_it_makes():
    nodes = np.arange(9)
    kernel = kriging_covariance(network_kernels(SITE.network), nodes, SITE.covariance)
    made = expected = 0
    for node in nodes:
        weights, error = krige(kernel, np.delete(nodes, node), nodes[[node]])
        miss = np.insert(weights[0], node, -1)
        made, expected = made + miss @ SITE.covariance @ miss, expected + error[0, 0]
    assert expected == pytest.approx(made)


def test_the_rehearsal_selects_as_the_sampler_does():
    place = site(30)
    root = np.linalg.cholesky(place.covariance - 1e-4 * np.eye(30))
    model = FieldModel("learned", place.network.ids, root, 1e-4, place.mean)
    online = np.arange(30) % 5 > 0
    chosen = rehearsal._greedy(place.covariance, 7, online)
    assert set(chosen) == set(select(model, 7, online=online))


@pytest.mark.parametrize("power", [None, 0.5, 0])
def test_unwarping_gives_the_moments_found_by_integration(power):
    readings = np.exp(SITE.draw(200) / 4)
    warp = widened(None if power is None else power_warp(readings, power), 1.2)
    grid = np.linspace(-500, 5000, 20_001)
    levels, centre, spread = warp.forward(grid), warp.forward(np.array([70.0])), 0.3

    def moment(order):
        def integrand(z):
            return np.interp(centre[0] + spread * z, levels, grid) ** order * norm.pdf(z)

        return quad(integrand, -7, 7, epsrel=1e-5, limit=200)[0]

    value, variance = warp.backward(centre, np.array([spread**2]))
    assert value[0] == pytest.approx(moment(1), rel=1e-3)
    assert variance[0] == pytest.approx(1.2**2 * (moment(2) - moment(1) ** 2), rel=1e-2)


def test_a_warp_takes_any_reading_and_gives_it_back():
    warp = power_warp(np.exp(SITE.draw(200) / 4), 0)
    readings = np.array([-1e100, -5, 0, 30, 1e4, 1e100])
    back, _ = warp.backward(warp.forward(readings), np.zeros(6))
    np.testing.assert_allclose(back, readings, atol=1e-9)
    assert np.isfinite(warp.forward(np.array([-1.7e308, 1.7e308]))).all()


def test_screening_keeps_smog_jams_and_a_mountain_top():
    weather = site(40).draw(500)
    smog = np.exp(weather / 6)
    jams = np.where(np.random.default_rng(0).random(weather.shape) < 0.1, weather, 60 + weather / 4)
    weather[:, 3] -= 80
    assert [implausible(table).sum() for table in (smog, jams, weather)] == [0, 0, 0]
