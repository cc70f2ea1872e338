import csv

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from gfs_stream.network import align_readings, read_network, read_readings

NODE_COUNTS = {
    "Geant2012.graphml": 40,
    "Geant2012.gml": 40,
    "power.gml": 4941,
    "1138_bus.mtx": 1138,
    "los_adj.csv": 207,
    "stations.csv": 280,
    "weather_stations.csv": 49,
    "mote_locs.txt": 54,
}


@pytest.mark.parametrize("name", NODE_COUNTS)
def test_a_published_file_needs_no_options(real_data, name):
    assert len(read_network(real_data / "files" / name).ids) == NODE_COUNTS[name]


def test_matrix_market_agrees_with_scipy(real_data):
    path = real_data / "files/1138_bus.mtx"
    expected = -scipy.io.mmread(path).toarray()
    np.fill_diagonal(expected, 0)
    assert_array_equal(read_network(path).weights.toarray(), expected)


def test_a_matrix_and_its_edge_list_agree(real_data):
    nodes = real_data / "los_loop/nodes.csv"
    matrix = read_network(real_data / "files/los_adj.csv", nodes)
    edges = read_network(real_data / "los_loop/edges.csv", nodes)
    assert matrix.ids == edges.ids
    assert_allclose(matrix.weights.toarray(), edges.weights.toarray())


@pytest.mark.parametrize("name", ["molene", "noaa_tmax", "los_loop"])
def test_readings_agree_with_a_plain_reading(real_data, name):
    path = real_data / name / "readings.csv"
    network = read_network(real_data / name / "nodes.csv")
    readings = align_readings(read_readings(path), network.ids)
    rows = list(csv.DictReader(path.read_text().splitlines()))
    assert readings.times == tuple(row["time"] for row in rows)
    assert_array_equal(readings.values, [[float(r[n] or "nan") for n in network.ids] for r in rows])
    assert readings.notes == ()
