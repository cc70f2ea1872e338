"""`gfs-sim backtest`, as a user runs it."""

import json
import subprocess
import sys

import pytest

from tests.support.histories import site, write_site

SITE = site(20)


@pytest.fixture
def run(tmp_path):
    readings, _ = write_site(SITE, SITE.draw(80, gaps=0.05), tmp_path)
    readings.rename(tmp_path / "a$_$.csv")

    def backtest(arguments):
        command = [sys.executable, "-m", "gfs_sim", "backtest", "--readings", "a$_$.csv"]
        return subprocess.run(
            command + arguments.split(), cwd=tmp_path, capture_output=True, text=True
        )

    return backtest


def test_text_json_and_picture_tell_of_every_method(run, tmp_path):
    text = run("--graph nodes.csv --target-error 1.2 --plot curves.svg")
    figures = json.loads(run("--graph nodes.csv --target-error 1.2 --json").stdout)
    assert "playing" in text.stderr
    assert "budget  learned  smooth  bandlimited  random  inverse-distance" in text.stdout
    assert f"learned           {figures['smallest_budgets']['learned']} (RMSE" in text.stdout
    assert figures["best"]["method"] == "learned"
    row = [f"{r['rmse']:#.3g}" for r in figures["results"] if r["budget"] == 5]
    assert ["5", *row] in [line.split() for line in text.stdout.splitlines()]
    assert "Backtest of a$_$.csv" in (tmp_path / "curves.svg").read_text()


def test_without_a_graph_only_the_learned_model_runs(run):
    figures = json.loads(run("--budget 3,6 --include n1,n2 --target-error 1e-9 --json").stdout)
    tried = [(result["method"], result["budget"]) for result in figures["results"]]
    assert tried == [("learned", 3), ("learned", 6), ("random", 3), ("random", 6)]
    assert figures["best"] is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--budget 20", "a budget of 20 leaves none of the 20 nodes"),
        ("--budget 3,x", "'x' is not a whole number"),
        ("--budget 1 --include n1,n2", "2 nodes are included, but the budget is 1"),
        ("--exclude n199", "did you mean 'n19'"),
        ("--method smooth", "smooth needs --graph"),
        ("--train 0.05", "cannot learn from the first 4 rows"),
        ("--plot curves.txt", "must end in .png"),
    ],
)
def test_bad_input_ends_in_one_line(run, arguments, message):
    result = run(arguments)
    assert (result.returncode, result.stdout) == (2, "")
    assert message in result.stderr.splitlines()[-1]
    assert "Traceback" not in result.stderr
