"""`gfs-sim backtest`, as a user runs it."""

import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import structlog

from gfs_sim.cli import main
from gfs_stream import Readings, fit_model, read_readings, save_model
from gfs_stream.history.writing import write_readings
from tests.support.histories import site, write_site

SITE = site(20)


class Result(NamedTuple):
    code: int
    out: str
    err: str


def slow_field(steps, seed=0):
    values = SITE.draw(steps, seed) - SITE.mean
    for step in range(1, steps):
        values[step] = 0.95 * values[step - 1] + np.sqrt(1 - 0.95**2) * values[step]
    values[np.random.default_rng(seed).random(values.shape) < 0.03] = np.nan
    return SITE.mean + values


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("logging.root.handlers", [])
    readings, _ = write_site(SITE, slow_field(80), tmp_path)
    readings.rename("a$=_$.csv")

    def backtest(arguments, readings="a$=_$.csv"):
        words = f"gfs-sim backtest --readings {readings} {arguments}".split()
        monkeypatch.setattr(sys, "argv", words)
        with pytest.raises(SystemExit) as ended:
            main()
        return Result(ended.value.code, *capsys.readouterr())

    yield backtest
    structlog.reset_defaults()


@pytest.mark.slow
def test_text_json_and_picture_tell_of_every_method(run):
    options = "--graph nodes.csv --target-error 1.2 --budget 2,5 --ticks 20"
    text, figures = run(f"{options} --plot curves.svg"), json.loads(run(f"{options} --json").out)
    lines = [line.split() for line in text.out.splitlines()]
    assert "playing" in text.err
    assert "learned  smooth  bandlimited  random  inverse-distance  turns-held  send-on" in text.out
    assert f"learned           {figures['smallest_budgets']['learned']} (RMSE" in text.out
    assert figures["best"]["method"] == "learned"
    results = [result for result in figures["results"] if result["budget"] == 5]
    for key in "rmse", "rmse_all":
        assert ["5", *(f"{result[key]:#.3g}" for result in results)] in lines
    assert ["5", *(f"{result['busiest']['duty']:.1%}" for result in results)] in lines
    assert [
        "5",
        "100",
        "/",
        "100",
        str(results[-1]["measured"]),
        "/",
        str(results[-1]["sent"]),
    ] in lines
    duties = dict(zip(figures["nodes"], results[0]["duties"], strict=True))
    assert duties[results[0]["busiest"]["node"]] == max(duties.values())
    methods = [schedule["method"] for schedule in figures["schedules"]]
    assert methods == ["autopilot", "learned", "turns-held", "send-on-change", "on-change"]
    assert text.out.index("over all nodes to 1.2") < text.out.index("RMSE at unsampled nodes")
    assert "1.2 at unsampled nodes" in text.out
    assert "Backtest of a$=_$.csv" in Path("curves.svg").read_text()


@pytest.mark.slow
def test_a_target_alone_is_answered_without_a_fit_or_a_sweep(run):
    result = run("--target-error 0.6")
    assert [line.split()[0] for line in result.out.splitlines()[4:8]] == [
        *("autopilot", "turns-held", "send-on-change", "on-change")
    ]
    assert "fitting" not in result.err and "budget" not in result.out
    assert result.out.splitlines()[-1].startswith("  gfs-stream run --control ")


@pytest.mark.slow
def test_a_largest_error_alone_is_kept_by_both_kinds_of_reporting_on_change(run):
    options = "--max-error 0.8 --method on-change --method send-on-change --budget 5 --json"
    figures = json.loads(run(options).out)
    assert [each["method"] for each in figures["schedules"]] == ["send-on-change", "on-change"]
    for schedule in figures["schedules"]:
        assert 0.4 < schedule["worst"] <= 0.8
        assert schedule["sent"] < 0.6 * schedule["measured"] == 0.6 * schedule["available"]
        energy = (schedule["sent"] / schedule["available"] + 0.05) / 1.05
        assert schedule["energy"] == pytest.approx(energy)
    assert figures["recommendation"]["energy"] == min(s["energy"] for s in figures["schedules"])


