"""Several quantities, unasked readings, and carrying on through restarts and changes."""

import pickle

import numpy as np
import pytest

from gfs_stream import Controller, InputError, Policy
from gfs_stream.engine.live import LiveController
from tests.support.moving import moving_model, play, recording_of

N = 24
MODEL = moving_model(N)
ROWS = recording_of(MODEL, 160)


@pytest.mark.slow
@pytest.mark.parametrize(
    "policy",
    [Policy(6), Policy(6, control="ahead"), Policy(target_error=0.4, learn=False)],
    ids=["budget", "ahead", "target"],
)
def test_a_restored_controller_goes_on_as_if_nothing_had_happened(policy):
    first, second = LiveController(MODEL, policy), LiveController(MODEL, policy)
    play(first, ROWS[:40])
    second.restore(pickle.loads(pickle.dumps(first.snapshot())))
    kept, restored = (play(one, ROWS[40:70], first_tick=40) for one in (first, second))
    assert (kept.read == restored.read).all()
    assert restored.errors == pytest.approx(kept.errors, abs=1e-9)
    assert restored.stds == pytest.approx(kept.stds, abs=1e-9)


def test_without_the_filter_a_restart_keeps_the_debts_and_admits_its_doubt():
    first, second = LiveController(MODEL, Policy(6)), LiveController(MODEL, Policy(6))
    before = play(first, ROWS[:40])
    second.resume(before.selections[-1].nodes)
    second.resume_turns(first.turns(), 39)
    assert second.turns()["duty"]["debts"] == pytest.approx(
        first.snapshot()["schedule"]["duty"]["debts"]
    )
    after = play(second, ROWS[40:45], first_tick=40)
    assert after.fields[0].estimated_mse > 1.2 * before.fields[-1].estimated_mse
    assert (after.read.sum(axis=1) == 6).all()


def test_nodes_join_and_leave_and_the_rest_keep_their_past():
    first = LiveController(MODEL, Policy(6))
    before = play(first, ROWS[:40]).fields[-1]
    order = [*range(N - 1, 0, -1), 0]
    second = LiveController(MODEL, Policy(6), ids=[*(MODEL.ids[i] for i in order[:-1]), "new"])
    second.take_over(first)
    after = play(second, ROWS[40:, order] + 5 * (np.arange(N) == N - 1), first_tick=40)
    assert after.fields[0].std[:-1].max() < 1.5 * before.std.max()
    assert np.abs(after.errors[0, :-1]).max() < 1.5
    assert after.read[:4, -1].any()
    assert np.sqrt(np.mean(after.errors[10:, -1] ** 2)) < 0.8


def test_a_network_may_start_with_no_nodes():
    policy = Policy(target_error=0.3, discover=True, include=["not here yet"])
    empty = LiveController(None, policy, ids=[])
    assert not len(empty.open_tick(0).nodes)
    assert empty.close_tick().values.tolist() == []
    assert empty.status.saved is None
    grown = LiveController(None, policy, ids=["a", "b"])
    grown.take_over(empty)
    assert sorted(grown.open_tick(1).nodes) == [0, 1]
    grown.report([0], [20.0])
    assert grown.close_tick().values.tolist() == [20, 20]


@pytest.mark.parametrize(
    ("options", "is_used"),
    [
        ({"budget": 2}, False),
        ({"target_error": 1.0, "commands": False}, True),
        ({"target_error": 1.0}, True),
        ({"control": "none"}, True),
    ],
)
@pytest.mark.parametrize("is_late", [False, True])
def test_an_unasked_reading_is_scored_and_maybe_used(options, is_used, is_late):
    controller = Controller(MODEL, Policy(learn=False, **options))
    play(controller, ROWS[:10], lambda _, selection: np.arange(N))
    asked = controller.open_tick(10).nodes
    other = np.setdiff1d(np.arange(N), asked)
    controller.report(asked, ROWS[10, asked])
    if is_late:
        controller.close_tick()
    controller.report(other, ROWS[10, other])
    if not is_late:
        assert controller.close_tick().samples == (N if is_used else len(asked))
    assert 0.001 < controller.audit_mse < 4
    controller.open_tick(11)
    assert (controller.close_tick().estimated_mse < 0.17) == is_used


