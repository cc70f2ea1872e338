"""What the log says of a fleet over many ticks."""

import pytest
from structlog.testing import capture_logs

from gfs_stream import fit_model, smooth_model
from gfs_stream.daemon.core.batch import Change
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


def test_a_missed_target_is_told_once(model):
    bench = Bench(setup_of(model, budget=1, target_error=0.05, learn=False))
    with capture_logs() as lines:
        for tick in range(200, 230):
            bench.play(tick, row_of(READINGS, tick))
    assert len([event for event in warnings_in(lines) if "not being held" in event]) == 1
