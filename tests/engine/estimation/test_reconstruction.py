import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gfs_sim.world.signals import draw_signal, noise_variance
from gfs_stream import Controller, InputError, Policy, smooth_model
from gfs_stream.engine.estimation.reconstruction import Reconstructor
from gfs_stream.engine.estimation.reconstruction.design import Design
from gfs_stream.engine.estimation.reconstruction.likelihood import NoiseLevel
from gfs_stream.engine.estimation.reconstruction.variance import ExactVariances, TrackedVariances
from gfs_stream.engine.sampling import select
from gfs_stream.model.scan import LARGE, Scan
from tests.support.models import arbitrary_model, paper_model, sensor_network, wave_model

MODEL = paper_model(120, 8)
SMOOTH = smooth_model(sensor_network(120), 30)
NODES = select(MODEL, 30)


def noisy(seed=0, noise=0.02):
    rng = np.random.default_rng(seed)
    return draw_signal(MODEL.factor, rng) + noise * rng.standard_normal(120)


def shifted_estimate(factor, nodes, readings, beta):
    t = factor @ factor.T
    return t[:, nodes] @ np.linalg.solve(
        t[np.ix_(nodes, nodes)] + beta * np.eye(len(nodes)), readings
    )


@pytest.mark.parametrize("choice", ["mu", "paper", 0.3])
def test_fixed_shifts_are_the_papers_estimator(choice):
    smallest = np.sort(np.diag(MODEL.factor @ MODEL.factor.T))[:30]
    beta = {"mu": 1 / 99, "paper": smallest.sum() / 8}.get(choice, choice)
    controller = Controller(MODEL, Policy(30, beta=choice))
    for tick, count in enumerate([30, 20]):  # with all reporting, `mu` reuses the kept inverse
        nodes = controller.open_tick(tick).nodes[:count]
        controller.report(nodes, noisy()[nodes])
        if choice == "paper":
            beta = smallest[:count].sum() / 8
        expected = shifted_estimate(MODEL.factor, nodes, noisy()[nodes], beta)
        assert controller.close_tick().values == pytest.approx(expected)


@pytest.mark.parametrize("count", [3, 30])
def test_no_shift_is_least_squares(count):
    nodes = NODES[:count]
    expected = MODEL.factor @ np.linalg.pinv(MODEL.factor[nodes]) @ noisy()[nodes]
    assert Reconstructor(MODEL, 0).estimate(nodes, noisy()[nodes]).values == pytest.approx(expected)


@pytest.mark.parametrize("beta", [0, 0.1])
def test_the_bias_variance_formula(beta):
    coefficients, noise = np.linspace(0.5, 1.5, 8), 0.2
    signal, reconstructor = MODEL.factor @ coefficients, Reconstructor(MODEL, beta)
    # The estimator is linear, so its expected error follows exactly from these responses.
    bias = reconstructor.estimate(NODES, signal[NODES]).values - signal
    responses = np.array([reconstructor.estimate(NODES, unit).values for unit in np.eye(30)])
    sigma, u = np.linalg.eigh(MODEL.factor[NODES].T @ MODEL.factor[NODES])
    formula = np.sum((beta / (beta + sigma) * (coefficients @ u)) ** 2)
    formula += noise**2 * np.sum(sigma / (sigma + beta) ** 2)
    assert bias @ bias + noise**2 * np.sum(responses**2) == pytest.approx(formula)


