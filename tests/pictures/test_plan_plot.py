import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest

from gfs_stream.base.types import Positions
from gfs_stream.engine.offline.planning import make_plan
from gfs_stream.engine.policy import Policy
from gfs_stream.model.field_model import FieldModel
from gfs_stream.pictures.plan_plot import draw_plan
from tests.support.grid import write_grid


def draw(path, ids, budget, positions=None):
    factor = np.random.default_rng(0).normal(size=(len(ids), 4))
    model = FieldModel("smooth", tuple(ids), factor, positions=positions)
    draw_plan(path, model, None, make_plan(model, Policy(budget)))
    return path


def texts(path):
    return {part.text for part in ElementTree.parse(path).iterfind(".//{*}text")}


@pytest.mark.slow
def test_the_command_labels_the_nodes_that_it_lists(tmp_path):
    ids = write_grid(tmp_path / "nodes.csv")
    command = [sys.executable, "-m", "gfs_stream", "plan", "--graph", "nodes.csv"]
    command += ["--budget", "5", "--plot", "plan.svg"]
    listing = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    listed = ids.keys() & listing.stdout.split()
    assert len(listed) == 5
    assert ids.keys() & texts(tmp_path / "plan.svg") == listed


@pytest.mark.parametrize(("name", "start"), [("a.PNG", b"\x89PNG"), ("a.pdf", b"%PDF")])
def test_the_suffix_chooses_the_format_even_for_one_node(tmp_path, name, start):
    assert draw(tmp_path / name, ["only"], 3).read_bytes().startswith(start)


@pytest.mark.filterwarnings("error")
def test_ids_stay_text(tmp_path):
    ids = [r"$\nonsense{$", "<b>&amp;", "東京", "bell\a"]
    assert {*ids[:3], r"'bell\x07'"} <= texts(draw(tmp_path / "a.svg", ids, 4))


def test_a_map_across_the_date_line_with_a_node_that_is_nowhere(tmp_path):
    places = np.array([(178, -17), (-178, -18), (179.5, -16), (np.nan, np.nan)])
    found = texts(draw(tmp_path / "a.svg", "abcd", 2, Positions(places, geographic=True)))
    assert {"179°E", "180°", "179°W", "position unknown"} <= found


@pytest.mark.slow
def test_a_large_network_gives_a_small_file_and_no_labels(tmp_path):
    ids = [f"n{i}" for i in range(100_000)]
    places = np.random.default_rng(1).uniform(size=(len(ids), 2))
    path = draw(tmp_path / "a.svg", ids, 40, Positions(places))
    assert path.stat().st_size < 3e6
    assert not texts(path) & set(ids)