def test_without_a_graph_or_memory_the_released_two_run(run):
    options = "--budget 3,6 --include n1,n2 --target-error 1e-9 --no-memory --json"
    figures = json.loads(run(options).out)
    tried = [(result["method"], result["budget"]) for result in figures["results"]]
    assert tried == [("learned", 3), ("learned", 6), ("random", 3), ("random", 6)]
    assert (figures["best"], figures["schedules"]) == (None, [])


@pytest.mark.slow
def test_the_autopilot_saves_readings_from_nothing(run, tmp_path):
    write_site(SITE, slow_field(140), tmp_path)
    options = "--method autopilot --target-error 0.6 --json --plot alone.svg"
    (schedule,) = json.loads(run(options, "readings.csv").out)["schedules"]
    assert schedule["lead_in"] == 70
    assert 0.1 < schedule["saved_from_start"] < schedule["saved"] < 0.95
    assert schedule["saved"] == 1 - schedule["sent"] / schedule["available"]
    assert schedule["rmse_all"] < 0.66


@pytest.mark.slow
def test_one_schedule_for_two_quantities_wakes_less_than_two(run):
    write_readings(SITE.readings(slow_field(160)), Path("warm.csv"))
    damp = SITE.readings(10 * slow_field(160, seed=1))  # it starts later, and three nodes lack it
    write_readings(Readings(damp.ids[3:], damp.times[5:], damp.values[5:, 3:]), Path("damp.csv"))
    files = "warm=warm.csv --readings damp=damp.csv"
    options = "--target-error warm=0.5 --target-error damp=5 --method learned --ticks 50"
    together, separate = json.loads(run(f"{options} --json", files).out)["schedules"]
    assert (together["method"], separate["method"]) == ("learned", "separate")
    assert together["sent"] < 0.9 * separate["sent"]
    assert separate["sent"] > max(each["sent"] for each in separate["quantities"].values())
    assert 0.25 < together["quantities"]["warm"]["rmse_all"] < 0.6
    assert 2.5 < together["quantities"]["damp"]["rmse_all"] < 6
    text = run("--budget 4 --ticks 10 --plot both.svg", files).out
    assert ["learned", "4", "40", "40"] in [line.split()[:4] for line in text.splitlines()]
    assert "damp: RMSE" in Path("both.svg").read_text()


def test_replay_through_a_daemon_gives_the_same_error(run, broker, start_daemon):
    whole = read_readings("a$=_$.csv")
    kept = np.delete(np.arange(80), [50, 51, 52])  # a gap in time
    times = tuple(whole.times[row] for row in kept)
    write_readings(Readings(whole.ids, times, whole.values[kept]), Path("all.csv"))
    write_readings(Readings(whole.ids, times[38:], whole.values[kept[38:]]), Path("later.csv"))
    save_model(fit_model(Readings(whole.ids, times[:38], whole.values[:38])), Path("m.model"))
    start_daemon(broker, "--model", Path("m.model").resolve(), "--budget", 5, "--tick", "external")
    replay = [sys.executable, "-m", "gfs_sim", "replay", "--readings", "later.csv"]
    played = subprocess.run([*replay, "--broker", broker.url], capture_output=True, text=True)
    (result,) = json.loads(run("--budget 5 --method learned --json", "all.csv").out)["results"]
    assert f"{result['rmse']:.4g}" in played.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--budget 20", "a budget of 20 leaves none of the 20 nodes"),
        ("--budget 3,x", "'x' is not a whole number"),
        ("--budget 1 --include n1,n2", "2 nodes are included, but the budget is 1"),
        ("--exclude n199", "did you mean 'n19'"),
        ("--method smooth", "smooth needs --graph"),
        ("--method autopilot", "needs --target-error"),
        ("--method on-change", "needs --target-error or --max-error"),
        ("--method learned --max-error 1", "--max-error is for --method on-change"),
        ("--max-error 0", "--max-error '0' is not a positive number"),
        ("--measure-cost -1", "--measure-cost"),
        ("--train 0.05", "cannot learn from the first 4 rows"),
        ("--plot curves.txt", "must end in .png"),
        ("--max-duty 30", "a share above 0 and up to 1"),
        ("--target-error nan", "'nan' is not a positive number"),
        ("--target-error co2=5", "names 'co2', but no --readings"),
        ("--readings co2=nodes.csv", "needs a name"),
        ("--readings absent.csv", "'absent.csv' does not exist"),
    ],
)
def test_bad_input_ends_in_one_line(run, arguments, message):
    result = run(arguments)
    assert (result.code, result.out) == (2, "")
    assert message in result.err.splitlines()[-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--target-error 1", "needs a quantity, as in a=1"),
        ("--target-error a=1", "no value for 'b'"),
        ("--method random", "random takes one quantity"),
    ],
)
def test_several_quantities_refuse_what_is_unclear(run, arguments, message):
    assert message in run(arguments, "a=a$=_$.csv b=a$=_$.csv").err