@pytest.mark.slow
def test_several_quantities_share_their_wakes():
    other = moving_model(N - 4, seed=1)
    models, targets = {"heat": MODEL, "damp": other}, {"heat": 0.35, "damp": 0.3}
    rows = {
        "heat": ROWS,
        "damp": np.pad(recording_of(other, 160, 1), ((0, 0), (0, 4)), constant_values=np.nan),
    }
    controller = Controller(models, Policy(target_error=targets, learn=False))
    wakes, errors = 0, {name: [] for name in models}
    for tick in range(160):
        nodes = controller.open_tick(tick).nodes
        wakes += len(nodes)
        for name in models:
            controller.report(nodes, rows[name][tick, nodes], name)
        assert controller.complete
        controller.close_tick()
        for name, field in controller.fields.items():
            errors[name].append(field.values - rows[name][tick])
    assert np.isnan(controller.fields["damp"].values).tolist() == [False] * 20 + [True] * 4

    union = np.zeros(ROWS.shape, bool)
    for name, model in models.items():
        assert np.sqrt(np.nanmean(np.square(errors[name]))) < 1.05 * targets[name]
        alone = Controller(model, Policy(target_error=targets[name], learn=False))
        union[:, : len(model.ids)] |= play(alone, rows[name][:, : len(model.ids)]).read
    assert wakes < 0.8 * union.sum()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give a budget"),
        ({"budget": 3, "max_duty": 0}, "max_duty"),
        ({"budget": 3, "control": "later"}, "control must be"),
        ({"target_error": float("nan")}, "target_error must be"),
        ({"target_error": {"wind": 1.0}}, "'wind', which is not a quantity"),
    ],
)
def test_a_bad_policy_is_named(options, message):
    with pytest.raises(InputError, match=message):
        Controller(MODEL, Policy(**options))


def test_a_node_that_no_quantity_knows_is_asked_at_once():
    controller = Controller({"a": MODEL, "b": MODEL}, Policy(5), ids=[*MODEL.ids, "new"])
    assert N in controller.open_tick(0).nodes


def test_a_snapshot_changes_nothing_and_keeps_who_was_given_up_on():
    policy = Policy(6, silent_ticks=1)
    first, second = LiveController(MODEL, policy), LiveController(MODEL, policy)
    asked = first.open_tick(0).nodes
    first.report(asked[1:], ROWS[0, asked[1:]])
    second.restore(first.snapshot())
    assert first.is_open and first.awaited == 1
    assert first.open_tick(1).rested.tolist() == second.open_tick(1).rested.tolist() == [asked[0]]


def test_a_snapshot_that_lacks_a_key_is_refused():
    first = LiveController(MODEL, Policy(6))
    play(first, ROWS[:3])
    stored = first.snapshot()
    del stored["quantities"][""]["estimator"]["hold"]["ages"]
    with pytest.raises(KeyError, match="ages"):
        LiveController(MODEL, Policy(6)).restore(stored)


def test_ticks_with_no_readings_earn_no_longer_sleep():
    controller = LiveController(None, Policy(target_error=50, control="ahead"), ids=MODEL.ids)
    play(controller, np.tile(ROWS[0], (200, 1)), lambda *_: [])
    run = play(controller, ROWS[:52], lambda *_: range(N), first_tick=200)
    assert max((s.next_reports - s.tick).max() for s in run.selections) == 6


def test_a_device_with_a_threshold_and_no_control_is_left_alone():
    controller = LiveController(MODEL, Policy(N), mixed=True)
    controller.describe([3], None, {"": 0.5})
    assert sorted(controller.open_tick(0).nodes) == [node for node in range(N) if node != 3]
