"""The learned model, judged by what it predicts."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gfs_stream.base.errors import InputError
from gfs_stream.engine.estimation.reconstruction import Reconstructor
from gfs_stream.engine.sampling import select
from gfs_stream.model import learned
from gfs_stream.model.learned import fit_model
from gfs_stream.model.learning import past, stages
from gfs_stream.network import Readings
from tests.support.histories import site

SITE = site(40)
FUTURE = SITE.draw(300, seed=99)
SAMPLED = np.arange(0, 40, 4)
HIDDEN = np.setdiff1d(np.arange(40), SAMPLED)


def fitted(values, place=SITE):
    return fit_model(place.readings(values), place.network)


def covariance_of(model):
    return model.factor @ model.factor.T + model.mu * np.eye(len(model.ids))


def predict(model, future=FUTURE, nodes=SAMPLED):
    estimate = Reconstructor(model).estimate
    fields = [estimate(nodes, row[nodes]) for row in future]
    return np.array([f.values for f in fields]), np.array([f.std for f in fields])


def rmse(values, future=FUTURE, at=HIDDEN):
    return np.sqrt(np.mean((values - future)[:, at] ** 2))


def kriged_rmse(mean, covariance):
    gain = np.linalg.solve(covariance[np.ix_(SAMPLED, SAMPLED)], covariance[SAMPLED])
    return rmse(mean + (FUTURE - mean)[:, SAMPLED] @ gain)


BEST = kriged_rmse(SITE.mean, SITE.covariance)


@pytest.mark.slow
def test_a_long_history_with_gaps_comes_close_to_knowing_the_truth():
    model = fitted(SITE.draw(600, gaps=0.15))
    assert rmse(predict(model)[0]) < 1.02 * BEST


@pytest.mark.slow
@pytest.mark.parametrize("knows", ["positions", "edges", "nothing"])
def test_fewer_steps_than_nodes_beat_the_sample_covariance(knows):
    history = SITE.draw(22)
    network = {"positions": SITE.network, "edges": SITE.without_positions().network}.get(knows)
    model = fit_model(SITE.readings(history), network)
    assert rmse(predict(model)[0]) < 0.9 * kriged_rmse(history.mean(axis=0), np.cov(history.T))


@pytest.mark.slow
@pytest.mark.parametrize("steps", [25, 400])
def test_intervals_are_honest_at_the_nodes_that_selection_leaves(steps):
    model = fitted(SITE.draw(steps, gaps=0.1))
    nodes = select(model, 10)
    values, std = predict(model, nodes=nodes)
    assert 0.90 < np.delete(np.abs(values - FUTURE) < 1.96 * std, nodes, axis=1).mean() < 0.98


@pytest.mark.slow
@pytest.mark.parametrize("skewed", [False, True])
@pytest.mark.parametrize(("scale", "offset"), [(1, 273.15), (1.8, 32), (1e-9, 0)])
def test_units_do_not_change_the_field(skewed, scale, offset):
    history, future = SITE.draw(120, gaps=0.1), FUTURE[:20]
    if skewed:
        history, future = np.exp(history / 4), np.exp(future / 4)
    values, std = predict(fitted(history), future)
    other, other_std = predict(fitted(scale * history + offset), scale * future + offset)
    np.testing.assert_allclose((other - offset) / scale, values, rtol=1e-4)
    np.testing.assert_allclose(other_std / scale, std, rtol=1e-3)


@pytest.mark.slow
def test_noise_that_grows_with_the_level_gets_a_warp(monkeypatch):
    history, future = np.exp(SITE.draw(400) / 4), np.exp(FUTURE / 4)
    model = fitted(history)
    assert any("Noise grows" in note for note in model.notes)
    values, std = predict(model, future)
    monkeypatch.setattr(learned, "WARP_POWERS", ())
    plain, plain_std = predict(fitted(history), future)
    assert rmse(values, future) < rmse(plain, future)

    high = (values > np.quantile(values, 0.8)) & np.isin(np.arange(40), HIDDEN)
    missed = (np.abs(values - future) > 1.96 * std)[high].mean()
    assert missed < 0.8 * (np.abs(plain - future) > 1.96 * plain_std)[high].mean()


def test_even_noise_gets_no_warp():
    model = fitted(SITE.draw(200))
    assert model.warp is None or np.allclose(model.warp.forward(FUTURE), FUTURE)


@pytest.mark.slow
@pytest.mark.parametrize("place", [SITE, SITE.without_positions()], ids=["positions", "edges"])
def test_nodes_with_no_history_follow_their_neighbours(place):
    history, new = SITE.draw(200), [1, 7, 18, 33]
    history[:, new] = np.nan
    model = fitted(history, place)
    assert any("'n1', 'n7', 'n18', 'n33'" in note for note in model.notes)
    values, std = predict(model)
    blind, _ = predict(fit_model(SITE.readings(history)))
    assert rmse(values, at=new) < 0.75 * rmse(blind, at=new)
    assert (np.abs(values - FUTURE) < 1.96 * std)[:, new].mean() > 0.88


def test_columns_are_matched_to_the_network_by_id():
    history = SITE.readings(SITE.draw(60))
    extra = np.column_stack([history.values[:, ::-1], np.arange(60.0)])
    model = fit_model(Readings((*history.ids[::-1], "stray"), history.times, extra), SITE.network)
    assert model.ids == SITE.network.ids
    assert any("'stray'" in note for note in model.notes)
    np.testing.assert_array_equal(model.factor, fitted(history.values).factor)


@pytest.mark.slow
def test_a_constant_node_stays_constant_and_is_not_worth_sampling():
    history = SITE.draw(200)
    history[:, 5] = 12.5
    model = fitted(history)
    values, _ = predict(model)
    np.testing.assert_allclose(values[:, 5], 12.5)
    assert 5 not in select(model, 39)
    assert rmse(values, at=HIDDEN[HIDDEN != 5]) < 1.1 * BEST


def test_a_node_in_other_units_does_not_spoil_the_rest():
    scales = np.where(np.arange(40) == 4, 1000, 1)
    values, _ = predict(fitted(SITE.draw(200) * scales), FUTURE * scales)
    assert rmse(values / scales) < 1.06 * BEST


@pytest.mark.slow
@pytest.mark.parametrize("junk", [-9999, 85, -127, 1e38, np.inf])
@pytest.mark.parametrize("where", ["scattered", "a long stretch", "a whole node", "whole steps"])
def test_sentinels_count_as_gaps(junk, where):
    history = SITE.draw(100)
    cells = {
        "scattered": np.random.default_rng(0).random(history.shape) < 0.03,
        "a long stretch": (slice(20, 90), 4),
        "a whole node": (slice(None), 4),
        "whole steps": slice(30, 45),
    }[where]
    spoiled, gappy = history.copy(), history.copy()
    spoiled[cells], gappy[cells] = junk, np.nan
    np.testing.assert_array_equal(fitted(spoiled).factor, fitted(gappy).factor)


@pytest.mark.slow
def test_glitches_of_every_size_do_little_harm():
    history, rng = SITE.draw(400), np.random.default_rng(0)
    history += (rng.random(history.shape) < 0.005) * rng.uniform(-100, 100, history.shape)
    assert rmse(predict(fitted(history))[0]) < 1.08 * BEST


def test_a_large_network_is_validated_on_a_part_and_keeps_its_strongest_patterns(monkeypatch):
    monkeypatch.setattr(learned, "MAX_RANK", 15)
    monkeypatch.setattr(past, "MAX_STEPS", 300)
    for module in learned, stages:
        monkeypatch.setattr(module, "VALIDATION_SIZE", (200, 30))
    monkeypatch.setattr(learned, "_WARP_SEARCH_SIZE", (100, 20))
    model = fitted(SITE.draw(400))
    assert model.factor.shape == (40, 15)
    assert rmse(predict(model)[0]) < 1.06 * BEST


def test_progress_rises_to_its_total():
    calls = []
    fit_model(SITE.readings(SITE.draw(30)), progress=lambda *call: calls.append(call))
    done, totals = zip(*calls, strict=True)
    assert list(done) == sorted(set(done))
    assert len(done) > 5
    assert set(totals) == {done[-1]}


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (SITE.draw(7), "at least 8 time steps with readings, and the history has 7"),
        (np.empty((0, 40)), "the history has 0"),
        (np.full((20, 40), np.nan), "the history has 0"),
        (np.ones((20, 40)), "nothing to learn"),
    ],
)
def test_a_useless_history_is_refused(values, message):
    with pytest.raises(InputError, match=message):
        fitted(values)


ODDITIES = {
    "none": lambda values: values,
    "whole numbers": np.round,
    "on and off": lambda values: np.where(np.isnan(values), np.nan, values > 17),
    "mostly zero": lambda values: np.maximum(values - 20, 0),
    "copies": lambda values: np.repeat(values[:, :1], values.shape[1], axis=1),
    "very skewed": np.exp,
    "far from zero": lambda values: values + 1e12,
    "huge": lambda values: values * 1e60,
    "mixed units": lambda values: values * 100.0 ** (np.arange(values.shape[1]) % 4),
    "one jump": lambda values: 0 * values + (np.arange(len(values)) == 3)[:, None],
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@settings(max_examples=80, deadline=None, derandomize=True)
@given(
    nodes=st.integers(1, 14),
    steps=st.integers(8, 40),
    gaps=st.sampled_from([0, 0.1, 0.5, 0.8]),
    oddity=st.sampled_from(sorted(ODDITIES)),
    with_network=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_any_history_gives_a_usable_model_or_a_message(
    nodes, steps, gaps, oddity, with_network, seed
):
    place = site(max(nodes, 2), seed)
    values = ODDITIES[oddity](place.draw(steps, seed, gaps))[:, :nodes]
    history = Readings(place.network.ids[:nodes], tuple(map(str, range(steps))), values)
    try:
        model = fit_model(history, place.network if with_network else None)
    except InputError as error:
        assert "time steps" in str(error) or "nothing to learn" in str(error)
        return
    assert model.factor.flags.c_contiguous
    assert np.linalg.cond(covariance_of(model)) < 1e8
    estimate = Reconstructor(model).estimate([0], [np.nanmedian(values)])
    assert np.isfinite([estimate.values, estimate.std]).all()
