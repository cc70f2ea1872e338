import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist, pdist

from gfs_stream.base.types import Positions
from gfs_stream.model.field_model import FieldModel
from gfs_stream.network import read_network
from gfs_stream.pictures.graph_layout import lay_out_graph
from gfs_stream.pictures.layout import edges_to_draw, lay_out_nodes


def of_graph(graph):
    return lay_out_graph(csr_array(nx.to_scipy_sparse_array(graph, dtype=float)))


def of_model(factor, positions=None):
    ids = tuple(map(str, range(len(factor))))
    return lay_out_nodes(ids, positions, None, FieldModel("learned", ids, factor))


def of_places(rows, geographic=False):
    return of_model(np.eye(len(rows)), Positions(np.array(rows, float), geographic))


def likeness(first, second):
    return np.corrcoef(pdist(first), pdist(second))[0, 1]


def test_a_lattice_is_drawn_as_one_and_the_same_every_time():
    graph = nx.grid_2d_graph(25, 15)
    assert likeness(of_graph(graph), np.array(graph.nodes)) > 0.99
    assert np.array_equal(of_graph(graph), of_graph(graph))


def test_a_full_matrix_of_gaussian_weights_roughly_gives_back_the_places():
    places = np.random.default_rng(0).uniform(size=(80, 2))
    weights = np.exp(-10 * cdist(places, places) ** 2) - np.eye(80)
    assert likeness(lay_out_graph(csr_array(weights)), places) > 0.95


def test_the_power_grid_follows_its_hop_counts(real_data):
    weights = read_network(real_data / "files" / "power.gml").weights
    points, graph = lay_out_graph(weights), nx.from_scipy_sparse_array(weights)
    sources = range(0, len(points), 250)
    hops = [nx.single_source_shortest_path_length(graph, source) for source in sources]
    hops = [row[node] for row in hops for node in range(len(points))]
    assert np.corrcoef(hops, cdist(points[sources], points).ravel())[0, 1] > 0.85


@settings(max_examples=25)
@given(st.integers(1, 40), st.floats(0, 0.2), st.integers(0, 99))
def test_no_two_nodes_meet_and_components_keep_apart(count, density, seed):
    graph = nx.gnp_random_graph(count, density, seed)
    points = of_graph(graph)
    assert np.isfinite(points).all()
    assert pdist(points).min(initial=1) > 0.1
    for part in map(list, nx.connected_components(graph)):
        inside = (points >= points[part].min(axis=0)) & (points <= points[part].max(axis=0))
        assert inside.all(axis=1).sum() == len(part)


@pytest.mark.slow
@pytest.mark.parametrize("count", [300, 12_000])
def test_with_no_graph_nodes_that_vary_together_are_close(count):
    rng = np.random.default_rng(1)
    places = rng.uniform(size=(count, 2))
    layout = of_model(np.exp(-8 * cdist(places, rng.uniform(size=(40, 2))) ** 2))
    assert layout.kind == "likeness"
    assert likeness(layout.points[-300:], places[-300:]) > 0.9


@pytest.mark.parametrize("factor", [np.ones((1, 1)), np.ones((9, 1)), np.zeros((30, 3))])
def test_a_model_that_tells_no_nodes_apart_is_still_drawn(factor):
    assert pdist(of_model(factor).points).min(initial=1) > 0.1


@pytest.mark.parametrize(
    ("given", "drawn"),
    [([179, -179, 178], [179, 181, 178]), ([359, 1, 2], [-1, 1, 2]), ([-5, 9, 0], [-5, 9, 0])],
)
def test_longitudes_stay_together(given, drawn):
    layout = of_places(np.column_stack([given, [59, 60, 61]]), geographic=True)
    assert layout.points[:, 0].tolist() == drawn
    assert layout.aspect == pytest.approx(2)


def test_nodes_with_no_position_stand_below_the_rest():
    layout = of_places([(0, 0), (np.nan, np.nan), (4, 3), (1, np.nan), (2, 2)])
    assert layout.unplaced.tolist() == [False, True, False, True, False]
    assert layout.points[[0, 2, 4]].tolist() == [[0, 0], [4, 3], [2, 2]]
    assert (layout.points[[1, 3], 1] < 0).all()
    assert layout.points[1, 0] != layout.points[3, 0]


@pytest.mark.parametrize("rows", [[(1, 1)] * 3, [(0, 0), (1, 1), *[(np.nan, np.nan)] * 3]])
def test_positions_that_say_too_little_give_way_to_a_computed_layout(rows):
    assert of_places(rows).kind == "likeness"


def test_three_dimensions():
    plan = np.random.default_rng(2).uniform(0, 50, (40, 2))
    building = of_places([(x, y, z) for z in (0, 3, 6) for x, y in plan])
    ground, first, second = building.points[:, 1].reshape(3, -1)
    assert ground.max() < first.min() < first.max() < second.min()

    field = np.column_stack([plan, np.linspace(0, 1, 40)])
    wall = np.column_stack([0.6 * plan[:, 0], 0.8 * plan[:, 0], plan[:, 1]])
    for flat in field, wall:
        assert likeness(of_places(flat).points, plan) == pytest.approx(1)
    mast = of_places([(0, 0, z) for z in range(5)])
    assert (np.diff(mast.points[:, 1]) > 0).all()


def test_nodes_that_nothing_places_stand_in_order_of_name():
    layout = lay_out_nodes(("room10", "Room2", "attic"), None, None, None)
    assert np.lexsort((layout.points[:, 0], -layout.points[:, 1])).tolist() == [2, 1, 0]
    assert lay_out_nodes((), None, None, None).points.shape == (0, 2)


def test_a_network_places_the_nodes_that_it_shares_with_a_changed_list(tmp_path):
    (tmp_path / "edges.csv").write_text("source,target\na,b\nb,c\nc,gone\n")
    network, ids = read_network(tmp_path / "edges.csv"), ("c", "new", "a", "b")
    layout = lay_out_nodes(ids, None, network, None)
    assert (layout.kind, layout.unplaced.tolist()) == ("graph", [False, True, False, False])
    assert sorted(map(sorted, edges_to_draw(network, layout, ids).tolist())) == [[0, 3], [2, 3]]
    assert cdist(layout.points[[0]], layout.points[[2, 3]]).argmax() == 0
