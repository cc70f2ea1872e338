"""The library as a researcher uses it: with pandas, networkx, a sampler of their own, and slips."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gfs_stream import (
    Controller,
    FileOptions,
    InputError,
    Network,
    Policy,
    Readings,
    bandlimited_model,
    fill_readings,
    fit_model,
    load_model,
    read_network,
    read_readings,
    save_model,
    smooth_model,
)
from gfs_stream.network import (
    Positions,
    align_readings,
    distances,
    nearest_neighbour_network,
    write_network,
)
from tests.support.exports import IDS, weather

RING = nx.cycle_graph(40)
FRAME = pd.DataFrame(weather(80), pd.date_range("2025-03-14", periods=80, freq="5min"), list(IDS))


def test_a_data_frame_gives_what_its_file_gives(tmp_path):
    frame = FRAME.mask(np.random.default_rng(0).random(FRAME.shape) < 0.1)
    frame.to_csv(tmp_path / "a.csv", index_label="time")
    from_file = fill_readings(read_readings(tmp_path / "a.csv"))
    for same in frame, frame[::-1], frame.reset_index(), frame.convert_dtypes():
        filled = fill_readings(same)
        assert (filled.ids, filled.times) == (from_file.ids, from_file.times)
        assert_allclose(filled.values, from_file.values)
    assert fit_model(frame).ids == IDS
    assert align_readings(frame, IDS[:2]).values.shape == (80, 2)


def test_a_graph_gives_what_its_file_gives(tmp_path):
    graph = nx.relabel_nodes(nx.path_graph(6), dict(enumerate(IDS)))
    graph.edges[IDS[:2]]["weight"] = 3.0
    nx.write_graphml(graph, tmp_path / "a.graphml")
    network = read_network(tmp_path / "a.graphml")
    for make in (lambda g: smooth_model(g, 2), lambda g: bandlimited_model(g, 2)):
        ours, theirs = make(graph), make(network)
        assert ours.ids == IDS
        assert_allclose(ours.factor @ ours.factor.T, theirs.factor @ theirs.factor.T, atol=1e-9)
    assert fit_model(FRAME, graph.to_directed()).ids == IDS
    assert Controller(None, Policy(2), network=graph).ids == IDS
    write_network(graph, tmp_path / "b.npz")
    assert_array_equal(
        read_network(tmp_path / "b.npz").weights.toarray(), network.weights.toarray()
    )


@pytest.fixture
def controller():
    return Controller(bandlimited_model(RING, 5), Policy(10))


@pytest.mark.parametrize("count", [7, 10, 20])
def test_the_callers_own_nodes_are_all_used(controller, count):
    basis = controller.model.factor
    truth = basis @ np.arange(5.0)
    for tick in range(3):
        nodes = (np.linspace(0, 40, count, endpoint=False).astype(int) + tick) % 40
        assert_array_equal(controller.open_tick(tick, nodes).nodes, nodes)
        assert controller.report(nodes, truth[nodes]).unused == 0
        field = controller.close_tick()
        assert field.samples == count
        assert_allclose(field.values, truth, atol=0.2 * truth.std())
    assert len(controller.open_tick(3).nodes) == 10


def test_own_nodes_are_used_with_memory_too():
    controller = Controller(fit_model(FRAME), Policy(2))
    for tick, row in enumerate(FRAME.to_numpy()[:5]):
        controller.open_tick(tick, [0, 3, 5])
        controller.report([0, 3, 5], row[[0, 3, 5]])
        assert controller.close_tick().samples == 3


def test_the_receipt_counts_what_was_not_used(controller):
    asked = controller.open_tick(0).nodes
    mine = np.arange(20)
    receipt = controller.report(mine, np.zeros(20))
    assert receipt.unused == 20 - controller.close_tick().samples == len(np.setdiff1d(mine, asked))
    invalid, duplicate, late = receipt  # as programs written for earlier versions do
    assert (invalid, duplicate, late) == (0, 0, 0)
    assert f"unused={receipt.unused}" in repr(receipt)


def test_a_node_twice_in_one_report_is_a_duplicate(controller):
    node = controller.open_tick(0).nodes[0]
    assert controller.report([node, node], [1, 2]).duplicate == 1
    assert controller.close_tick().samples == 1


@pytest.mark.parametrize(
    "slip",
    [
        lambda c: c.report([-1], [1.0]),
        lambda c: c.report([40], [1.0]),
        lambda c: c.report([0.5], [1.0]),
        lambda c: c.report(["0"], [1.0]),
        lambda c: c.report(np.ones(40, bool), np.ones(40)),
        lambda c: c.report([0, 1], [1.0]),
        lambda c: c.report([0], [1.0, 2.0]),
        lambda c: c.report([0], ["warm"]),
        lambda c: c.report([[0], [1, 2]], [1.0]),
        lambda c: c.report([0], [1.0], "wind"),
        lambda c: c.open_tick(1.5),
        lambda c: c.open_tick("1"),
        lambda c: c.open_tick(2**70),
        lambda c: c.open_tick(1, [3, 3]),
        lambda c: c.open_tick(1, [99]),
        lambda c: c.set_availability([-1], False),
        lambda c: c.set_availability([0, 1], [True, False, True]),
        lambda c: c.set_battery([0, 1], [1, 2, 3]),
        lambda c: c.set_battery([41], 50),
        lambda c: c.forecast(-1),
        lambda c: c.forecast("3h"),
        lambda c: c.cut_off([True]),
        lambda c: c.resume([-2]),
        lambda c: c.resume([1], [[1, 2]]),
        lambda c: c.resume([1], [[50, 2, 2]]),
    ],
)
def test_a_slip_in_a_call_is_named_and_changes_nothing(controller, slip):
    nodes = controller.open_tick(0).nodes
    with pytest.raises(InputError):
        slip(controller)
    controller.report(nodes, np.ones(10))
    assert controller.close_tick().samples == 10


@pytest.mark.parametrize(
    "slip",
    [
        lambda: Controller("a.model", Policy(2)),
        lambda: Controller(None, 2, ids=IDS),
        lambda: Controller({}, Policy(2), ids=IDS),
        lambda: Controller(None, Policy(2), ids="abc"),
        lambda: Controller(None, Policy(2), ids=["a", "a", "b"]),
        lambda: Controller(None, Policy(2), network=np.eye(3)),
        lambda: Policy(2, seed=-1),
        lambda: Policy(2, include=3),
        lambda: Controller(smooth_model(RING, 2), Policy(2, beta="large")),
        lambda: fit_model("readings.csv"),
        lambda: fit_model(FRAME.assign(room="hall")),
        lambda: fit_model(pd.concat([FRAME, FRAME])),
        lambda: fit_model(Readings(IDS[:2], ("0", "1"), np.zeros((3, 2)))),
        lambda: fill_readings(weather(20)),
        lambda: smooth_model(nx.Graph(), 1),
        lambda: smooth_model(RING, 2.5),
        lambda: smooth_model(RING, 2, operator="other"),
        lambda: smooth_model(nx.Graph([(0, 1, {"weight": -1})]), 1),
        lambda: smooth_model(Network(("a", "b"), np.triu(np.ones((2, 2)), 1)), 1),
        lambda: bandlimited_model(RING, "3"),
        lambda: bandlimited_model(RING, 3, basis="other"),
        lambda: bandlimited_model(RING, 3, mu=-1),
        lambda: save_model(None, "never.model"),
        lambda: load_model(None),
        lambda: read_readings(7),
        lambda: read_network(None),
        lambda: FileOptions(decimal="dot"),
        lambda: FileOptions(step="5m"),
        lambda: nearest_neighbour_network(IDS, Positions(np.zeros((2, 2)))),
        lambda: distances(Positions(np.zeros((2, 2))), [0], [2]),
    ],
)
def test_an_unusable_argument_is_named(slip):
    with pytest.raises(InputError):
        slip()
