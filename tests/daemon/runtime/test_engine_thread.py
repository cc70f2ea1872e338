"""What the engine's thread makes of a fleet over many ticks."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from structlog.testing import capture_logs

from gfs_stream import fit_model, smooth_model
from gfs_stream.daemon.ingest.batch import Change
from gfs_stream.daemon.packing import pack, unpack
from gfs_stream.daemon.runtime.batteries import BatteryTrends
from tests.support.bench import Bench, setup_of
from tests.support.weather import first, row_of, weather

PLACE, READINGS = weather(16, 260)
STANDING = smooth_model(PLACE.network, 4)


@pytest.fixture(scope="module")
def model():
    return fit_model(first(READINGS, 200))


def warnings_in(lines):
    return [line["event"] for line in lines if line["log_level"] == "warning"]


def on_their_own(tick, period=4):
    return {
        n: x for i, (n, x) in enumerate(row_of(READINGS, tick).items()) if (tick - i) % period == 0
    }


def sleepers(bench, tick, _):
    if tick == 0:
        bench.inbox.change(READINGS.ids, Change.OFFLINE)
    readings = on_their_own(tick)
    bench.inbox.change(readings, Change.ONLINE)
    bench.report(readings)
    bench.inbox.change(readings, Change.OFFLINE)


def gone_to_rest(bench, tick, _):
    if tick % 5 == 0:
        bench.inbox.change(READINGS.ids, Change.OFFLINE)


def deaf(bench, tick, _):
    bench.report(on_their_own(tick, 8))


def slow(bench, tick, asked):
    bench.report({n: x for n, x in on_their_own(tick, 3).items() if n in asked})


def late(bench, tick, asked):
    bench.inbox.add_readings(dict.fromkeys(asked, 20.0), tick - 1)


def chatty(bench, tick, _):
    bench.report(row_of(READINGS, tick))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fleet", "has_memory", "options", "advice"),
    [
        (sleepers, False, {}, "--control ahead"),
        (sleepers, False, {"sleep_disconnects": True}, "--control ahead"),
        (sleepers, True, {}, "--control ahead"),
        (deaf, False, {}, "--control none"),
        (deaf, True, {}, "--control none"),
        (slow, False, {}, "--tick"),
        (late, False, {}, "--tick"),
        (deaf, True, {"control": "ahead"}, "--tick"),
        (chatty, True, {}, "--control ahead"),
        (gone_to_rest, False, {}, "--sleep-disconnects"),
        (chatty, True, {"control": "ahead"}, "--control interval"),
    ],
)
def test_one_line_names_the_option_that_does_not_fit(model, fleet, has_memory, options, advice):
    bench = Bench(setup_of(model if has_memory else STANDING, budget=4, **options))
    with capture_logs() as lines:
        for tick in range(47):
            fleet(bench, tick, bench.open(tick))
    (line,) = [line["event"] for line in lines if line.get("subject") == "fleet"]
    assert advice in line


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"memory": False}, {}, {"control": "ahead"}, {"control": "none"}, {"commands": False}],
)
def test_a_healthy_fleet_logs_no_warning(model, options):
    bench = Bench(setup_of(model, budget=4, **options))
    with capture_logs() as lines:
        for tick in range(200, 247):
            if "commands" in options or options.get("control") == "none":
                (chatty if "commands" in options else deaf)(bench, tick, bench.open(tick))
            else:
                bench.play(tick, row_of(READINGS, tick))
    assert warnings_in(lines) == []
    assert bench.view.saved > 0.6


def test_the_same_messages_give_the_same_fields_at_any_pace(model):
    fields = []
    for is_slow in True, False:
        bench = Bench(setup_of(model, target_error=0.5, learn=False))
        fields.append([])
        for tick in range(200, 212):
            bench.open(tick)
            for name, value in row_of(READINGS, tick).items():
                bench.inbox.add_readings({name: value}, tick)
                if is_slow or name == READINGS.ids[-1]:
                    bench.engine.take(bench.inbox.take(0))
            fields[-1].append(bench.json("field"))
    assert fields[0] == fields[1]
    assert min(field["samples"] for field in fields[0]) < len(READINGS.ids)


def test_a_reload_with_no_turns_keeps_who_is_selected_and_who_is_offline():
    bench = Bench(setup_of(STANDING, budget=4, max_exchanges=0))
    bench.inbox.change(["n0"], Change.OFFLINE)
    before = bench.play(0, row_of(READINGS, 0))
    bench.engine.reloads.append(setup_of(STANDING, budget=6, max_exchanges=0))
    after = bench.play(1, row_of(READINGS, 1))
    assert len(after) == 6 and set(before) < set(after) and not bench.view.online[0]
    assert (bench.json("state")["version"], bench.json("state")["budget"]) == (1, 6)


def test_a_missed_target_is_told_once(model):
    bench = Bench(setup_of(model, budget=1, target_error=0.05, learn=False))
    with capture_logs() as lines:
        for tick in range(200, 230):
            bench.play(tick, row_of(READINGS, tick))
    assert len([event for event in warnings_in(lines) if "not being held" in event]) == 1


@pytest.mark.parametrize("control", ["now", "ahead", "interval"])
def test_the_retained_state_keeps_the_turns(model, control):
    setup = setup_of(model, budget=4, control=control)
    bench = Bench(setup)
    for tick in range(200, 215):
        bench.play(tick, row_of(READINGS, tick))
    assert bench.json("state")["version"] == 2
    resumed = Bench(setup, bench.sent["state"])
    bench.runtime.snapshot()  # which ends the tick
    ours, theirs = (one.runtime.controller.turns() for one in (resumed, bench))
    assert theirs["duty"]["debts"].any()
    for part, name in ("duty", "debts"), ("appointments", "waits"), ("periods", "periods"):
        assert ours[part][name].tolist() == theirs[part][name].tolist()
    assert len(resumed.open(215)) == len(bench.open(215))


def test_a_one_off_name_and_then_a_dead_node_are_retired_but_not_in_an_outage():
    bench = Bench(setup_of(control="none", learn=False, max_sleep=2, silent_ticks=1))
    left = {}
    for tick in [*range(45), *range(1000, 1002)]:
        bench.open(tick)
        names = {"lives": True, "junk": tick == 3, "dies": tick < 8, "rare": tick % 20 < 5}
        bench.report({name: 20.0 + tick % 3 for name, speaks in names.items() if speaks})
        left |= {name: tick for name in names if name in bench.view.ids}
    assert left == {"lives": 1001, "rare": 1001, "junk": 8, "dies": 38}
    assert len(bench.json("field")["values"]) == len(bench.json("nodes")["nodes"]) == 2


def test_days_left_follow_a_line_through_the_levels():
    trends, rng, nodes = BatteryTrends(4), np.random.default_rng(0), np.arange(3)
    for day in range(40):
        levels = np.array([100 - day / 2, 80 + rng.normal(), 60 - day if day < 38 else 100])
        trends.observe(nodes, levels.round(), 1.7e9 + day * 86400)
    falling, *others = trends.days_left(1.7e9 + 40 * 86400)
    assert falling == pytest.approx(160, rel=0.03)
    assert np.isnan(others).all()  # steady, replaced, and never reported


LEAVES = arrays.arrays(
    st.sampled_from([bool, np.uint8, np.int64, np.float32, float]),
    arrays.array_shapes(min_dims=0, min_side=0, max_side=3),
)
TREES = st.recursive(LEAVES, lambda parts: st.dictionaries(st.text(max_size=3), parts, max_size=3))


@pytest.mark.slow
@settings(max_examples=15)
@given(st.dictionaries(st.text(max_size=3), TREES, max_size=3), st.integers(1, 9))
def test_a_packed_tree_comes_back_whole_or_not_at_all(tree, cut):
    np.testing.assert_equal(unpack(pack(tree), 2**20), tree)
    with pytest.raises(ValueError):
        unpack(pack(tree)[:-cut], 2**20)