@pytest.mark.slow
def test_on_change_raises_every_crossing_on_time_and_a_bare_threshold_does_not(run):
    options = "--target-error 1.2 --alarm-below 13"
    options += " --method on-change --method send-on-change"
    figures = json.loads(run(f"{options} --json").out)
    found = {each["method"]: each["crossings"] for each in figures["schedules"]}
    ours, theirs = found["on-change"], found["send-on-change"]
    assert ours["on_time"] > theirs["on_time"] > 0
    assert ours["late"] == ours["missed"] == 0
    text = run(options).out
    assert ["on-change", *map(str, ours.values())] in [line.split() for line in text.splitlines()]
    assert "--alarm-below" in text.splitlines()[-1]


SAMPLERS = """
import numpy as np

def first(online, budget):
    return np.flatnonzero(online)[:budget]

def greedy(**given):
    return range(given["budget"] + 1)

def curious(truth):
    return [0]

def broken(tick):
    return [1 // tick]
"""


@pytest.fixture
def samplers(run, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    Path("mine.py").write_text(SAMPLERS)


def test_a_users_own_sampler_is_compared(run, samplers):
    done = run("--sampler mine:first --method learned --budget 4 --ticks 20 --json")
    results = {result["method"]: result for result in json.loads(done.out)["results"]}
    assert min(results["sampler"]["duties"][:4]) > 0.8
    assert max(results["sampler"]["duties"][8:]) == 0
    assert results["sampler"]["rmse"] > results["learned"]["rmse"]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("mine:absent", "cannot load"),
        ("mine:greedy", "chose 5 nodes for a budget of 4"),
        ("mine:curious", "asks for 'truth'"),
        ("mine:broken", "in tick 0, failed: integer division"),
    ],
)
def test_a_sampler_that_cannot_be_used_is_named(run, samplers, name, cause):
    done = run(f"--sampler {name} --method turns-held --budget 4 --ticks 5")
    assert (done.code, cause in done.err) == (2, True), done.err


def test_a_sweep_of_outages_and_exchanges_gives_what_single_runs_give(run):
    options = "--graph nodes.csv --method smooth --method turns-held --budget 5 --ticks 15 --json"
    grid = json.loads(run(f"{options} --epsilon 0,0.2 --max-exchanges 0,3 --plot a.svg").out)[
        "grid"
    ]
    errors = {
        (each["method"], each["epsilon"], each["max_exchanges"]): each["rmse"] for each in grid
    }
    assert len(errors) == 6
    smooth, turns = json.loads(run(f"{options} --epsilon 0.2 --max-exchanges 3").out)["results"]
    assert errors["smooth", 0.2, 3] == smooth["rmse"] != errors["smooth", 0.2, 0]
    assert errors["turns-held", 0.2, None] == turns["rmse"] != errors["turns-held", 0, None]
    assert "smooth, K0=3" in Path("a.svg").read_text()
    assert run(f"{options} --max-exchanges 0,3 --plot b.png").code == 0
