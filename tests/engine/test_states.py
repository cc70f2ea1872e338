"""No node is sure and wrong: each way in which a chain of evidence breaks shows in its state."""

import numpy as np
import pytest

from gfs_stream import Controller, Policy, smooth_model
from gfs_stream.engine.live import LiveController
from gfs_stream.engine.nodes.states import TRANSITIONS, Cause, Event, State
from tests.engine.test_on_change import MODEL, Devices, changing, held_on_change, step
from tests.support.models import sensor_network
from tests.support.moving import recording_of
from tests.support.piloting import ids_of, moving

N = 6
ROW = MODEL.mean
SWING = 5 * np.sin(np.arange(400) / 12)[:, None]


def condition(field, node):
    return field.states[node], Cause(field.conditions.causes[node])


def heard(controller, tick, nodes, row):
    controller.open_tick(tick)
    controller.report(nodes, np.asarray(row)[nodes])
    return controller.close_tick()


def quiet_fleet(**options):
    controller = changing(max_error=0.5, **options)
    heard(controller, 0, range(N), ROW)
    assert set(heard(controller, 1, [], ROW).states) == {"quiet"}
    return controller


@pytest.mark.parametrize("state", [State.UNSURE, State.MISSING, State.FAILING])
def test_time_alone_ends_no_doubt(state):
    assert not TRANSITIONS[state].keys() & {Event.IDLE, Event.SILENT}


BREAKS = {
    Cause.BROKER: lambda c: c.break_chain([2], Cause.BROKER),
    Cause.UNUSED: lambda c: c.report([2], [np.nan]),
    Cause.OFFLINE: lambda c: [c.set_availability([2], online) for online in (False, True)],
    Cause.GATEWAY: lambda c: [c.cut_off(np.arange(N) == node) for node in (2, -1)],
}


@pytest.mark.parametrize("cause", BREAKS, ids=lambda cause: cause.label)
def test_only_a_believed_report_mends_a_chain(cause):
    controller = quiet_fleet()
    BREAKS[cause](controller)
    for tick in range(2, 9):
        field = heard(controller, tick, [], ROW)
        assert condition(field, 2) == ("unsure", cause)
        assert (field.conditions.ages[2], field.conditions.unread[2]) == (tick - 2, tick)
        assert np.isnan(field.bounds[0]).tolist() == [node == 2 for node in range(N)]
    assert field.std[2] > 0.5 / np.sqrt(3)
    assert heard(controller, 9, [2], ROW).states[2] == "measured"
    assert condition(heard(controller, 10, [], ROW), 2) == ("quiet", Cause.NONE)


def test_a_heartbeat_that_was_not_used_is_waited_for_once_more():
    controller = quiet_fleet(max_sleep=10)
    states = []
    for tick in range(2, 26):
        if tick == 10:
            controller.break_chain([0], Cause.UNUSED)
        states.append(heard(controller, tick, [], ROW).states[:2] == "missing")
    assert (2 + np.argmax(states, axis=0)).tolist() == [21, 12]


def test_a_break_counts_only_if_it_follows_the_report():
    controller = quiet_fleet()
    controller.open_tick(2)
    controller.report([0], ROW[0])
    controller.break_chain([0, 1], Cause.REBOOT)
    controller.report([1], ROW[1])
    assert controller.close_tick().states[:2].tolist() == ["measured"] * 2
    assert heard(controller, 3, [], ROW).states[:2].tolist() == ["unsure", "quiet"]


def test_skipped_ticks_break_all_chains_but_those_that_are_kept_and_miss_no_target():
    controller = quiet_fleet(target_error=0.3)
    controller.keep_chain([0])
    assert heard(controller, 40, [], ROW).states.tolist() == ["quiet"] + ["unsure"] * 5
    assert controller.status.quantities[""].holds_target is None
    # Their heartbeats may have fallen in the gap, so nobody is missed before the next one.
    for tick in range(41, 89):
        assert "missing" not in heard(controller, tick, [0], ROW).states
    heard(controller, 89, range(N), ROW)
    assert controller.status.quantities[""].holds_target


