"""What the engine's thread makes of a fleet over many ticks."""

import pytest

from gfs_stream import fit_model, smooth_model
from gfs_stream.daemon.core.batch import Change, Kind
from gfs_stream.engine.live import LiveController
from tests.support.bench import Bench, setup_of
from tests.support.weather import first, row_of, weather

PLACE, READINGS = weather(16, 260)
STANDING = smooth_model(PLACE.network, 4)


@pytest.fixture(scope="module")
def model():
    return fit_model(first(READINGS, 200))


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
                    bench.engine.take(bench.inbox.take())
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


@pytest.mark.parametrize("control", ["now", "ahead", "interval"])
def test_the_retained_state_keeps_the_turns(model, control):
    setup = setup_of(model, budget=4, control=control)
    bench = Bench(setup)
    for tick in range(200, 215):
        bench.play(tick, row_of(READINGS, tick))
    assert bench.json("state")["version"] == 2
    resumed = Bench(setup, bench.sent["state"])
    bench.runtime.controller.end_tick()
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


@pytest.mark.parametrize("step", ["open_tick", "report", "close_tick"])
def test_it_is_unhealthy_only_while_every_tick_fails(monkeypatch, step):
    def fail(*_):
        raise ZeroDivisionError

    bench = Bench(setup_of(STANDING, budget=4))
    bench.play(0, row_of(READINGS, 0))
    for ticks, is_failing in ([1], False), (range(10, 15), True):
        with monkeypatch.context() as patch:
            patch.setattr(bench.runtime.controller, step, fail)
            for tick in ticks:
                bench.play(tick, row_of(READINGS, tick))
        assert ("ZeroDivisionError" in str(bench.engine.failure)) == is_failing
        for later in 1, 2, 3:
            bench.play(tick + later, row_of(READINGS, tick))
        assert bench.engine.failure is None and bench.json("field")["tick"] == tick + 3


def test_a_heartbeat_reaches_the_engine_in_ticks_once_their_length_is_known(monkeypatch):
    told = []
    monkeypatch.setattr(LiveController, "describe", lambda _, *about: told.append(about))
    bench = Bench(setup_of(control="none", learn=False))
    bench.play(0, {"a": 1.0, "b": 2.0})
    for tick, seconds in (1, None), (2, None), (3, 300.0):
        bench.inbox.set_kind("b", Kind("none", {"": 0.5}, 1000.0))
        bench.open(tick, seconds)
    assert told == [([1], "none", {"": 0.5}, None, 0), ([1], "none", {"": 0.5}, 4, 0)]
