"""A node is read before it can cross a limit unseen."""

import numpy as np
import pytest

from gfs_stream import Controller, Policy
from tests.engine.test_on_change import changing
from tests.support.moving import moving_model, recording_of
from tests.support.piloting import fly

MOVING = moving_model(12, step=3600)
ROWS = recording_of(MOVING, 250)
LEVEL = float(np.quantile(ROWS, 0.05))


def on_time(flight):
    """Of the falls below the level at nodes whose last reading was above it."""
    last, read = ROWS[0], []
    for before, row, was_read in zip(ROWS, ROWS[1:], flight.read[1:], strict=False):
        read += was_read[(row < LEVEL) & (np.minimum(before, last) >= LEVEL)].tolist()
        last = np.where(was_read, row, last)
    assert len(read) > 10
    return np.mean(read)


@pytest.mark.slow
@pytest.mark.parametrize(("control", "least"), [("now", 0.9), ("ahead", 0.9), ("interval", 0.8)])
def test_crossings_are_read_in_their_own_tick(control, least):
    options = {"target_error": 0.6, "control": control, "learn": False}
    plain, steered = (
        fly(Controller(MOVING, Policy(alarm_below=level, **options)), ROWS)
        for level in (None, LEVEL)
    )
    assert on_time(plain) < 0.5 and on_time(steered) > least
    assert steered.share() < 0.7


def test_a_node_that_is_known_to_be_beyond_a_limit_rests():
    def share(**limit):
        policy = Policy(target_error=0.6, learn=False, **limit)
        return fly(Controller(MOVING, policy), ROWS[:60]).share(10)

    assert share(alarm_above=-100.0) == pytest.approx(share(), abs=0.03)


def test_a_limit_narrows_the_bounds_only_of_a_device_that_has_shown_that_it_reports_crossings():
    controller = changing(max_error=1.0, alarm_below=20.0, learn=False)
    for tick, (nodes, value) in enumerate([(range(6), 19.9), ([0], 20.2), ([], 0)]):
        controller.open_tick(tick)
        controller.report(nodes, np.full(len(nodes), value))
        field = controller.close_tick()
    assert field.bounds[:, 0].tolist() == [20, 21]  # the alarm ends at 21
    assert field.bounds[:, 1] == pytest.approx([18.9, 20.9])
