"""`gfs-sim example`."""

import numpy as np
import pytest
from click.testing import CliRunner

from gfs_sim.cli.example import example
from gfs_stream import InputError, read_network, read_readings


def write_example(folder):
    return CliRunner().invoke(example, [str(folder)], catch_exceptions=False)


def test_the_two_files_belong_together_and_may_be_written_twice(tmp_path):
    folder = tmp_path / "new" / "site"
    assert write_example(folder).exit_code == write_example(folder).exit_code == 0
    network, readings = read_network(folder / "nodes.csv"), read_readings(folder / "readings.csv")
    assert network.ids == readings.ids
    assert {"harbour", "airport", "cellar", "attic"} < set(network.ids)
    assert network.positions.geographic
    assert 0 < np.isnan(readings.values).mean() < 0.02


@pytest.mark.parametrize("name", ["nodes.csv", "readings.csv"])
def test_a_users_file_is_kept_and_gets_no_stranger_beside_it(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name} exists"):
        write_example(tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "mine"}
