"""The one recommendation, on schedules with known figures."""

import shlex
from dataclasses import fields, replace

import pytest

from gfs_sim.backtest.advice import advise
from gfs_sim.backtest.scoring import Score
from gfs_sim.backtest.steering import Schedule, Steering
from gfs_sim.backtest.trial import Backtest, Settings
from gfs_stream import Readings
from gfs_stream.cli.commands.run import run
from tests.support.histories import site

SITE = site(4)


def steering(max_errors=(), **settings):
    times = tuple(f"2026-01-01T00:{minute}0" for minute in range(6))
    backtest = Backtest(Readings(SITE.network.ids, times, SITE.draw(6)), None, Settings(**settings))
    return Steering({"": backtest}, {"": 1.0}, max_errors=dict(max_errors))


def schedule(method, measured, sent, rmse=1.0):
    score = replace(Score(*(0 for _ in fields(Score))), rmse_all=rmse)
    return Schedule(method, None, {"": score}, measured, sent, 1000, (), setting=2.5)


PLAYED = [
    schedule("autopilot", 200, 200),
    schedule("learned", 10, 10),
    schedule("turns-held", 300, 300),
    schedule("send-on-change", 1000, 60),
    schedule("on-change", 1000, 50),
]


@pytest.mark.parametrize(
    ("cost", "method"), [(0, "on-change"), (0.18, "on-change"), (0.19, "autopilot")]
)
def test_dear_measurements_favour_resting(cost, method):
    """200 (1 + r) = 50 + 1000 r at r = 0.1875."""
    assert advise(steering(), PLAYED, cost).schedule.method == method


def test_a_rival_wins_if_the_daemon_missed_the_target():
    advice = advise(steering(), [*PLAYED[:-1], schedule("on-change", 1000, 50, 1.06)], 0.05)
    assert (advice.schedule.method, advice.holds) == ("send-on-change", True)
    assert "more than 2.5" in advice.setup


def test_when_nothing_holds_the_nearest_is_named():
    played = [schedule("autopilot", 900, 900, 1.2), schedule("on-change", 1000, 50, 1.3)]
    advice = advise(steering(), played, 0.05)
    assert (advice.schedule.method, advice.holds) == ("autopilot", False)


def test_a_largest_error_rules_out_resting_and_run_takes_the_command():
    advice = advise(steering({"": 3}, exclude=["n1"]), PLAYED, 100)
    options = "--control change --tick 10m --target-error 1 --max-error 3 --exclude n1"
    assert advice.command == f"gfs-stream run {options}"
    assert run.make_context("run", shlex.split(options)).params["tick"] == 600
