"""Reporting on change: the guarantee, the savings, and what silence does and does not mean."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gfs_stream import Controller, InputError, Policy
from gfs_stream.base.natures import is_failure_code
from gfs_stream.daemon.core.packing import pack, unpack
from gfs_stream.engine.live import LiveController
from tests.support.cities import in_tiles
from tests.support.moving import moving_model, recording_of
from tests.support.piloting import fly, ids_of, moving

MODEL = moving_model(6)


class Devices:
    """Each takes up the threshold when it reports, or at once if it is `eager`."""

    def __init__(self, count, eager=False):
        self.last, self.thresholds = np.full((2, count), np.nan)
        self._due, self._eager = np.zeros(count), eager

    def sending(self, selection, row, quantity=""):
        if self._eager:
            self.thresholds[:] = selection.thresholds[quantity]
        within = np.abs(row - self.last) <= self.thresholds
        nodes = np.flatnonzero(~within | (self._due <= selection.tick))
        self.last[nodes] = row[nodes]
        self.thresholds[nodes] = selection.thresholds[quantity]
        self._due[nodes] = selection.tick + selection.heartbeat
        return nodes


def step(controller, devices, tick, row, lost=()):
    nodes = np.setdiff1d(devices.sending(controller.open_tick(tick), row), lost)
    controller.report(nodes, row[nodes])
    return controller.close_tick()


def changing(model=MODEL, **options):
    return LiveController(model, Policy(control="change", **options), ids=MODEL.ids)


@pytest.mark.slow
@settings(max_examples=30)
@given(
    st.integers(0, 10**6),
    st.sampled_from([None, MODEL, in_tiles(MODEL, 3, 1)]),
    st.sampled_from([0.01, 0.3, 5, 1e6]),
    st.booleans(),
    st.lists(st.floats(-1e9, 1e9), max_size=6),
)
def test_no_value_is_ever_further_than_max_error_from_its_sensor(seed, model, pace, eager, leaps):
    rng = np.random.default_rng(seed)
    table = 20 + (pace * rng.standard_t(2, (90, 6)) * (rng.random((90, 6)) < 0.6)).cumsum(axis=0)
    table[30:, 0] = table[30, 0]
    for leap in leaps:
        table[rng.integers(90) :, rng.integers(6)] += leap
    table[is_failure_code(table)] += 0.25
    devices, controller = Devices(6, eager), None
    for tick, row in enumerate(table):
        if controller is None or rng.random() < 0.1:
            target = rng.choice([None, 0.02, 0.2, 3])
            stored = controller and unpack(pack(controller.snapshot()), 2**30)
            controller = changing(model, max_error=1.0, target_error=target, tick=86_400)
            if stored and rng.random() < 0.8:
                controller.restore(stored)
            else:
                heard = np.zeros(6, bool)
        nodes = devices.sending(controller.open_tick(tick), row)
        controller.report(nodes, row[nodes])
        heard[nodes] = True
        field = controller.close_tick()
        known = ~np.isnan(field.values)
        assert (np.abs(field.values - row)[known] <= 1).all()
        assert known[heard].all()


def test_a_device_that_has_not_been_heard_since_a_restart_has_no_promised_value():
    controller = changing(max_error=1.0)
    controller.open_tick(0)
    controller.report([2], [20.0])
    assert np.isnan(controller.close_tick().values).tolist() == [node != 2 for node in range(6)]


def held_on_change(table, threshold):
    last, ages, errors, sent = table[0].copy(), np.zeros(table.shape[1]), [], 0
    for row in table:
        ages += 1
        sends = (np.abs(row - last) > threshold) | (ages >= 48)
        last[sends], ages[sends] = row[sends], 0
        errors.append(last - row)
        sent += sends.sum()
    return np.sqrt(np.mean(np.square(errors))), sent / table.size


@pytest.mark.slow
def test_it_keeps_its_target_from_nothing_and_sends_less_than_a_script_would():
    table = moving(12, 900)
    policy = Policy(control="change", target_error=0.3)
    flight = fly(Controller(None, policy, ids=ids_of(table)), table)
    assert flight.share(1, 48) < 0.3
    assert 0.85 < flight.rms(300) / 0.3 < 1.05 and 0.93 < flight.coverage(300) < 0.99
    assert flight.progress[-1].error == pytest.approx(flight.rms(500), rel=0.15)
    errors, shares = np.transpose([held_on_change(table[300:], d) for d in np.linspace(0.3, 1, 8)])
    assert flight.share(300) < 0.9 * np.interp(flight.rms(300), errors, shares)
    changes = np.flatnonzero(np.diff([progress.threshold for progress in flight.progress]))
    assert len(changes) > 0 and np.diff(changes, prepend=-1).min() >= 288 / 4


@pytest.mark.parametrize("known", [False, True], ids=["set by us", "known"])
def test_a_real_step_is_believed_at_once_and_silence_then_keeps_it_there(known):
    rows = MODEL.mean + 0.05 * (recording_of(MODEL, 60) - MODEL.mean)
    rows[30:, 2] += 30
    controller, last = changing(target_error=0.1, learn=False), np.full(6, np.nan)
    if known:
        controller = LiveController(MODEL, Policy(control="none"))
        controller.describe(range(6), None, {"": 0.2})
    for tick, row in enumerate(rows):
        selection = controller.open_tick(tick)
        threshold = 0.2 if known else selection.thresholds[""]
        nodes = np.flatnonzero(~(np.abs(row - last) <= threshold) | (tick % 40 == 0))
        last[nodes] = row[nodes]
        controller.report(nodes, row[nodes])
        field = controller.close_tick()
        assert np.abs(field.values - row).max() <= 2 * threshold and not len(field.wild)
        assert not len(selection.nodes)
    silent = np.setdiff1d(range(6), nodes)
    assert field.bounds[:, silent] == pytest.approx(last[silent] + [[-threshold], [threshold]])


def test_a_lost_report_is_made_good_by_the_next():
    rows = np.tile(MODEL.mean, (30, 1))
    rows[10:, 2] += 5
    rows[20:, 2] += 1
    controller, devices = changing(target_error=0.2, learn=False), Devices(6)
    fields = [step(controller, devices, t, row, [2] * (t == 10)) for t, row in enumerate(rows)]
    assert abs(fields[15].values[2] - rows[15, 2]) > 4
    assert max(np.abs(field.values - rows[-1]).max() for field in fields[20:]) < 0.4


def test_an_overdue_heartbeat_is_not_calm():
    rows = recording_of(MODEL, 80)
    controller, devices = changing(target_error=0.1, learn=False, max_sleep=10), Devices(6)
    fields = [step(controller, devices, t, row, [2] * (t > 20)) for t, row in enumerate(rows)]
    assert controller.silent.tolist() == [node == 2 for node in range(6)]
    assert np.isnan(fields[-1].bounds[:, 2]).all() and fields[-1].std[2] > 0.2
    assert np.mean([abs(f.values[2] - rows[f.tick, 2]) < 2 * f.std[2] for f in fields[40:]]) > 0.8


def test_a_narrower_threshold_counts_only_once_a_device_has_taken_it_up():
    row, devices = MODEL.mean.copy(), Devices(6)
    wide, narrow = changing(max_error=2.0), changing(max_error=0.5)
    step(wide, devices, 0, row)
    narrow.take_over(wide)
    step(narrow, devices, 1, row)
    row[0] += 3
    step(narrow, devices, 2, row)
    low, high = step(narrow, devices, 3, row).bounds
    assert high - low == pytest.approx([1, 4, 4, 4, 4, 4])


@pytest.mark.parametrize(("confirmed", "width"), [(np.inf, np.nan), (1.5, 3), (0.1, 1)])
def test_a_device_that_acknowledges_is_within_the_wider_of_both_thresholds(confirmed, width):
    controller = changing(max_error=0.5)
    controller.describe([0], "change", {"": confirmed})
    devices = Devices(6)
    low, high = [step(controller, devices, tick, MODEL.mean) for tick in range(2)][-1].bounds
    assert high[0] - low[0] == pytest.approx(width, nan_ok=True)


def test_silence_means_nothing_after_a_failure_code_or_across_ticks_that_were_missed():
    controller, devices, row = changing(target_error=0.2), Devices(6), MODEL.mean.copy()
    for tick in range(4):
        row[1] = -127 if tick > 1 else row[1]
        field = step(controller, devices, tick, row)
    assert np.isnan(field.bounds[0]).tolist() == [node == 1 for node in range(6)]
    assert field.values[1] > 15
    assert np.isnan(step(controller, devices, 9, row).bounds).all()


def test_each_quantity_has_its_threshold_and_included_nodes_are_not_taken_to_have_one():
    errors = {"heat": 0.2, "damp": 1.5}
    policy = Policy(control="change", target_error=errors, max_error={"damp": 2}, include=["0"])
    controller = Controller(dict.fromkeys(errors), policy, ids=MODEL.ids)
    assert controller.open_tick(0).thresholds == {"heat": pytest.approx(0.4, rel=0.05), "damp": 2}
    for name in errors:
        controller.report(range(6), MODEL.mean, name)
    controller.open_tick(1)
    assert np.isnan(controller.close_tick().bounds[0]).tolist() == [True] + [False] * 5


@pytest.mark.parametrize("control", ["change", "now"])
def test_a_shadow_run_says_what_change_would_save(control):
    table = moving(12, 300)
    policy = Policy(control=control, target_error=0.3, commands=False, learn=False)
    controller = Controller(None, policy, ids=ids_of(table))
    for tick, row in enumerate(table):
        assert controller.open_tick(tick).thresholds is None
        controller.report(range(12), row)
    status = controller.status
    assert status.saved_on_change == pytest.approx(1 - held_on_change(table, 0.6)[1], abs=0.02)
    assert (status.saved == status.saved_on_change) == (control == "change")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"control": "change"}, "needs --target-error, --max-error or both"),
        ({"control": "ahead", "target_error": 1, "max_error": 2}, "needs --control change"),
        ({"control": "change", "max_error": 0}, "max_error must be"),
        ({"control": "change", "max_error": {"wind": 1}}, "'wind', which is not a quantity"),
    ],
)
def test_a_promise_that_cannot_be_kept_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        Controller(MODEL, Policy(**options))


@pytest.mark.parametrize(
    ("name", "usual", "reading"),
    [("humidity", 45, 85), ("lux", 20, 255), ("co2", 470, 999), ("temp", 70, 85)],
)
@pytest.mark.parametrize("include", [[], ["0"]])
def test_an_ordinary_reading_is_no_code_and_an_included_node_has_the_guarantee(
    name, usual, reading, include
):
    policy = Policy(control="change", max_error=2, include=include)
    controller = Controller({name: None}, policy, ids=MODEL.ids)
    for tick in range(20):
        controller.open_tick(tick)
        controller.report(range(6), usual + (tick + np.arange(6)) % 2)
    controller.open_tick(20)
    controller.report([0], [reading])
    assert controller.close_tick().values[0] == reading


def test_a_sensor_that_dies_in_a_living_device_is_not_calm():
    errors = {"heat": 0.2, "damp": 1.0}
    policy = Policy(control="change", target_error=errors, max_sleep=5)
    controller = Controller(dict.fromkeys(errors), policy, ids=MODEL.ids)
    for tick in range(20):
        controller.open_tick(tick)
        if tick % 5 == 0:
            controller.report(range(6), MODEL.mean, "heat")
            controller.report(range(tick > 0, 6), MODEL.mean[tick > 0 :], "damp")
        controller.close_tick()
    assert np.isnan(controller.fields["damp"].bounds[0]).tolist() == [True] + [False] * 5


@pytest.mark.slow
def test_a_model_learned_from_silences_does_not_vouch_for_a_node_after_a_break():
    table = 20 + np.arange(6) + np.arange(130)[:, None] / 10
    table[100:, 2] = table[100, 2] - 1
    controller, devices = changing(None, target_error=0.3), Devices(6)
    for tick, row in enumerate(table[:100]):
        step(controller, devices, tick, row)
    devices.last[2] = table[100, 2]  # it reported while nobody listened
    for tick in range(107, 130):
        field = step(controller, devices, tick, table[tick])
        assert abs(field.values[2] - table[tick, 2]) < 3 * field.std[2]
