import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import connected_components

from gfs_stream.network import Positions, distances, nearest_neighbour_network


def joined(coordinates, neighbours=6, geographic=False):
    positions = Positions(np.array(coordinates, dtype=float), geographic)
    return nearest_neighbour_network(list(map(str, range(len(coordinates)))), positions, neighbours)


def haversine(points):
    lon, lat = np.radians(points).T[:, :, None]
    half = (
        np.sin((lat - lat.T) / 2) ** 2
        + np.cos(lat) * np.cos(lat.T) * np.sin((lon - lon.T) / 2) ** 2
    )
    return 2 * 6371.0088 * np.arcsin(np.sqrt(half))


@pytest.mark.parametrize("geographic", [False, True])
def test_weights_match_a_plain_implementation(geographic):
    points = np.random.default_rng(0).uniform([-180, -80], [180, 80], (60, 2))
    apart = haversine(points) if geographic else np.linalg.norm(points - points[:, None], axis=2)
    everyone = np.arange(60)
    assert_allclose(distances(Positions(points, geographic), everyone, everyone), apart, atol=1e-6)

    nearest = np.sort(apart, axis=1)[:, :7]
    one_way = np.exp(-((apart / nearest.mean()) ** 2)).clip(1e-4) * (apart <= nearest[:, [6]])
    np.fill_diagonal(one_way, 0)
    assert_allclose(joined(points, 6, geographic).weights.toarray(), (one_way + one_way.T) / 2)


def test_a_remote_node_stays_joined():
    points = [*np.random.default_rng(0).random((500, 2)), (1e6, 0)]
    assert joined(points).weights[[-1]].sum() == pytest.approx(6 * 1e-4 / 2)


def test_a_crowded_position_is_joined_to_the_rest():
    network = joined([(0, 0)] * 20 + [(1, 0)] * 20)
    assert connected_components(network.weights)[0] == 1
    assert not network.weights.diagonal().any()
    assert "38 nodes to one at the same place" in network.notes[1]


def test_a_node_with_no_position_gets_no_edges():
    network = joined([(0, 0), (np.nan, np.nan), (1, 0)])
    assert np.diff(network.weights.indptr).tolist() == [1, 0, 1]
    assert "1 node: '1'" in network.notes[1]


def test_one_node_is_a_network():
    assert joined([(0, 0)]).weights.toarray().tolist() == [[0]]
