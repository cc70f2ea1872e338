import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gfs_sim.world import graphs
from gfs_stream import Controller, InputError, Policy, bandlimited_model, smooth_model
from gfs_stream.engine.offline.planning import make_plan
from gfs_stream.engine.sampling import objective, select
from tests.support.models import arbitrary_model, paper_model, sensor_network

COUNT = 24
MODELS = [paper_model(COUNT, 5), smooth_model(sensor_network(COUNT), 6), arbitrary_model(COUNT)]
NODES = st.lists(st.integers(0, COUNT - 1), unique=True, max_size=COUNT)
VALUES = (
    st.floats() | st.floats(18, 22) | st.sampled_from([0.0, 19.0, 1e100, -1e100, 1e-300, 1e-160])
)
EVENTS = st.one_of(
    st.tuples(st.just("availability"), NODES, st.booleans()),
    st.tuples(st.just("report"), NODES, st.lists(VALUES, min_size=COUNT, max_size=COUNT)),
    st.tuples(st.just("answer"), st.none(), st.lists(VALUES, min_size=COUNT, max_size=COUNT)),
    st.tuples(st.sampled_from(["open", "close"]), st.none(), st.integers(-5, 5)),
)
POLICIES = st.builds(
    Policy,
    budget=st.integers(2, 30),
    max_exchanges=st.sampled_from([0, 1, 50]),
    exchange=st.sampled_from(["best", "paper"]),
    beta=st.sampled_from(["auto", "mu", "paper", 0, 2.5]),
    audit=st.integers(0, 3),
    include=st.sampled_from([(), ("3", "4")]),
    exclude=st.sampled_from([(), ("0", "1")]),
    silent_ticks=st.integers(0, 2),
)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@settings(max_examples=120)
@given(st.sampled_from(MODELS), POLICIES, st.lists(EVENTS, min_size=10, max_size=40))
def test_any_sequence_of_events_keeps_the_promises(model, policy, events):
    controller, online, before = Controller(model, policy), set(range(COUNT)), set()
    for kind, nodes, argument in events:
        if kind == "availability":
            controller.set_availability(nodes, argument)
            online = online | set(nodes) if argument else online - set(nodes)
        elif kind in ("report", "answer"):
            nodes = sorted(before) if nodes is None else nodes
            controller.report(nodes, argument[: len(nodes)])
        elif (field := controller.close_tick()) is not None:
            assert np.isfinite(field.values).all()
            assert (field.std >= 0).all() if field.estimated_mse is not None else field.samples == 1
        if kind == "open":
            selection = controller.open_tick(argument)
            chosen, allowed = set(selection.nodes), online - set(map(int, policy.exclude))
            assert len(chosen) == len(selection.nodes) == min(policy.budget, len(allowed))
            assert set(map(int, policy.include)) & online <= chosen <= allowed
            assert set(selection.audit) <= allowed - chosen
            assert (set(selection.added), set(selection.removed)) == (
                chosen - before,
                before - chosen,
            )
            assert selection.improved <= policy.max_exchanges
            assert selection.objective == pytest.approx(objective(model, selection.nodes))
            before = chosen


def play(controller, ticks, mute=(), before_tick=lambda tick: None):
    """Each tick's selected nodes. All answer, except `mute`."""
    selections = []
    for tick in range(ticks):
        before_tick(tick)
        nodes = controller.open_tick(tick).nodes
        answering = np.setdiff1d(nodes, mute)
        controller.report(answering, 19 + np.sin(answering + tick))
        controller.close_tick()
        selections.append(set(nodes))
    return selections


def favourite(model, budget):
    """A node that the best set holds."""
    return min(
        play(Controller(model, Policy(budget)), 5)[-1]
        & play(Controller(model, Policy(budget)), 1)[0]
    )


def test_a_silent_node_is_replaced_and_tried_again_ever_more_rarely():
    node = favourite(MODELS[0], 6)
    selections = play(Controller(MODELS[0], Policy(6, silent_ticks=3)), 60, mute=[node])
    assert [tick for tick, nodes in enumerate(selections) if node in nodes] == [
        0,
        1,
        2,
        15,
        16,
        17,
        42,
        43,
        44,
    ]