@pytest.mark.parametrize("model", [MODEL, SMOOTH], ids=["bandlimited", "smooth"])
@pytest.mark.parametrize("count", [4, 30])
def test_a_design_agrees_with_ordinary_kriging(model, count):
    nodes, beta = NODES[:count], 0.05
    y, t = noisy()[nodes] + 280, model.factor @ model.factor.T
    design = Design(model.factor, nodes, True, np.array([beta, 1.0]))
    projection = design.project(y)

    def by_the_book(beta):
        h = np.linalg.inv(t[np.ix_(nodes, nodes)] + beta * np.eye(count))
        p = h - np.outer(h.sum(1), h.sum(1)) / h.sum()
        return h, p, np.log(h.sum()) - np.linalg.slogdet(h)[1]

    h, p, log_determinant = by_the_book(beta)
    level = h.sum(1) @ y / h.sum()
    z, offset = design.coefficients(projection, beta)
    assert model.factor @ z + offset == pytest.approx(
        level + t[:, nodes] @ h @ (y - level), abs=1e-8
    )
    weights = t[:, nodes] @ h
    variances = np.diag(t - weights @ t[nodes]) + (1 - weights.sum(1)) ** 2 / h.sum()
    exact = ExactVariances(model.factor)
    assert exact.at(design.variance_root(beta, exact.centre)) == pytest.approx(variances)
    assert design.precision(beta) == pytest.approx(p, abs=1e-8)
    assert design.misfits(projection)[0] == pytest.approx((y - 280) @ p @ (y - 280))
    assert design.normalised_squares(projection, beta) == pytest.approx(
        (p @ (y - 280)) ** 2 / np.diag(p)
    )
    assert np.diff(design.log_determinants) == pytest.approx(by_the_book(1.0)[2] - log_determinant)


def test_a_learned_model_gives_the_gaussian_conditional_mean():
    model, nodes = arbitrary_model(), np.arange(0, 40, 3)
    readings = np.random.default_rng(0).normal(20, 5, len(nodes))
    expected = model.mean + shifted_estimate(
        model.factor, nodes, readings - model.mean[nodes], model.mu
    )
    assert Reconstructor(model).estimate(nodes, readings).values == pytest.approx(expected)


@pytest.mark.parametrize("true_beta", [1e-4, 0.3])
def test_the_pooled_likelihood_finds_the_true_beta(true_beta):
    rng, calibration = np.random.default_rng(0), NoiseLevel(MODEL.mu, learned=False)
    design = Design(MODEL.factor, np.arange(120), True, calibration.betas)
    for scale in rng.uniform(1, 10, 30):
        readings = MODEL.factor @ rng.standard_normal(8) + rng.normal(5, true_beta**0.5, 120)
        calibration.observe(design, design.misfits(design.project(scale * readings)))
    assert 0.5 < calibration.beta / true_beta < 2


@pytest.mark.parametrize("snr", [0, 10, 30])
def test_the_estimated_error_is_the_true_one_at_the_papers_settings(snr):
    model, rng = paper_model(1000, 50), np.random.default_rng(snr)
    nodes, noise = select(model, 150), noise_variance(model.factor, snr) ** 0.5
    reconstructor, errors = Reconstructor(model, reject_wild=True), []
    for _ in range(60):
        signal = draw_signal(model.factor, rng)
        estimate = reconstructor.estimate(nodes, rng.normal(signal[nodes], noise))
        misses = np.abs(estimate.values - signal)
        errors.append(
            (np.mean(misses**2), estimate.estimated_mse, np.mean(misses < 1.96 * estimate.std))
        )
        assert len(estimate.wild) == 0
    true, estimated, covered = np.mean(errors, axis=0)
    assert estimated == pytest.approx(true, rel=0.2)
    assert 0.9 < covered < 0.98


