import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

from gfs_sim.world import graphs
from gfs_sim.world.graphs import FAMILIES, generate
from gfs_stream.base.errors import InputError


def pairwise(network):
    points = network.positions.coordinates
    return np.linalg.norm(points[:, None] - points, axis=2)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sampled_from(FAMILIES), st.integers(2, 200), st.integers(0, 1000))
def test_any_size_gives_a_valid_network(family, size, seed):
    network = generate(family, size, np.random.default_rng(seed))
    weights = network.weights.toarray()
    assert len(set(network.ids)) == len(network.positions.coordinates) == size
    assert np.array_equal(weights, weights.T)
    assert (weights >= 0).all()
    assert not weights.diagonal().any()


@pytest.mark.parametrize(("family", "neighbours"), [("sensor", 6), ("cube", 10)])
def test_weights_follow_the_recipe_written_densely(family, neighbours):
    network = generate(family, 300, np.random.default_rng(1))
    distances = pairwise(network)
    ranked = np.sort(distances, axis=1)[:, : neighbours + 1]
    is_neighbour = (distances <= ranked[:, -1:]) & (distances > 0)
    directed = np.exp(-((distances / ranked.mean()) ** 2)) * is_neighbour
    np.testing.assert_allclose(network.weights.toarray(), (directed + directed.T) / 2)
    assert connected_components(network.weights)[0] == 1


def test_the_cube_has_167_nodes_on_each_face():
    points = generate("cube", 1002, np.random.default_rng(0)).positions.coordinates
    assert (points == 0).sum(axis=0).tolist() == (points == 1).sum(axis=0).tolist() == [167] * 3


def test_communities_join_all_near_nodes_and_a_few_far_ones():
    network = generate("community", 1000, np.random.default_rng(0))
    weights, distances = network.weights.toarray(), pairwise(network)
    near = distances <= np.sqrt(np.log(1000))
    assert (weights[near & (distances > 0)] == 1).all()
    assert 450 <= weights[~near].sum() / 2 <= 500


def test_parts_are_joined_when_no_draw_is_connected(monkeypatch):
    monkeypatch.setattr(graphs, "_SENSOR_NEIGHBOURS", 2)
    monkeypatch.setattr(graphs, "_REDRAW_POINTS", 1)
    network = generate("sensor", 200, np.random.default_rng(0))
    assert connected_components(network.weights)[0] == 1
    assert "joined" in network.notes[0]


@pytest.mark.parametrize("family", FAMILIES)
def test_the_seed_decides_the_graph(family):
    first, again, other = (
        generate(family, 100, np.random.default_rng(seed)).weights.toarray() for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(("family", "size", "cause"), [("ring", 9, "ring"), ("cube", 1, "not 1")])
def test_a_bad_request_names_its_cause(family, size, cause):
    with pytest.raises(InputError, match=cause):
        generate(family, size, np.random.default_rng(0))