def test_a_silent_node_that_speaks_again_is_taken_back_at_once():
    node, controller = favourite(MODELS[0], 6), Controller(MODELS[0], Policy(6, silent_ticks=3))
    assert node not in play(controller, 5, mute=[node])[-1]
    controller.report(node, 19.0)
    assert node in play(controller, 1)[0]


def test_the_silence_of_all_is_not_soon_blamed_on_the_nodes():
    controller = Controller(paper_model(100, 8), Policy(20, max_exchanges=0))
    selections = play(controller, 102, mute=range(100))
    assert selections[99] == selections[0]
    assert not selections[101] & selections[0]


def test_a_probe_that_stays_wild_is_replaced():
    node, controller = favourite(MODELS[1], 10), Controller(MODELS[1], Policy(10, silent_ticks=2))
    for tick in range(2):
        nodes = controller.open_tick(tick).nodes
        controller.report(nodes, np.where(nodes == node, -127, 19 + np.sin(nodes)))
        assert controller.close_tick().wild.tolist() == [node]
    assert controller.open_tick(2).rested.tolist() == [node]


@pytest.mark.parametrize("period", [1, 2, 4])
@pytest.mark.parametrize("damp", [True, False])
def test_a_flapping_node_does_not_churn_the_set(period, damp):
    node, controller = favourite(MODELS[0], 6), Controller(MODELS[0], Policy(6, damp_flapping=damp))
    selections = play(
        controller,
        80,
        before_tick=lambda t: controller.set_availability(node, t // period % 2 == 0),
    )
    assert all(nodes == selections[30] for nodes in selections[30:]) == damp
    controller.set_availability(node, True)
    assert node in play(controller, 80)[-1]


def test_a_device_that_disconnects_to_sleep_can_be_selected_and_silence_marks_it_offline():
    controller = Controller(MODELS[0], Policy(6, sleep_disconnects=True, silent_ticks=2))
    controller.set_availability(np.arange(COUNT), False)
    (first,) = play(controller, 1)
    assert len(first) == 6
    awake = min(first)
    controller.set_availability(awake, False)  # it had answered, so this is a real failure
    selection = controller.open_tick(1)
    assert awake not in selection.nodes

    woken = selection.added[0]
    play(controller, 5, mute=[woken])
    assert np.flatnonzero(~controller.online).tolist() == sorted([awake, woken])


def test_a_whole_community_offline_is_reported_and_its_return_too():
    network = graphs.generate("community", 200, np.random.default_rng(0))
    controller = Controller(bandlimited_model(network, 14), Policy(30))
    play(controller, 1)
    assert controller.determined
    controller.set_availability(np.arange(185), False)
    assert play(controller, 1) == [set(range(185, 200))]
    assert not controller.determined
    controller.set_availability(np.arange(185), True)
    assert len(play(controller, 1)[0]) == 30
    assert controller.determined


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 0}, "budget must be"),
        ({"budget": 2.5}, "budget must be"),
        ({"budget": 1, "include": ["1", "2"]}, "2 nodes are included"),
        ({"budget": 3, "include": ["1"], "exclude": ["1"]}, "both included and excluded"),
        (
            {"budget": 3, "exclude": ["123"]},
            "excluded node '123' is not in the network; did you mean",
        ),
        ({"budget": 3, "exchange": "worst"}, "best or paper"),
    ],
)
def test_a_bad_policy_is_named(options, message):
    with pytest.raises(InputError, match=message):
        Controller(MODELS[0], Policy(**options))


def test_the_plan_is_the_set_that_stays_awake():
    model = MODELS[1]
    policy = Policy(7, include=["3"], exclude=["5"], reject_wild=False)
    planned = make_plan(model, policy).nodes
    assert planned[0] == 3
    assert play(Controller(model, policy), 3) == [set(planned)] * 3
    greedy = select(model, 7, online=np.arange(COUNT) != 5, include=[3])
    assert objective(model, planned) < objective(model, greedy)
