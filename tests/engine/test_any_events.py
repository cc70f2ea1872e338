"""No order of events, under any policy, breaks the controller or leaves a device without a time."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gfs_stream import Policy, smooth_model
from gfs_stream.engine.live import LiveController
from gfs_stream.engine.nodes.modes import CONTROLS
from tests.support.models import names, paper_model, sensor_network
from tests.support.moving import moving_model, recording_of

MOVING = moving_model(12, step=60)
ROWS = np.tile(recording_of(MOVING, 25), 2)
MODELS = [
    None,
    MOVING,
    replace(MOVING, dynamics=None),
    smooth_model(sensor_network(12), 4),
    paper_model(12, 3),
]

policies = st.fixed_dictionaries(
    {
        "budget": st.sampled_from([None, 1, 4, 50]),
        "target_error": st.sampled_from([None, 1e-3, 0.4, 1e3]),
        "control": st.sampled_from(CONTROLS),
        "max_duty": st.sampled_from(["auto", 0.1, 1]),
        "max_sleep": st.sampled_from([1, 6]),
        "max_exchanges": st.sampled_from([0, 50]),
        "silent_ticks": st.sampled_from([0, 2]),
        "tick": st.sampled_from([None, 0.01, 1e5]),
        "audit": st.sampled_from([0, 2]),
        **dict.fromkeys(["memory", "commands", "reject_wild", "learn"], st.booleans()),
    }
).filter(
    lambda options: (
        options["target_error"]
        or options["control"] == "none"
        or (options["budget"] and options["control"] != "change")
    )
)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@settings(max_examples=40)
@given(policies, st.sampled_from(range(len(MODELS))), st.integers(0, 10**6))
def test_any_events(options, kind, seed):
    rng, policy, tick = np.random.default_rng(seed), Policy(**options), 0
    controller = LiveController(MODELS[kind], policy, ids=MOVING.ids)
    for row in ROWS:
        if rng.random() < 0.15:
            ids = rng.permutation(names(16))[: rng.choice([0, 1, 2, 10, 16])].tolist()
            controller, earlier = LiveController(MODELS[kind], policy, ids=ids), controller
            controller.take_over(earlier)
        count = len(controller.ids)
        some = np.flatnonzero(rng.random(count) < 0.3)
        if rng.random() < 0.1:
            controller.describe(some, rng.choice(CONTROLS), {"": 0.5} if rng.random() < 0.5 else {})
        controller.set_availability(some, rng.random(len(some)) < 0.6, gone=rng.random() < 0.3)
        controller.set_battery(some, rng.choice([0, 3, 100], len(some)))
        tick += int(rng.choice([1, 1, 1, 1, 1, 0, 3, 10**12, -5]))
        selection = controller.open_tick(tick)
        assert len(set(selection.nodes)) == len(selection.nodes)
        assert np.isfinite(selection.objective)
        if selection.next_reports is not None:
            assert (selection.next_reports > tick).all()
            assert (selection.next_reports <= tick + policy.max_sleep).all()
        if selection.periods is not None:
            assert 0 <= selection.periods.min() <= selection.periods.max() <= policy.max_sleep

        values = np.where(rng.random(count) < 0.05, rng.choice([85, -1e99, np.nan]), row[:count])
        heard = np.union1d(selection.nodes[rng.random(len(selection.nodes)) < 0.8], some)
        controller.report(heard[::2], values[heard[::2]])
        if rng.random() < 0.9 and (field := controller.close_tick()) is not None:
            # With no memory, a reading of a node that the model lacks says nothing of the others.
            assert np.isfinite(field.values).all() or not (field.samples and policy.memory)
            assert not np.isinf(field.values).any()
            assert not np.isinf(field.std).any()
        controller.report(heard[1::2], values[heard[1::2]])
        assert 0 <= (controller.status.saved or 0) <= 1