def test_a_short_outage_does_not_leave_the_target_missed():
    table = moving(N, 260)
    policy = Policy(target_error=0.3, learn=False)
    controller = Controller(None, policy, ids=ids_of(table))
    missed = 0
    for tick in [*range(150), *range(160, 260)]:
        nodes = controller.open_tick(tick).nodes
        controller.report(nodes, table[tick, nodes])
        controller.close_tick()
        missed += tick > 150 and controller.status.quantities[""].holds_target is False
    assert missed < 5


def test_a_silence_of_the_whole_fleet_does_not_leave_the_target_missed():
    controller = Controller(None, Policy(control="none", target_error=0.3), ids=MODEL.ids)
    verdicts = []
    for tick, row in enumerate(ROW + 0.1 * np.arange(100)[:, None]):
        heard(controller, tick, range(0 if 20 <= tick < 70 else N), row)
        verdicts.append(controller.status.quantities[""].holds_target)
    assert set(verdicts[25:70]) == {None} and set(verdicts[70:]) == {True}


def test_a_device_that_says_offline_is_missing_and_loses_the_clamp():
    controller = quiet_fleet(learn=False)
    controller.set_availability([2], False)
    for tick in range(2, 30):
        field = heard(controller, tick, [0, 1, 3, 4, 5], ROW - 0.2 * tick)
    assert condition(field, 2) == ("missing", Cause.OFFLINE)
    assert field.values[2] < ROW[2] - 1
    assert not controller.online[2]


@pytest.mark.slow
def test_a_dead_sensor_is_doubted_once_its_peers_have_moved_and_then_stood_in_for():
    table = moving(N, 260, liveliness=0.2) + SWING[:260]
    controller, devices = changing(None, max_error=0.5), Devices(N)
    fields = [step(controller, devices, t, row, [2] * (t > 150)) for t, row in enumerate(table)]
    assert not any(field.conditions.doubted.any() for field in fields[:151])
    doubted = [field for field in fields if condition(field, 2) == ("unsure", Cause.IMPROBABLE)]
    assert doubted[0].tick < 165
    assert np.ptp([field.values[2] for field in doubted]) <= 1  # the sensor may be right
    assert {field.states[2] for field in fields[205:]} == {"missing"}
    later = fields[doubted[0].tick :]
    assert np.mean([abs(f.values[2] - table[f.tick, 2]) < 2 * f.std[2] for f in later]) > 0.85
    assert np.abs([f.values[2] - table[f.tick, 2] for f in fields[215:]]).mean() < 1


def test_a_device_that_keeps_a_wider_threshold_is_found_out_and_then_cleared():
    table = ROW + SWING[:200] / 3
    controller, devices = changing(max_error=0.2, learn=False), Devices(N)
    notices = []
    for tick, row in enumerate(table):
        devices.thresholds[2] = 0.9 if tick < 150 else 0.2
        selection = controller.open_tick(tick)
        notices += selection.notices
        nodes = devices.sending(selection, row)
        controller.report(nodes, row[nodes])
        field = controller.close_tick()
        if 100 < tick < 150:
            assert field.states[2] == "measured" or condition(field, 2)[1] == Cause.THRESHOLD
            real = controller.status.quantities[""].real_thresholds
            assert real == {2: pytest.approx(0.95, abs=0.06)}
    assert not field.conditions.doubted.any()
    assert len(notices) == 1 and "'2' does not follow its threshold, 0.2" in notices[0]


def test_a_coarse_sensor_is_not_taken_to_disobey():
    controller, devices = changing(max_error=0.2, learn=False), Devices(N)
    for tick, row in enumerate(np.round(ROW + SWING[:150] / 3)):
        step(controller, devices, tick, row)
        assert not controller.status.quantities[""].real_thresholds


