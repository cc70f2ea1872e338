from dataclasses import replace

import numpy as np
import pytest

from gfs_stream import Controller, Policy, fit_model
from gfs_stream.engine.calibration.calibrator import Calibrator
from gfs_stream.engine.estimation.interface import Innovations
from tests.support.histories import site
from tests.support.piloting import fly, ids_of, moving

COUNT, TARGET = 12, 0.3

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def model():
    return fit_model(site(COUNT).readings(moving(COUNT, 400, seed=9)))


def from_nothing(table, **policy):
    return Controller(None, Policy(target_error=TARGET, **policy), ids=ids_of(table))


def test_a_long_run_keeps_its_target_through_a_change_of_regime():
    calm, other = moving(COUNT, 500), moving(COUNT, 500, seed=1, liveliness=1.5, place=1)
    table = np.vstack([calm, other - other[0] + calm[-1]])
    controller = from_nothing(table)
    flight = fly(controller, table)

    assert flight.share(0, 48) == 1 and flight.rms(48, 120) < TARGET
    for start, end in (200, 500), (500, 1000):
        assert 0.8 < flight.rms(start, end) / TARGET < 1.1
        assert 0.91 < flight.coverage(start, end) < 0.98
    assert flight.rms(48) < 1.05 * TARGET
    assert flight.share(200, 500) < 0.4 < flight.share(500, 600)
    assert flight.share(850) < flight.share(500, 650)  # it has learned the new regime
    assert flight.holds.mean() > 0.97


def test_a_quiet_night_is_not_spent_on_a_busy_day():
    table = moving(COUNT, 600, liveliness=np.repeat([0.2, 1.5], 300))
    flight = fly(from_nothing(table), table)
    # The ticks before the change is seen move the whole day's error by a tenth, either way.
    assert flight.rms(300) < 1.15 * TARGET and flight.rms(340) < TARGET
    assert flight.share(300) > 4 * flight.share(200, 300)


@pytest.mark.parametrize("control", ["now", "ahead", "interval"])
def test_bursts_that_a_given_model_never_saw_are_paid_back(model, control):
    table, errors = moving(COUNT, 400), []
    for seed in range(3):  # the few largest bursts decide one run, by some 5% either way
        rng = np.random.default_rng(seed)
        bursts = (rng.random(table.shape) < 0.01) * rng.normal(0, 1.2, table.shape)
        for step in range(1, len(table)):
            bursts[step] += 0.95 * bursts[step - 1]
        policy = Policy(target_error=TARGET, learn=False, control=control)
        flight = fly(Controller(model, policy), table + bursts)
        assert flight.share() < 0.6
        errors.append(flight.rms())
    assert np.mean(errors) < 1.05 * TARGET and max(errors) < 1.1 * TARGET


def test_a_target_beyond_the_ceiling_is_reported(model):
    controller = Controller(model, Policy(1, target_error=TARGET, learn=False))
    flight = fly(controller, moving(COUNT, 150))
    assert flight.rms(50) > 1.3 * TARGET and not flight.holds[50:].any()
    assert "0.3, is not being held" in controller.status.problems["target"]
    assert controller.status.quantities[""].error == pytest.approx(flight.rms(100), rel=0.3)


def test_an_outage_has_no_verdict_and_leaves_no_debt(model):
    table = moving(COUNT, 300)
    table[100:140] = np.nan
    flight = fly(Controller(model, Policy(target_error=TARGET, learn=False)), table)
    assert {progress.holds_target for progress in flight.progress[100:140]} == {None}
    assert flight.holds[50:100].all() and flight.holds[200:].all()
    assert flight.share(150) < 1.25 * flight.share(0, 100)


def test_a_miss_counts_for_as_long_as_its_node_slept():
    calibrator, both = Calibrator(2), np.arange(2)
    for age, claims in enumerate([[1.0, 0], [2.0, 0], [3.0, 1]], 1):
        calibrator.scale(np.array(claims), np.full(2, age), np.ones(2, bool), None)
    innovations = Innovations(both, np.array([4.0, 0]), np.array([4.0, 2]))
    assert calibrator.update(innovations, np.array([4.0, 2])) == pytest.approx((4 - 1) * 6 - 1)


def test_each_age_has_a_scale_of_its_own():
    calibrator, rng = Calibrator(2), np.random.default_rng(0)
    for _ in range(600):
        residuals = rng.normal(0, [0.5, 2])
        calibrator.update(Innovations(np.arange(2), residuals, np.ones(2)), np.array([1.0, 40]))
    assert calibrator.scales(np.array([1.0, 40])) == pytest.approx([0.25, 4], rel=0.25)


@pytest.mark.parametrize("control", ["now", "ahead", "change"])
def test_the_verdict_follows_from_the_error_shown_and_is_unknown_when_all_are_dead(model, control):
    table = moving(COUNT, 400, liveliness=np.repeat([1, 6, 1, 1], 100))
    table[300:] = np.nan
    controller = Controller(model, Policy(target_error=TARGET, learn=False, control=control))
    assert controller.status.quantities[""].holds_target is None
    for progress in fly(controller, table).progress:
        error = progress.error
        assert progress.holds_target == (None if error is None else error <= 1.05 * TARGET)
    assert (progress.error, controller.status.saved) == (None, None)


@pytest.mark.parametrize("control", ["now", "ahead"])
@pytest.mark.parametrize("period", [1, 3])
def test_a_shadow_run_has_an_honest_band_and_the_savings_of_a_real_one(model, control, period):
    table = moving(COUNT, 500)
    policy = Policy(target_error=TARGET, learn=False, control=control)
    real = Controller(model, policy)
    fly(real, table)
    shadow, inside = Controller(model, replace(policy, commands=False)), []
    for tick, row in enumerate(table):
        shadow.open_tick(tick)
        nodes = np.flatnonzero((tick + np.arange(COUNT)) % period == 0)
        shadow.report(nodes, row[nodes])
        field = shadow.close_tick()
        inside += list((np.abs(field.values - row) < 1.96 * field.std)[field.std > 0])
        assert (field.values[nodes] == row[nodes]).all()
    assert not inside if period == 1 else 0.92 < np.mean(inside[1000:]) < 0.98
    assert shadow.status.saved == pytest.approx(real.status.saved, abs=0.08)


def test_an_error_far_above_the_target_is_shown_as_it_is(model):
    flight = fly(Controller(model, Policy(2, target_error=0.01, learn=False)), moving(COUNT, 200))
    assert flight.progress[-1].error == pytest.approx(flight.rms(), rel=0.3)


def test_a_node_that_often_drops_out_is_still_asked_while_it_is_there(model):
    table = moving(COUNT, 200)
    table[::3, 0] = np.nan
    flight = fly(Controller(model, Policy(target_error=TARGET, learn=False)), table)
    assert flight.read[100:, 0].sum() > 5