@pytest.mark.slow
@given(st.integers(0, 100), st.integers(2, 30), st.sampled_from([MODEL, SMOOTH]))
def test_units_do_not_matter(seed, count, model):
    celsius = 20 + 10 * noisy(seed)[NODES[:count]]
    plain, kelvin, fahrenheit = (
        Reconstructor(model, reject_wild=True).estimate(NODES[:count], readings)
        for readings in (celsius, celsius + 273.15, 1.8 * celsius + 32)
    )
    assert kelvin.values == pytest.approx(plain.values + 273.15, abs=1e-6)
    assert fahrenheit.values == pytest.approx(1.8 * plain.values + 32, abs=1e-6)
    assert fahrenheit.std == pytest.approx(1.8 * plain.std, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("has_level", [True, False])
def test_tracked_variances_stay_within_their_tolerance(has_level):
    factor, rng = wave_model(LARGE + 5).factor, np.random.default_rng(0)
    exact, tracked = ExactVariances(factor), TrackedVariances(Scan(factor), has_level)
    nodes = rng.choice(LARGE, 60, replace=False)
    for step in range(150):
        nodes[rng.integers(60)] = rng.integers(LARGE)
        beta = [1e-3, 1.3e-3, 1e-9][step // 50]
        design = Design(factor, nodes[: 5 if step == 20 else 60], has_level, np.array([beta]))
        root = design.variance_root(beta, exact.centre)
        assert np.abs(tracked.at(root) / exact.at(root) - 1).max() < 0.0105


@pytest.mark.parametrize("model", [MODEL, SMOOTH], ids=["bandlimited", "smooth"])
@pytest.mark.parametrize("failed", [[85], [-127], [85, 85, -127], [1e99, 85]])
@pytest.mark.parametrize("earlier_ticks", [0, 5])
@pytest.mark.parametrize("spread", [0, 3])
def test_failed_probes_are_left_out(model, failed, earlier_ticks, spread):
    reconstructor, nodes = Reconstructor(model, reject_wild=True), NODES[:16]
    for tick in range(earlier_ticks):
        assert len(reconstructor.estimate(nodes, 19 + spread * noisy(tick)[nodes]).wild) == 0
    readings = 19 + spread * noisy(9)[nodes]
    readings[: len(failed)] = failed
    estimate = reconstructor.estimate(nodes, readings)
    assert set(estimate.wild) == set(nodes[: len(failed)])
    assert np.abs(estimate.values - 19).max() < 8


@pytest.mark.parametrize("count", [4, 5, 6, 8])
def test_a_failed_probe_is_found_among_few_readings(count):
    readings = np.array([85, 19.1, 19.4, 18.8, 19.0, 19.3, 19.2, 18.9])[:count]
    estimate = Reconstructor(SMOOTH, reject_wild=True).estimate(NODES[:count], readings)
    assert estimate.wild.tolist() == [NODES[0]]


@pytest.mark.parametrize(("usual", "other"), [(19.0, 19.1), (0.0, 3.2), (19.0, 0.0), (19.4, 0.0)])
def test_a_first_difference_from_equal_readings_is_not_wild(usual, other):
    estimate = Reconstructor(SMOOTH, reject_wild=True).estimate(NODES, [other] + [usual] * 29)
    assert len(estimate.wild) == 0


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match="not -1"):
        Reconstructor(MODEL, -1)
    with pytest.raises(InputError, match="finite"):
        Reconstructor(MODEL).estimate([0], [np.nan])


def test_a_field_outside_the_papers_modes_shows_in_the_estimated_error():
    rng, reconstructor, nodes = np.random.default_rng(0), Reconstructor(MODEL), np.arange(0, 120, 2)
    local, errors = 0.1 * rng.standard_normal(120), []
    for _ in range(20):
        signal = draw_signal(MODEL.factor, rng) + local
        estimate = reconstructor.estimate(nodes, rng.normal(signal[nodes], 0.01))
        errors.append((np.mean((estimate.values - signal) ** 2), estimate.estimated_mse))
    true, estimated = np.mean(errors[5:], axis=0)
    assert estimated == pytest.approx(true, rel=0.4)


@pytest.mark.parametrize("unit", [1, 1e60])
def test_a_large_network_gives_the_field_of_the_exact_path(monkeypatch, unit):
    model, rng = wave_model(LARGE + 5), np.random.default_rng(0)
    nodes = rng.choice(LARGE, 60, replace=False)
    readings = unit * (1e4 + rng.normal(100 * draw_signal(model.factor, rng)[nodes], 0.1))
    fast = Reconstructor(model).estimate(nodes, readings)
    monkeypatch.setattr("gfs_stream.engine.estimation.reconstruction.LARGE", 10**9)
    exact = Reconstructor(model).estimate(nodes, readings)
    assert np.abs(fast.values - exact.values).max() < 1e-5 * exact.values.std()
    assert fast.std == pytest.approx(exact.std, rel=1e-4)