def test_a_device_that_delays_its_reports_promises_nothing_meanwhile():
    controller = changing(max_error=0.5)
    controller.describe([0], "change", {"": 0.5}, delay=3)
    states = [heard(controller, t, range(N * (t == 0)), ROW).states[0] for t in range(4)]
    assert states == ["measured", "resting", "resting", "quiet"]


@pytest.mark.parametrize(
    ("name", "usual", "code", "may_be_true"),
    [("pm25", 20, 999.9, True), ("", 45, 85, True), ("temp", 20, 85, False), ("", 20, -127, False)],
)
def test_a_code_is_doubted_and_covered_if_it_may_be_true(name, usual, code, may_be_true):
    controller = Controller({name: None}, Policy(control="change", max_error=1), ids=MODEL.ids)
    for tick in range(24):
        row = usual + np.arange(N) / 7 + tick % 2
        row[2] = code if tick >= 20 else row[2]
        field = heard(controller, tick, range(N), row)
        if tick >= 20:
            assert condition(field, 2) == ("unsure" if tick == 20 else "failing", Cause.CODE)
            assert (abs(field.values[2] - code) < 2 * field.std[2]) == may_be_true


def test_a_sensor_that_often_glitches_is_not_believed_for_glitching_twice():
    controller = Controller(None, Policy(control="none"), ids=MODEL.ids)
    for tick, row in enumerate(recording_of(MODEL, 40)):
        row[2] = 579.27 if tick in (10, 12, 14, 30, 31, 32) else row[2]
        field = heard(controller, tick, range(N), row)
        assert field.values[2] < 40
        if tick in (30, 31, 32):
            assert field.states[2] == "failing" and field.std[2] > 0


def test_a_shadow_run_publishes_every_reading_and_plays_its_turns_aside():
    table = moving(N, 220)
    table[120:, 1] = -127
    controller = Controller(None, Policy(target_error=0.5, commands=False), ids=ids_of(table))
    for tick, row in enumerate(table):
        nodes = np.arange(int(tick > 100), N)
        field = heard(controller, tick, nodes, row)
        assert (field.values[2:] == row[2:]).all()
        assert tick < 112 or field.states[0] == "missing"
        assert tick < 121 or field.states[1] == "failing"
    assert controller.status.saved > 0.4
    assert 0.1 < controller.status.quantities[""].error < 0.6


def test_a_gateway_that_follows_a_shadow_selection_misses_only_who_does_not_answer():
    table = moving(N, 200)
    controller = Controller(None, Policy(target_error=0.5, commands=False), ids=ids_of(table))
    for tick, row in enumerate(table):
        nodes = np.setdiff1d(controller.open_tick(tick).nodes, [0] * (tick > 100))
        controller.report(nodes, row[nodes])
        states = controller.close_tick().states
        assert "missing" not in states[1:]
    assert states[0] == "missing"


def test_ids_that_are_heard_once_do_not_hide_the_verdict():
    table = moving(N + 20, 120)
    policy = Policy(target_error=0.5, discover=True, learn=False)
    controller = Controller(None, policy, ids=ids_of(table))
    for tick, row in enumerate(table):
        nodes = controller.open_tick(tick).nodes
        nodes = nodes[nodes < N] if tick else nodes
        controller.report(nodes, row[nodes])
        controller.close_tick()
        assert tick < 20 or controller.status.quantities[""].holds_target


@pytest.mark.slow
@pytest.mark.parametrize("control", ["now", "change"])
def test_an_excluded_node_keeps_its_level_through_refits_and_is_never_missed(control):
    network = sensor_network(30)
    levels = 40 * network.positions.coordinates[:, 0]
    node = int(levels.argmin())
    policy = Policy(target_error=0.3, control=control, exclude=[network.ids[node]])
    controller = Controller(smooth_model(network, 8), policy, network=network)
    for tick, row in enumerate(levels + moving(30, 90, liveliness=0.3) / 10 + SWING[:90]):
        field = heard(controller, tick, np.delete(np.arange(30), node), row)
        assert field.states[node] == "resting"
    assert controller.status.quantities[""].adopted
    assert abs(field.values[node] - row[node]) < 0.5 * abs(row.mean() - row[node])


