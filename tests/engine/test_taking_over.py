"""A controller that takes over, or is restored, goes on exactly as the old one would have."""

import numpy as np
import pytest

from gfs_stream import Policy, smooth_model
from gfs_stream.engine.live import LiveController
from gfs_stream.engine.nodes.states import Cause
from tests.support.models import sensor_network
from tests.support.moving import moving_model, recording_of
from tests.support.piloting import fly

N = 12
MOVING = moving_model(N)
GRAPH = smooth_model(sensor_network(N), 4)
ROWS = recording_of(MOVING, 45)
RUNS = {
    "graph with a target": (GRAPH, Policy(target_error=1.0, learn=False)),
    "graph with a target, learning": (GRAPH, Policy(target_error=1.0)),
    "graph with turns": (GRAPH, Policy(5, max_duty=0.6)),
    "no model": (None, Policy(4, alarm_below=20.0)),
    "audit": (MOVING, Policy(4, audit=2)),
    "ahead": (MOVING, Policy(4, control="ahead", max_sleep=6)),
    "interval": (MOVING, Policy(4, control="interval", max_sleep=6)),
    "change": (MOVING, Policy(control="change", target_error=0.2, max_error=0.5, max_sleep=9)),
    "shadow": (MOVING, Policy(target_error=0.4, commands=False)),
    "watching": (None, Policy(control="none")),
}


def played(model, policy, changes_hands):
    """What each tick gives. One node has a control of its own, and goes for good."""

    def new_controller():
        return LiveController(model, policy, ids=(model or MOVING).ids, mixed=True)

    def describe(controller):
        controller.describe([3], "interval", {})
        controller.describe([4], None, {"": 0.5}, 8)

    rng = np.random.default_rng(0)
    controller = new_controller()
    describe(controller)
    for tick, row in enumerate(ROWS):
        if tick == 10:
            controller.set_availability([3], False, gone=True)
        controller.set_availability([5], rng.random() < 0.7)
        controller.break_chain(np.flatnonzero(rng.random(N) < 0.05), Cause.BROKER)
        if changes_hands and tick % 4 == 3:
            earlier = controller
            controller = new_controller()
            controller.take_over(earlier)
            describe(controller)
        selection = controller.open_tick(tick)
        nodes = np.union1d(selection.nodes, np.flatnonzero(rng.random(N) < 0.3))
        nodes = np.setdiff1d(nodes, [3, 6] if tick >= 10 else [])
        controller.report(nodes, np.where((nodes == 7) & (tick > 20), -127, row[nodes]))
        field = controller.close_tick()
        yield {
            "nodes": np.sort(selection.nodes),
            "audit": selection.audit,
            "next reports": selection.next_reports,
            "periods": selection.periods,
            "online": controller.online,
            "values": field and field.values,
            "std": field and field.std,
            "conditions": np.array(controller.conditions[""]),
            "saved": controller.status.saved,
            "saved on change": controller.status.saved_on_change,
        }


@pytest.mark.parametrize("run", RUNS)
def test_nothing_is_lost(run):
    both = zip(played(*RUNS[run], False), played(*RUNS[run], True), strict=True)
    for tick, (kept, taken_over) in enumerate(both):
        for name, value in kept.items():
            expected = value if value is None else pytest.approx(value, abs=1e-6, nan_ok=True)
            assert taken_over[name] == expected, f"{name} in tick {tick}"
        assert kept["online"][3] == (tick < 10)


@pytest.mark.parametrize("control", ["change", "interval"])
def test_a_lower_target_reaches_the_devices_in_the_next_tick(control):
    loose, tight = (
        LiveController(MOVING, Policy(control=control, target_error=target, learn=False))
        for target in (0.6, 0.1)
    )
    fly(loose, recording_of(MOVING, 60))
    before = loose.open_tick(60)
    tight.take_over(loose)
    after = tight.open_tick(61)
    if control == "change":
        assert after.thresholds[""] < before.thresholds[""] / 4
    else:
        assert after.periods.mean() < 1.5 < before.periods.mean() / 2
