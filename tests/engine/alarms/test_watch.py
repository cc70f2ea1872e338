import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gfs_stream import Alarm, InputError, Policy
from gfs_stream.engine.alarms.limits import device_limits
from gfs_stream.engine.alarms.watch import Watch
from gfs_stream.engine.nodes.states import State

NODE = np.array([0])


def watch_of(ids=("a",), **alarm):
    return Watch(Alarm(**alarm).limits(0.5), ids)


def follow(watch, value, state=State.MEASURED, std=0.0, now=0.0):
    crossings = watch.follow(np.array([value]), np.array([std]), np.array([state], np.int8), now)
    return [(each.active, each.value, each.measured) for each in crossings]


def plain_alarm(values, level, hysteresis, delay):
    """Whether an alarm for low values is on after each reading, one a second."""
    is_on, run = False, 0
    for value in values:
        run = run + 1 if value < level else 0
        is_on = value < level + hysteresis if is_on else run > delay
        yield is_on


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.lists(st.integers(-4, 4), max_size=30), st.integers(0, 2), st.integers(0, 3))
def test_readings_raise_and_end_alarms_as_a_plain_loop_does(values, hysteresis, delay):
    low = watch_of(below=0, hysteresis=hysteresis, delay=delay)
    high = watch_of(above=1, hysteresis=hysteresis, delay=delay)  # the mirror, as 1 is above 1
    for watch, sign in (low, 1), (high, -1):
        was_on = False
        for now, is_on in enumerate(plain_alarm(values, 0, hysteresis, delay)):
            told = follow(watch, sign * values[now], now=now)
            assert told == ([] if is_on == was_on else [(is_on, sign * values[now], True)])
            was_on = is_on


def test_a_delay_runs_out_while_the_sensor_is_quiet():
    watch = watch_of(below=0, delay=600)
    assert follow(watch, -0.1) == []
    assert follow(watch, 0.1, State.QUIET, 0.2, now=300) == []
    assert follow(watch, 0.1, State.QUIET, 0.2, now=600) == [(True, -0.1, True)]


@pytest.mark.parametrize("state", [State.MISSING, State.FAILING, State.PLACE])
def test_a_stand_in_raises_and_ends_an_alarm(state):
    watch = watch_of(below=0)
    told = [follow(watch, value, state, 3.0) for value in (-0.1, 0.4, 0.5)]
    assert told == [[(True, -0.1, False)], [], [(False, 0.5, False)]]


@pytest.mark.parametrize("state", [State.QUIET, State.RESTING, State.UNSURE])
def test_another_estimate_must_be_clearly_past_the_limit_and_yields_to_a_reading(state):
    watch = watch_of(below=0)
    assert follow(watch, -0.5, state, 0.3) == []
    assert follow(watch, -0.7, state, 0.3) == [(True, -0.7, False)]
    assert follow(watch, 0.1) == [(False, 0.1, True)]


def test_only_a_sure_stand_in_ends_an_alarm_that_a_reading_raised():
    watch = watch_of(above=8)
    follow(watch, 15)
    assert follow(watch, 4, State.RESTING, 0.1) == follow(watch, 4, State.MISSING, 2) == []
    assert follow(watch, 4, State.MISSING, 1) == [(False, 4, False)]


def test_a_held_back_reading_counts_once_the_next_confirms_it_and_a_code_never():
    watch = watch_of(above=8)

    def hear(value, held_back):
        masks = np.array([False]), np.array([held_back])
        return [each.value for each in watch.hear(NODE, np.array([value]), *masks, 0)]

    assert hear(40, True) == hear(999, False) == hear(999, False) == hear(41, True) == []
    assert hear(42, True) == [42]


def test_without_a_target_the_hysteresis_is_a_share_of_the_usual_range():
    watch = Watch(Policy(control="none", alarm_below=0).limits_of(""), ["a"])
    watch.usual_range = 10
    assert [len(follow(watch, value)) for value in (-1, 0.4, 0.6)] == [1, 0, 1]


def test_a_successor_keeps_the_alarms_of_the_nodes_and_limits_that_remain():
    earlier = watch_of(("a", "b"), below=0, above=9)
    earlier.read(np.array([0, 1]), np.array([10.0, -1.0]), 0)
    later = watch_of(("c", "b", "a"), below=0, nodes=["a", "b"])
    later.take_over(earlier)
    assert later.raised.tolist() == [[False, True, False]]
    assert later.read(np.array([0, 1]), np.array([-1.0, -2.0]), 0) == []


def test_a_device_is_told_where_its_own_alarms_begin_and_end():
    freezer = Alarm(above=-15, nodes=["freezer"], hysteresis=0.1)
    limits = Policy(target_error=0.5, alarm_below=0, alarms=[freezer]).limits_of("")
    assert device_limits(limits, "hall") == [0, 0.5]
    assert device_limits(limits, "freezer") == [-15.1, -15, 0, 0.5]


@pytest.mark.parametrize(
    ("alarm", "words"),
    [
        ({}, "needs a limit"),
        ({"below": np.nan}, "below must be a number"),
        ({"above": "8"}, "above must be a number"),
        ({"below": 8, "above": 2}, "would never end"),
        ({"below": 0, "hysteresis": -1}, "cannot be negative"),
        ({"below": 0, "nodes": "hall"}, "list of ids"),
    ],
)
def test_a_senseless_alarm_is_refused(alarm, words):
    with pytest.raises(InputError, match=words):
        Alarm(**alarm)