def test_watching_learns_each_habit_and_spares_a_calm_night():
    """Ticks are minutes. Node 0 reports every 10 and dies, and node 1 only on change."""
    controller = LiveController(None, Policy(control="none", tick=60, learn=False), ids=["a", "b"])
    last = np.inf
    missed = []
    for tick in range(1100):
        row = 20 + np.sin([tick / 60, min(tick, 300) / 60])
        sends = [tick % 10 == 0 and tick <= 200, abs(row[1] - last) > 0.2]
        last = row[1] if sends[1] else last
        missed.append(heard(controller, tick, np.flatnonzero(sends), row).states == "missing")
    assert np.flatnonzero(np.array(missed)[:, 0]).tolist() == list(range(236, 1100))
    assert not np.array(missed)[:, 1].any()


def test_watching_says_what_change_would_save_and_at_which_threshold():
    table = moving(N, 300)
    controller = Controller(None, Policy(control="none", learn=False), ids=ids_of(table))
    for tick, row in enumerate(table):
        heard(controller, tick, range(N), row)
    threshold = controller.status.assumed_thresholds[""]
    assert 0.03 < threshold / np.median(np.ptp(table, axis=0)) < 0.12
    sent = held_on_change(table, threshold)[1]
    # The threshold was narrower at first, while little of the range had been seen.
    assert 0.8 * (1 - sent) < controller.status.saved_on_change < 1 - sent


def test_a_sensor_that_dies_in_a_device_that_answers_is_missing():
    policy = Policy(N, learn=False)
    controller = Controller({"heat": MODEL, "damp": MODEL}, policy)
    for tick, row in enumerate(recording_of(MODEL, 20)):
        controller.open_tick(tick)
        controller.report(range(N), row, "heat")
        controller.report(range(tick > 5, N), row[tick > 5 :], "damp")
        assert set(controller.close_tick().states) == {"measured"}
    assert controller.fields["damp"].states.tolist() == ["missing"] + ["measured"] * 5


def test_a_device_whose_threshold_is_over_the_largest_error_is_never_quiet():
    controller = changing(max_error=0.3)
    controller.describe([0], "change", {"": 0.5})
    field = [heard(controller, t, range(N * (t == 0)), ROW) for t in range(2)][-1]
    assert field.states.tolist() == ["resting"] + ["quiet"] * 5
    assert field.bounds[:, 0] == pytest.approx(ROW[0] + np.array([-0.5, 0.5]))


def test_a_run_without_memory_has_states_too():
    model = smooth_model(sensor_network(12), 4)
    controller = Controller(model, Policy(5, silent_ticks=2))
    dead = controller.open_tick(0).nodes[0]
    for tick in range(1, 40):
        nodes = np.setdiff1d(controller.open_tick(tick).nodes, dead)
        controller.report(nodes, np.ones(len(nodes)))
        states = controller.close_tick().states
        assert set(states[nodes]) == {"measured"}
        assert tick < 4 or np.flatnonzero(states == "missing").tolist() == [dead]


def test_a_live_controller_never_changes_a_selection():
    controller = LiveController(MODEL, Policy(2, control="ahead"))
    for tick in range(10):
        heard(controller, tick, range(N), ROW)
    selection = controller.open_tick(10)
    planned = selection.next_reports.copy()
    node = planned.argmax()
    controller.report([node], [ROW[node] + 20])
    assert (selection.next_reports == planned).all()
    assert selection.next_report(node, ROW[node]) == planned[node] > 11
    assert selection.next_report(node, {"": ROW[node] + 20}) == 11
    assert node in controller.open_tick(11).nodes
