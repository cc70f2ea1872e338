"""Invented files in the shapes that real systems export, each with its model-written answer."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gfs_stream import FileOptions, InputError, read_network, read_readings
from gfs_stream.model.learning.screening import implausible
from tests.support.exports import seconds

FOLDER = Path(__file__).parents[1] / "cases"
CASES = {case["file"]: case for case in json.loads((FOLDER / "cases.json").read_text("utf-8"))}
REFUSED = {"stations.nc": "NetCDF", "sentinel_1_isd.csv": r"line 2: '\+0057,1'.*quality code"}


def named(kind):
    return [name for name, case in CASES.items() if case["kind"] == kind and name not in REFUSED]


@pytest.mark.parametrize("name", named("history"))
def test_a_history_gives_its_answer(name):
    right = CASES[name]["right"]
    ways = [FileOptions(quantity=right.get("quantity"))]
    if "options" in CASES[name]:
        ways.append(FileOptions(columns=(tuple(CASES[name]["options"][1].split("=")),)))
    for options in ways:
        readings = read_readings(FOLDER / name, options)
        assert list(readings.ids) == right["ids"]
        assert len(readings.times) == right["steps"]
        assert_allclose(np.diff(seconds(readings)), right["step_seconds"], rtol=0.005)
        learned_from = np.where(implausible(readings.values), np.nan, readings.values)
        means = [right["means"][node] for node in readings.ids]
        assert_allclose(np.nanmean(learned_from, axis=0), means, atol=right["mean_tolerance"])


@pytest.mark.parametrize("name", [n for n in named("history") if "quantity" in CASES[n]["right"]])
def test_several_quantities_are_listed(name):
    with pytest.raises(
        InputError, match=f"mixes .*'{CASES[name]['right']['quantity']}'.*--quantity"
    ):
        read_readings(FOLDER / name)


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_its_cause(name):
    with pytest.raises(InputError, match=REFUSED[name]):
        read_readings(FOLDER / name, FileOptions(quantity="TMP"))


@pytest.mark.parametrize("name", named("positions"))
def test_positions_give_their_answer(name):
    right, network = CASES[name]["right"], read_network(FOLDER / name)
    assert list(network.ids) == right["ids"]
    assert network.positions.geographic == (right["axes"] == "lon,lat")
    places = [right["coordinates"][node] or [np.nan] * 2 for node in network.ids]
    assert_allclose(network.positions.coordinates, places)
