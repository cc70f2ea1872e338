"""The filter and the smoother, against the textbook and against readings that go wrong."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import truncnorm

from gfs_stream import Controller, Policy
from gfs_stream.engine.estimation import kalman
from gfs_stream.engine.estimation.interface import Observations
from gfs_stream.engine.estimation.kalman import KalmanFilter
from gfs_stream.engine.estimation.smoother import smooth
from gfs_stream.engine.estimation.truncation import truncated
from gfs_stream.engine.estimation.volatility import Volatility
from tests.support.moving import moving_model, play, recording_of

MODEL = moving_model()
ROWS = recording_of(MODEL, 400)


@pytest.fixture
def plain(monkeypatch):
    """Nothing adapts, so the textbook applies."""
    monkeypatch.setattr(Volatility, "observe", lambda *_: None)
    monkeypatch.setattr(kalman, "_MEAN_DRIFT", 0)
    monkeypatch.setattr(kalman, "_LEAST_NOISE", 1e-12)


def textbook(model, table, steps=1):
    """Kalman's filter and Rauch, Tung and Striebel's smoother, on the modes."""
    F, noise = model.dynamics.modes, model.dynamics.noise
    A = np.diag(model.dynamics.persistence**steps)
    z, P = np.zeros(len(F)), np.eye(len(F))
    predicted, filtered = [], []
    for row in table:
        z, P = A @ z, A @ P @ A.T + np.eye(len(F)) - A @ A
        predicted.append((z, P))
        seen = ~np.isnan(row)
        H = F[seen]
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.diag(noise[seen]))
        z, P = z + K @ ((row - model.mean)[seen] - H @ z), P - K @ H @ P
        filtered.append((z, P))
    smoothed = [filtered[-1]]
    for (z, P), (ahead, P_ahead) in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
        J = P @ A.T @ np.linalg.inv(P_ahead)
        later, P_later = smoothed[0]
        smoothed.insert(0, (z + J @ (later - ahead), P + J @ (P_later - P_ahead) @ J.T))
    return [
        (
            np.array([model.mean + F @ z for z, _ in states]),
            np.array([np.diag(F @ P @ F.T) + noise for _, P in states]),
        )
        for states in (filtered, smoothed)
    ]


def sparse(rows, seed=0):
    table = np.where(np.random.default_rng(seed).random(rows.shape) < 0.3, rows, np.nan)
    table[12:19] = np.nan
    return table


@pytest.mark.parametrize(("tick", "steps"), [(None, 1), (600, 2), (150, 0.5)])
def test_the_filter_is_the_textbooks_at_any_tick_and_through_gaps(plain, tick, steps):
    model = moving_model(step=300)
    table = sparse(model.mean + 0.5 * (ROWS[:40] - model.mean))
    (values, variances), _ = textbook(model, table, steps)
    ours, last = KalmanFilter(model, tick), -1
    for now in np.flatnonzero(~np.isnan(table).all(axis=1)):
        seen = ~np.isnan(table[now])
        ours.predict(now - last)
        ours.update(Observations(np.flatnonzero(seen), table[now, seen]))
        field, last = ours.posterior(), now
        assert field.values[~seen] == pytest.approx(values[now, ~seen], abs=1e-8)
        assert field.variances[~seen] == pytest.approx(variances[now, ~seen], rel=1e-7)


def test_the_smoother_is_the_textbooks(plain):
    table = sparse(ROWS[:40])
    _, (values, variances) = textbook(MODEL, table)
    ours, gaps = smooth(KalmanFilter(MODEL), table), np.isnan(table)
    assert ours[0][gaps] == pytest.approx(values[gaps], abs=1e-8)
    assert ours[1][gaps] == pytest.approx(variances[gaps], rel=1e-6)


@settings(max_examples=20)
@given(st.integers(0, 1000))
def test_a_forecast_foretells_what_readings_would_leave(seed):
    rng, model = np.random.default_rng(seed), moving_model(8, seed)
    forecast = KalmanFilter(model).forecast(np.ones(8, bool))
    whole = model.dynamics.covariance + np.diag(model.dynamics.noise)

    def error(read):
        across = whole[read]
        return np.trace(whole - across.T @ np.linalg.solve(across[:, read], across))

    first, second, third = rng.permutation(8)[:3]
    assert forecast.gains()[first] == pytest.approx(error([]) - error([first]), rel=1e-3)
    for node in first, second, third:
        forecast.take(node)
    assert forecast.error == pytest.approx(error([first, second, third]), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("liveliness", [0.5, 1, 3])
def test_std_is_honest_when_the_field_is_not_as_lively_as_its_history(liveliness):
    run = play(Controller(MODEL, Policy(6)), MODEL.mean + liveliness * (ROWS - MODEL.mean))
    unread = ~run.read[100:]
    assert 0.92 < np.mean((np.abs(run.errors) < 1.96 * run.stds)[100:][unread]) < 0.98


def test_an_outage_widens_std_and_an_empty_tick_has_a_field():
    controller = Controller(MODEL, Policy(6))
    before = play(controller, ROWS[:30]).fields[-1]
    fields = []
    for tick in 30, 40, 10**9:
        controller.open_tick(tick)
        fields.append(controller.close_tick())
    assert [field.samples for field in fields] == [0, 0, 0]
    errors = [field.estimated_mse for field in (before, *fields)]
    assert errors == sorted(errors)
    assert errors[-1] == pytest.approx(2.1, rel=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("code", [85, -127, 1e90])
@pytest.mark.parametrize("count", [1, 2, 3, 6])
def test_probes_that_fail_together_do_not_poison_the_field(code, count):
    model = moving_model(6, level=58)
    truth = recording_of(model, 60)
    rows = truth.copy()
    rows[30:34, :count] = code
    run = play(Controller(model, Policy(6)), rows, truth=truth)
    assert [sorted(field.wild) for field in run.fields[30:34]] == [list(range(count))] * 4
    assert np.abs(run.errors).max() < 2.5
    assert not len(run.fields[34].wild)


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [[5], slice(None)], ids=["one node", "all"])
@pytest.mark.parametrize("size", [3, 30, -300])
def test_a_real_jump_is_followed_and_kept(nodes, size):
    rows = ROWS[:70].copy()
    rows[30:, nodes] += size
    run = play(Controller(MODEL, Policy(6)), rows)
    assert np.sqrt(np.mean(run.errors[38:, nodes] ** 2)) < max(1.2, 0.03 * abs(size))
    assert run.rmse(45) < max(0.6, 0.01 * abs(size))


def test_a_jump_to_a_steady_value_is_believed_in_the_end():
    rows = ROWS[:60].copy()
    rows[30:, 5] = 47.5
    run = play(Controller(MODEL, Policy(6)), rows)
    assert run.fields[42].values[5] == pytest.approx(47.5, abs=2)


@pytest.mark.slow
def test_the_covariance_stays_positive_definite_whatever_it_is_told():
    model = moving_model(6, fastest=0, noise=0)
    persistence = np.array([0, 0.5, 0.9, 0.999, 0.99999, 0.99999])
    model = replace(model, dynamics=replace(model.dynamics, persistence=persistence))
    rng, ours = np.random.default_rng(0), KalmanFilter(model)
    for row in recording_of(model, 2000):
        nodes = np.flatnonzero(rng.random(6) < 0.5)
        junk = np.where(rng.random(len(nodes)) < 0.01, 10 ** rng.uniform(0, 99), 0)
        ours.predict(1)
        ours.update(Observations(nodes, row[nodes] + junk))
        field = ours.posterior()
        assert np.isfinite(field.values).all()
        assert (field.variances > 0).all()
    ours.predict(1)
    np.linalg.cholesky(ours.snapshot()["covariance"])


@given(st.floats(-20, 20), st.floats(0.05, 30), st.floats(-5, 5), st.floats(0.5, 4))
def test_the_truncated_moments_are_scipys(mean, std, low, width):
    a, b = (low - mean) / std, (low + width - mean) / std
    ours = truncated(*np.array([[mean], [std**2], [low], [low + width]]))
    assert low <= ours.values[0] <= low + width
    if min(abs(a), abs(b)) < 20 or a * b < 0:
        exact = truncnorm(a, b, mean, std)
        assert ours.values[0] == pytest.approx(exact.mean(), abs=1e-6)
        assert ours.variances[0] == pytest.approx(exact.var(), rel=1e-3)


def test_an_interval_moves_the_neighbours_as_conditioning_on_it_would(plain, monkeypatch):
    monkeypatch.setattr(kalman, "_SILENCE_WEIGHT", 1)
    model = moving_model(6)
    ours, bounds = KalmanFilter(model), np.full((2, 6), np.nan)
    bounds[:, 2] = model.mean[2] + np.array([0.5, 2])
    ours.update(Observations(np.empty(0, int), np.empty(0), bounds))
    draws = np.random.default_rng(0).multivariate_normal(
        model.mean, model.dynamics.covariance, 200_000
    )
    draws = draws[(draws[:, 2] > bounds[0, 2]) & (draws[:, 2] < bounds[1, 2])]
    assert ours.posterior().values == pytest.approx(draws.mean(axis=0), abs=0.02)
    assert ours.posterior().variances == pytest.approx(draws.var(axis=0), abs=0.03)
