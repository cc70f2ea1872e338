"""Stand-ins and forecasts, through the controller."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gfs_stream import Controller, InputError, Policy, fit_model
from gfs_stream.base.types import Readings
from gfs_stream.engine.learning.field_log import FieldLog
from gfs_stream.engine.live import LiveController
from gfs_stream.engine.snapshot import Move
from gfs_stream.model.regression.day import Day, trailing_mean, usual_moves
from gfs_stream.model.regression.moves import coming_moves
from gfs_stream.model.regression.stand_in import fit_stand_in
from tests.support.days import daily_rooms
from tests.support.models import names

IDS = names(10)
TRUTH = daily_rooms(days=20)
DEATH = 288
MODEL = fit_model(Readings(IDS, tuple(map(str, range(DEATH))), TRUTH[:DEATH]))


def watcher(ids=IDS, **options):
    return LiveController(MODEL, Policy(control="none", tick=3600, **options), ids=ids)


def feed(controller, rows, first_tick=0):
    """A sensor is offline wherever `rows` are empty. Returns values and standard deviations."""
    fields = []
    for tick, row in enumerate(rows, first_tick):
        online = ~np.isnan(row)
        controller.set_availability(np.arange(len(row)), online, gone=True)
        controller.open_tick(tick)
        controller.report(np.flatnonzero(online), row[online])
        field = controller.close_tick()
        fields.append([field.values, field.std])
    return np.swapaxes(fields, 0, 1)


def without(nodes, start=DEATH):
    rows = TRUTH.copy()
    rows[start:, nodes] = np.nan
    return rows


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def test_a_stand_in_beats_a_copy_and_its_std_levels_off():
    values, std = feed(watcher(), without([0, 1, 2]))[:, DEATH:, :3]
    errors = values - TRUTH[DEATH:, :3]
    twins = 3 + np.corrcoef(TRUTH[:DEATH].T)[:3, 3:].argmax(axis=1)
    offsets = (TRUTH[:, :3] - TRUTH[:, twins])[DEATH - 24 :]
    assert rms(errors) < 0.6 * rms(offsets[24:] - offsets[:24].mean(axis=0))
    assert np.mean(np.abs(errors) < 1.96 * std) > 0.9
    assert rms(std[-48:]) < min(2 * rms(errors), 1.5 * rms(std[24:48]))


def test_a_stand_in_outlives_its_peers_and_ends_with_a_reading():
    rows = without([0])
    rows[340:400] = np.nan
    rows[-1] = TRUTH[-1]
    values, std = feed(watcher(), rows)
    assert np.mean(np.abs(values - TRUTH)[340:400] < 1.96 * std[340:400]) > 0.85
    assert std[399, 0] > 2 * std[339, 0] and std[-2, 0] < std[399, 0] / 2
    assert (values[-1, 0], std[-1, 0]) == (TRUTH[-1, 0], 0)


def test_a_stuck_sensor_s_stand_in_does_not_start_from_the_stuck_value():
    rows = TRUTH.copy()
    rows[DEATH:, 0] = rows[DEATH, 0]
    values, std = feed(watcher(), rows)[:, -72:, 0]
    assert rms(values - TRUTH[-72:, 0]) < 0.4 and rms(std) < 0.6


def test_stand_ins_and_forecasts_carry_over_to_nodes_in_another_order():
    rows = without([0])
    earlier = watcher()
    feed(earlier, rows[:320])
    later = watcher(IDS[::-1])
    later.restore(earlier.snapshot())
    expected = feed(earlier, rows[320:330], 320)
    assert feed(later, rows[320:330, ::-1], 320)[..., ::-1] == pytest.approx(expected)
    assert later.forecast(3).values[:, ::-1] == pytest.approx(earlier.forecast(3).values)


@pytest.mark.parametrize(("cycle", "most"), [(1, 0.65), (0, 1.03)])
def test_a_forecast_follows_the_day_if_there_is_one(cycle, most):
    truth = daily_rooms(days=20, cycle=cycle)
    controller = Controller(None, Policy(control="none", tick=3600, learn=False), ids=IDS)
    feed(controller, truth[:200])
    outlooks = []
    for tick in range(200, 470, 3):
        feed(controller, truth[tick : tick + 3], tick)
        outlooks.append(controller.forecast([3]))
    origins = np.array([outlook.tick for outlook in outlooks])
    errors = [outlook.values[0] for outlook in outlooks] - truth[origins + 3]
    assert rms(errors) < most * rms(truth[origins] - truth[origins + 3])
    assert 0.9 < np.mean(np.abs(errors) < [1.96 * outlook.std[0] for outlook in outlooks]) < 0.99


def test_a_forecast_changes_nothing_and_names_what_it_lacks():
    asked, left_alone = watcher(), watcher()
    with pytest.raises(InputError, match="close_tick"):
        asked.forecast(1)
    feed(asked, TRUTH[:1])
    assert np.isnan(asked.forecast(2).std).all()
    feed(asked, TRUTH[1:60], 1)
    outlook = asked.forecast(48)
    assert outlook.ticks.tolist() == list(range(1, 49))
    assert outlook.values.shape == (48, 10) and (outlook.std[-1] > outlook.std[0]).all()
    rows = without([0], 60)[:80]
    assert (feed(asked, rows[60:], 60) == feed(left_alone, rows)[:, 60:]).all()
    for ticks in 0, 1.5, [], [2, -1], "3":
        with pytest.raises(InputError, match="whole number"):
            asked.forecast(ticks)
    with pytest.raises(InputError, match="needs memory"):
        Controller(MODEL, Policy(3, memory=False)).forecast(1)


def test_the_usual_move_is_a_weighted_mean_of_earlier_days():
    moves = np.diff(TRUTH[:80], axis=0, prepend=np.nan)
    weights = 0.85 ** np.arange(3)
    expected = weights @ moves[[59, 35, 11]] / (weights.sum() + 0.5)
    assert usual_moves(TRUTH[:80], Day.of(3600), 4)[83] == pytest.approx(expected)
    assert not usual_moves(TRUTH[:80], Day.of(86_400), 4).any()
    assert trailing_mean(moves, 24)[[5, 70]] == pytest.approx(
        np.array([moves[1:6].mean(axis=0), moves[47:71].mean(axis=0)])
    )


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    st.integers(20, 90),
    st.integers(0, 3),
    st.sampled_from([0, 1e-9, 1, 1e15]),
    st.sampled_from([None, 1, 3600]),
)
def test_any_past_gives_finite_estimates(length, peers, scale, tick):
    table = scale * TRUTH[:length, : peers + 1]
    table[2::3, 1:] = np.nan
    day = Day.of(tick)
    stand_in = fit_stand_in(np.arange(length, dtype=float), table[:, 0], table[:, 1:], day)
    assert np.isfinite(stand_in.at(np.array([1e2, 1e9]), *np.zeros((2, 2, peers)), day)).all()
    moves, variances = coming_moves(table[:, :1], np.array([0.5, 1, 500]), day)
    assert np.isfinite(moves).all() and (variances >= 0).all()


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([1, 2, 7, 900, 5000, 10**9]), min_size=1, max_size=30))
def test_the_log_keeps_each_reading_in_the_row_of_its_time(steps):
    log = FieldLog(1, 60)
    node = np.array([0])
    for step in steps:
        log.advance(step)
        log.read(node, np.array([log.now]))
        restored = FieldLog(1, 60)
        restored.restore(log.snapshot(), Move.none(1))
        lags = restored.times - restored.readings(0)
        assert lags[-1] >= 0 and 0 <= np.nanmin(lags) <= np.nanmax(lags) < log.stride <= 10


@pytest.mark.parametrize("options", [{}, {"exclude": IDS[:1]}])
def test_a_node_that_only_the_model_knows_follows_its_peers_honestly(options):
    rows = TRUTH if options else without([0], 0)
    values, std = feed(watcher(**options), rows[DEATH:])[:, 24:, 0]
    others = np.column_stack([TRUTH[:, 1:], np.ones(len(TRUTH))])
    regressed = others @ np.linalg.lstsq(others[:DEATH], TRUTH[:DEATH, 0])[0]
    errors = values - TRUTH[DEATH + 24 :, 0]
    assert rms(errors) < 1.1 * rms((regressed - TRUTH[:, 0])[DEATH + 24 :])
    assert np.mean(np.abs(errors) < 1.96 * std) > 0.9 and rms(std) < 2 * rms(errors)


@pytest.mark.parametrize("death", [0, DEATH])
def test_a_peer_that_runs_wild_does_not_take_a_stand_in_with_it(death):
    rows = without([0], death)[:330]
    twin = 1 + np.corrcoef(TRUTH[:DEATH].T)[0, 1:].argmax()
    rows[310:, twin] += 500 + 30 * np.arange(20)
    values, std = feed(watcher(reject_wild=False), rows)[:, 310:, 0]
    assert (np.abs(values - TRUTH[310:330, 0]) < np.minimum(2 * std, 10)).all()


def test_a_sensor_that_never_changed_is_not_known_exactly():
    rows = without([0], 20)[:40]
    rows[:20, 0] = rows[0, 0]
    assert (feed(watcher(), rows)[1, 20:, 0] > 0.05).all()
