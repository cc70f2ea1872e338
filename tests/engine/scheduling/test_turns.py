"""Who is asked when: fairly, within the budget, and as each kind of device allows."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

from gfs_stream import Controller, Network, Policy, smooth_model
from gfs_stream.engine.live import LiveController
from tests.support.models import sensor_network
from tests.support.moving import held_rmse, moving_model, play, recording_of

N, M = 24, 6
MODEL = moving_model(N, step=300)
ROWS = recording_of(MODEL, 300)


@pytest.fixture(scope="module")
def now():
    return play(Controller(MODEL, Policy(M)), ROWS)


class Slow:
    """Devices that report once they have been asked for `delays` ticks."""

    def __init__(self, delays):
        self._delays, self._asked_for = delays, np.zeros(N, int)

    def __call__(self, tick, selection):
        asked = np.isin(np.arange(N), np.append(selection.nodes, selection.audit))
        self._asked_for = np.where(asked, self._asked_for + 1, 0)
        return np.flatnonzero(self._asked_for > self._delays)


class Sleepers:
    """Devices that hear nothing but the answer to a reading."""

    def __init__(self, dead=()):
        self.due, self.periods, self._dead = np.zeros(N, int), np.ones(N, int), dead

    def __call__(self, tick, selection):
        nodes = np.setdiff1d(np.flatnonzero(self.due <= tick), self._dead)
        if selection.periods is not None:
            told = nodes[selection.periods[nodes] > 0]
            self.periods[told] = selection.periods[told]
        self.due[nodes] = tick + self.periods[nodes]
        if selection.next_reports is not None:
            self.due[nodes] = selection.next_reports[nodes]
        return nodes


@pytest.mark.slow
def test_turns_are_fair_and_beat_both_a_standing_set_and_held_values(now):
    assert (now.read.sum(axis=1) == M).all()
    assert now.read.mean(axis=0).max() <= 0.33
    standing = play(Controller(MODEL, Policy(M, memory=False)), ROWS)
    assert standing.read.mean(axis=0).max() == 1
    in_a_ring = (np.arange(N) // M) == (np.arange(len(ROWS)) % (N // M))[:, None]
    assert now.rmse() < 0.9 * min(standing.rmse(), held_rmse(ROWS, in_a_ring))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [MODEL, smooth_model(sensor_network(N), M)], ids=["filter", "graph"]
)
def test_a_cap_that_is_given_holds(model):
    controller = Controller(model, Policy(M, max_duty=0.27))
    duties = play(controller, ROWS).read.mean(axis=0)
    assert duties.max() <= 0.27 + 9 / len(ROWS)
    status = controller.status
    assert status.duties == pytest.approx(duties, abs=0.03)
    assert (status.saved, status.problems) == (pytest.approx(0.75), {})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"max_exchanges": 0}, "--max-exchanges 0"),
        ({"include": ["3"]}, "--include"),
        ({"max_duty": 0.1}, "24 nodes are available to share a budget of 6"),
        ({"max_sleep": 3}, "--max-sleep cannot be kept"),
    ],
)
def test_what_cannot_be_kept_is_said(options, cause):
    controller = Controller(MODEL, Policy(M, **options))
    assert (play(controller, ROWS[:5]).read.sum(axis=1) == M).all()
    assert cause in " ".join(controller.status.problems.values())


def test_an_outage_that_breaks_the_cap_is_said_until_it_ends():
    controller = Controller(MODEL, Policy(M))
    controller.set_availability(np.arange(12), False)
    controller.open_tick(0)
    assert "12 nodes are available" in controller.status.problems["duty"]
    controller.set_availability(np.arange(12), True)
    controller.open_tick(1)
    assert controller.status.problems == {}


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(0, 3))
def test_any_outages_keep_the_budget_and_the_limit_on_turns(seed, budget, most):
    rng = np.random.default_rng(seed)
    policy = Policy(budget, max_exchanges=most, exclude=["2"], damp_flapping=False)
    controller, before = Controller(MODEL, policy), set()
    for tick, row in enumerate(ROWS[:15]):
        online = rng.random(N) < rng.choice([0, 0.3, 0.9, 1])
        controller.set_availability(np.arange(N), online)
        available = set(np.flatnonzero(online)) - {2}
        nodes = controller.open_tick(tick).nodes
        assert len(set(nodes)) == len(nodes) == min(budget, len(available))
        assert set(nodes) <= available
        assert len((before & available) - set(nodes)) <= most
        controller.report(nodes, row[nodes])
        assert np.isfinite(controller.close_tick().values).all()
        before = set(nodes)


@pytest.mark.parametrize("options", [{"budget": M, "max_duty": 1}, {"target_error": 5.0}])
def test_no_node_sleeps_past_max_sleep(options):
    run = play(Controller(MODEL, Policy(max_sleep=8, learn=False, **options)), ROWS[:60])
    assert all(run.read[start : start + 8].any(axis=0).all() for start in range(52))
    assert run.read.sum(axis=1).max() <= M


@pytest.mark.slow
def test_batteries_run_down_together():
    def lifetime(reports_level):
        controller, left = Controller(MODEL, Policy(M)), np.linspace(35.0, 100, N)
        for tick, row in enumerate(ROWS):
            if reports_level:
                controller.set_battery(np.arange(N), left)
            nodes = controller.open_tick(tick).nodes
            controller.report(nodes, row[nodes])
            left[nodes] -= 1
            if left.min() <= 0:
                return tick
        return len(ROWS)

    all_at_once = np.linspace(35.0, 100, N).sum() / M
    assert lifetime(False) < 0.6 * all_at_once < 0.85 * all_at_once < lifetime(True)


@pytest.mark.slow
def test_costs_shift_duty_to_mains_power():
    costs = np.array([0.0, 1, 1, 3] * 6)
    network = Network(MODEL.ids, csr_array((N, N)), costs=costs)
    duties = play(Controller(MODEL, Policy(M), network=network), ROWS).read.mean(axis=0)
    mains, usual, dear = (duties[costs == cost].mean() for cost in (0, 1, 3))
    assert mains > 1.5 * usual > 2 * dear


@pytest.mark.slow
@pytest.mark.parametrize("delays", [1, 2, np.arange(N) % 3], ids=["1", "2", "mixed"])
def test_slow_devices_are_called_early_enough(now, delays):
    run = play(Controller(MODEL, Policy(M)), ROWS, Slow(delays))
    assert run.read[20:].sum(axis=1).mean() == pytest.approx(M, rel=0.05)
    assert run.rmse(20) < 1.15 * now.rmse(20)
    assert not any(len(selection.rested) for selection in run.selections)


@pytest.mark.slow
def test_lost_readings_are_not_taken_for_slowness():
    rng = np.random.default_rng(0)
    run = play(
        Controller(MODEL, Policy(M)), ROWS, lambda _, s: s.nodes[rng.random(len(s.nodes)) > 0.05]
    )
    assert np.mean([len(selection.nodes) for selection in run.selections]) < 1.01 * M


@pytest.mark.parametrize("memory", [True, False])
def test_slow_devices_answer_their_audits(memory):
    run = play(Controller(MODEL, Policy(3, audit=2, memory=memory)), ROWS[:90], Slow(2))
    answered = sum(row[s.audit].sum() for row, s in zip(run.read, run.selections, strict=True))
    assert answered > 0.6 * 2 * 90 / 3


@pytest.mark.slow
@pytest.mark.parametrize(("control", "bar"), [("ahead", 1.05), ("interval", 1.2)])
def test_devices_that_cannot_be_woken_do_nearly_as_well(now, control, bar):
    controller = Controller(MODEL, Policy(M, control=control))
    controller.set_availability(np.arange(N), False)  # last wills, as they fall asleep
    run = play(controller, ROWS, Sleepers())
    assert run.read[10:].mean() <= 1.02 * M / N
    assert run.read[10:].mean(axis=0).max() <= 0.34
    assert run.rmse() < bar * now.rmse()
    assert controller.online.all()
    assert not controller.silent.any()


@pytest.mark.slow
@pytest.mark.parametrize("control", ["ahead", "interval"])
def test_a_target_is_held_without_waking_anyone(control):
    policy = Policy(target_error=0.3, learn=False, control=control)
    run = play(Controller(MODEL, policy), ROWS[:200], Sleepers())
    assert 0.2 < run.rmse() < 0.315


def test_a_missed_appointment_is_noticed_and_a_late_device_gets_another():
    controller, fleet = Controller(MODEL, Policy(M, control="ahead")), Sleepers(dead=[4])
    run = play(controller, ROWS[:30], fleet)
    assert np.flatnonzero(controller.silent).tolist() == [4]
    assert sum(selection.rested.tolist().count(4) for selection in run.selections) == 1
    assert run.read[10:].sum(axis=1).mean() == pytest.approx(M, abs=0.2)
    selection = controller.open_tick(30)
    assert (selection.next_reports > 30).all()
    controller.report([4], ROWS[30, [4]])
    assert 4 in controller.open_tick(selection.next_reports[4]).nodes
    assert not controller.silent[4]


@pytest.mark.slow
def test_periods_change_only_so_often_a_day():
    storms = np.where(np.arange(len(ROWS)) // 25 % 2, 4, 0.3)[:, None]
    policy = Policy(target_error=0.4, learn=False, control="interval", max_commands=3, tick=600)
    run = play(Controller(MODEL, policy), MODEL.mean + storms * (ROWS - MODEL.mean), Sleepers())
    changes = np.diff([np.zeros(N), *(s.periods for s in run.selections)], axis=0) != 0
    daily = [changes[start : start + 144].sum(axis=0).max() for start in range(150)]
    assert max(daily) == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [MODEL, replace(MODEL, dynamics=None), None], ids=["memory", "no memory", "no model"]
)
def test_readings_that_come_when_they_like_do_no_worse_than_held(model):
    periods = np.arange(N) % 7 + 2
    controller = Controller(model, Policy(control="none", learn=False), ids=MODEL.ids)
    run = play(
        controller, ROWS, lambda tick, _: np.flatnonzero((tick + np.arange(N)) % periods == 0)
    )
    assert run.rmse() <= held_rmse(ROWS, run.read) * (0.8 if model is MODEL else 1.005)
    assert not any(len(selection.nodes) for selection in run.selections)
    assert not controller.silent.any()


def test_silence_means_within_the_threshold():
    controller, last = LiveController(MODEL, Policy(control="none")), np.full(N, np.inf)
    controller.describe(range(N), None, {"": 0.8})

    def on_change(tick, _):
        moved = np.flatnonzero(np.abs(ROWS[tick] - last) > 0.8)
        last[moved] = ROWS[tick, moved]
        return moved

    run = play(controller, ROWS, on_change)
    assert run.rmse() < held_rmse(ROWS, run.read)
    assert np.abs(run.errors).max() < 1.6
    assert np.mean((np.abs(run.errors) < 1.96 * run.stds)[~run.read]) > 0.9
    assert not controller.silent.any()


@pytest.mark.slow
def test_kinds_of_control_mix_within_one_budget(now):
    controller, fleet = LiveController(MODEL, Policy(M), mixed=True), Sleepers(dead=range(0, N, 2))
    controller.describe(range(1, N, 2), "ahead", {})
    run = play(controller, ROWS, lambda t, s: np.union1d(fleet(t, s), s.nodes[s.nodes % 2 == 0]))
    assert run.read[10:].sum(axis=1).max() == M
    assert run.rmse() < 1.05 * now.rmse()


def test_a_device_on_its_own_schedule_is_silent_only_after_a_long_while():
    controller = Controller(MODEL, Policy(control="none", max_sleep=20))
    play(controller, ROWS[:22], lambda tick, _: range(N if tick < 2 else 1))
    assert not controller.silent.any()
    play(controller, ROWS[22:30], lambda *_: [0], first_tick=22)
    assert controller.silent.tolist() == [False] + [True] * (N - 1)


def test_last_wills_mean_nothing_in_shadow_mode_either():
    controller = Controller(MODEL, Policy(M, control="ahead", commands=False))
    controller.set_availability(np.arange(N), False)
    selection = controller.open_tick(0)
    assert (len(selection.nodes), selection.next_reports) == (M, None)


@pytest.mark.slow
@pytest.mark.parametrize("control", ["now", "ahead"])
def test_someone_keeps_watch_through_a_still_night(control):
    hours = np.maximum(np.arange(180) - 110, 0)[:, None]
    rows = 20 + np.arange(N) / 2 + 2 * np.sin(hours / 15) + 0.3 * np.sin(hours / 7 + np.arange(N))
    rows += np.random.default_rng(0).normal(0, 0.01, rows.shape)
    controller = Controller(None, Policy(target_error=0.3, control=control), ids=MODEL.ids)
    run = play(controller, rows, *[Sleepers()] * (control == "ahead"))
    assert run.read[70:].any(axis=1).all()
    assert run.read[70:110].mean() < 0.2
    assert run.rmse(110) < 0.36  # the morning, which it has never seen
    assert run.rmse(140) < 0.315


def test_dead_sensors_save_nothing():
    controller = Controller(MODEL, Policy(M))
    controller.set_availability(np.arange(N // 2), False)
    play(controller, ROWS[:5])
    assert controller.status.saved == pytest.approx(0.5)


@pytest.mark.slow
def test_sparing_flash_changes_a_devices_sleep_seldom_at_little_cost():
    policy = Policy(target_error=0.3, learn=False, control="ahead")
    free, steady = (
        play(Controller(MODEL, replace(policy, spare_flash=spares)), ROWS, Sleepers())
        for spares in (False, True)
    )

    def changed(run):
        sleeps = [np.diff(np.flatnonzero(column)) for column in run.read.T]
        return np.mean(np.concatenate([np.diff(node) != 0 for node in sleeps]))

    assert changed(steady) < 0.25 < changed(free)
    assert steady.rmse() < 1.05 * free.rmse() and steady.read.sum() < 1.15 * free.read.sum()
