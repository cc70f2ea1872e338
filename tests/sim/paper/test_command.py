import csv
import re
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread

from gfs_sim.cli.paper import EXPERIMENT_NAMES
from gfs_sim.paper.experiments import EXPERIMENTS

MAIN = "from gfs_sim.cli import main; main()"
WITHOUT_PYGSP = "import sys; sys.modules['pygsp'] = None; " + MAIN


def paper(*arguments, program=MAIN):
    command = [sys.executable, "-c", program, "paper", "--quick", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def values(path, **wanted):
    with path.open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if wanted.items() <= row.items()]
    assert rows
    return np.array([float(row["value"]) for row in rows])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    pytest.importorskip("pygsp")
    out = tmp_path_factory.mktemp("paper") / "new" / "folder"
    done = paper("--out", out, "--seeds", 1)
    assert done.returncode == 0, done.stderr
    assert done.stdout == f"{out / 'index.html'}\n"
    assert "Warning" not in done.stderr
    return out


def test_the_command_offers_every_experiment():
    assert tuple(EXPERIMENTS) == EXPERIMENT_NAMES


@pytest.mark.slow
def test_the_page_links_a_picture_and_a_table_for_every_experiment(folder):
    page = (folder / "index.html").read_text(encoding="utf-8")
    files = {f"{name}.{kind}" for name in EXPERIMENTS for kind in ("png", "csv")}
    assert set(re.findall(r'(?:src|href)="([^"]+)"', page)) == files
    assert {path.name for path in folder.iterdir()} == files | {"index.html"}
    for name in EXPERIMENTS:
        assert imread(folder / f"{name}.png").std() > 0.05
        assert not np.isnan(values(folder / f"{name}.csv")).any()


def test_gfs_matches_mfn_and_beats_the_other_samplers(folder):
    def errors(method):
        return values(folder / "sample-size.csv", method=method, **{"sample size": "30"})

    np.testing.assert_allclose(errors("GFS, exact basis"), errors("MFN"), rtol=0.02)
    for rival in ("E-optimal", "spectral proxies", "random"):
        assert np.all(errors("GFS") < errors(rival))


@pytest.mark.parametrize("order", ["paper", "best"])
def test_node_exchange_keeps_up_with_starting_over(folder, order):
    def both(quantity):
        methods = (f"GFS-NE, {order} order", "GFS")
        return [values(folder / "dynamic.csv", method=name, quantity=quantity) for name in methods]

    np.testing.assert_allclose(*both("squared error at 0 dB"), rtol=0.1)
    assert all(woken.sum() > 0 for woken in both("nodes woken"))


@pytest.mark.slow
def test_an_experiment_alone_gives_the_same_numbers_and_another_seed_others(folder, tmp_path):
    assert paper("--out", tmp_path, "--only", "shift", "--seeds", 2).returncode == 0
    assert {path.name for path in tmp_path.iterdir()} == {"index.html", "shift.csv", "shift.png"}
    first, second = (values(tmp_path / "shift.csv", seed=seed) for seed in "01")
    np.testing.assert_array_equal(first, values(folder / "shift.csv"))
    assert np.all(first != second)


@pytest.mark.slow
def test_without_pygsp_the_other_experiments_still_run(tmp_path):
    only = ("--only", "minnesota", "--only", "shift")
    done = paper("--out", tmp_path, *only, "--seeds", 1, program=WITHOUT_PYGSP)
    assert done.returncode == 0
    assert "gfs-stream[paper]" in done.stderr
    assert "Not run" in (tmp_path / "index.html").read_text(encoding="utf-8")
    assert [path.name for path in tmp_path.glob("*.png")] == ["shift.png"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("--only", "minnesota"), "gfs-stream[paper]"),
        (("--only", "tables"), "'tables' is not one of"),
        (("--seeds", 0), "--seeds"),
    ],
)
def test_bad_input_is_one_line(tmp_path, arguments, cause):
    done = paper("--out", tmp_path / "out", *arguments, program=WITHOUT_PYGSP)
    assert done.returncode == 2
    assert cause in done.stderr
    assert len(done.stderr.splitlines()) == 1
    assert not (tmp_path / "out").exists()
