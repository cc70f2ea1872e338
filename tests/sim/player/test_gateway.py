"""The conversation with the daemon, message by message, in orders that are hard to stage."""

import json

import numpy as np
import pytest

from gfs_sim.player.gateway import Gateway
from gfs_sim.world.recording import recorded_world
from gfs_stream.base.errors import InputError
from gfs_stream.devices.wire.topics import Topics

IDS = ("a", "b/+", "007")
ROWS = np.array([[1, 2, np.nan], [np.nan, 5, 6]] * 20)
OPENING = [
    ("availability", {"online": ["a", "b/+"], "offline": ["007"]}),
    ("tick", {"tick": 1}),
    ("truth", {"tick": 1, "values": [1, 2, None]}),
]


class Conversation:
    def __init__(self, ids=IDS, rows=ROWS, **options):
        self.results = []
        self.gateway = Gateway(
            recorded_world(ids, rows), Topics("n"), self.results.append, **options
        )

    def hear(self, leaf, content, retained=False):
        payload = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.gateway.receive(f"gfs/n/{leaf}", payload, retained)
        return self.said()

    def meet(self, ids=IDS, retained=True):
        return self.hear("nodes", {"nodes": ids}, retained) + self.hear(
            "status", b"online", retained
        )

    def tick(self):
        self.gateway.open_tick()
        return self.said()

    def select(self, tick, nodes, audit=(), retained=False):
        selection = {"tick": tick, "nodes": nodes, "added": nodes, "audit": audit}
        return self.hear("selection", selection, retained)

    def field(self, tick, values):
        self.hear("field", {"tick": tick, "values": values, "std": values, "estimated_mse": 0.5})

    def said(self):
        messages = list(self.gateway.outbox.messages)
        self.gateway.outbox.messages.clear()
        return [
            (topic.removeprefix("gfs/n/"), payload if retain else json.loads(payload))
            for topic, payload, retain in messages
        ]


@pytest.fixture
def opened():
    conversation = Conversation()
    conversation.meet()
    assert conversation.tick() == OPENING
    return conversation


def test_later_ticks_announce_only_what_changed(opened):
    assert opened.tick()[0] == ("availability", {"online": ["007"], "offline": ["a"]})


def test_only_selected_and_audited_nodes_report(opened):
    assert opened.select(1, ["a"]) == [("readings", {"tick": 1, "values": {"a": 1}})]
    opened.tick()
    assert opened.select(2, ["007"], ["b/+"])[0][1]["values"] == {"007": 6, "b/+": 5}


def test_per_node_availability_is_retained_and_ids_are_encoded():
    conversation = Conversation(per_node=True, truth_every=0)
    conversation.meet()
    assert conversation.tick() + conversation.select(1, ["b/+"]) == [
        ("nodes/a/availability", b"online"),
        ("nodes/b%2F%2B/availability", b"online"),
        ("nodes/007/availability", b"offline"),
        ("tick", {"tick": 1}),
        ("nodes/b%2F%2B/reading", {"value": 2, "tick": 1}),
    ]


def test_a_large_announcement_is_split_and_misses_nobody():
    ids = tuple(map(str, range(25_000)))
    conversation = Conversation(ids, np.ones((1, len(ids))))
    conversation.meet(ids)
    parts = [content["online"] for leaf, content in conversation.tick() if leaf == "availability"]
    assert len(parts) > 1
    assert [name for part in parts for name in part] == list(ids)


def test_truth_and_field_are_in_the_daemons_order():
    conversation = Conversation()
    conversation.meet(["b/+", "007", "a"])
    assert conversation.tick()[2] == ("truth", {"tick": 1, "values": [2, None, 1]})
    conversation.select(1, ["a"])
    conversation.field(1, [5, 100, 2])
    (result,) = conversation.results
    assert (result.mse, result.unsampled_error, result.unsampled_count) == (5, 9, 1)


def test_a_summary_stands_in_for_a_field_that_is_not_published(opened):
    opened.select(1, ["a"])
    opened.hear("summary", {"tick": 1, "estimated_mse": 0.25})
    (result,) = opened.results
    assert (result.reconstructed, result.estimated_mse, result.mse) == (True, 0.25, None)


def test_a_tick_with_a_missing_reading_gets_its_field_after_the_next_opens(opened):
    opened.select(1, ["a", "007"])
    assert not opened.gateway.current.field_is_due
    opened.tick()
    opened.select(2, ["b/+"])
    opened.field(1, [1, 4, 0])
    assert [(result.tick, result.mse, result.latency) for result in opened.results] == [
        (1, 2, None)
    ]


def test_a_restarted_daemon_is_told_everything_again(opened):
    readings = opened.select(1, ["a"])
    opened.hear("status", b"offline")
    assert opened.meet(retained=False) == OPENING + readings


def test_a_tick_that_has_its_field_is_not_opened_again(opened):
    opened.select(1, ["a"])
    opened.field(1, [1, 2, 3])
    assert opened.hear("status", b"online") == OPENING[:1]


def test_a_selection_missed_while_disconnected_is_taken_from_the_retained_one(opened):
    opened.gateway.disconnected()
    assert opened.select(1, ["a"], retained=True)[0][0] == "readings"


def test_an_earlier_runs_selection_is_not_an_answer(opened):
    assert opened.select(1, ["a"], retained=True) == []


def test_a_daemon_left_at_tick_1_is_moved_off_it_first():
    conversation = Conversation()
    conversation.select(1, ["a"], retained=True)
    conversation.meet()
    assert [content["tick"] for leaf, content in conversation.tick() if leaf == "tick"] == [0, 1]


def test_left_over_nodes_of_another_graph_are_waited_out():
    conversation = Conversation()
    assert [leaf for leaf, _ in conversation.meet(["x"])] == ["tick"]
    assert not conversation.gateway.ready
    conversation.meet(retained=False)
    assert conversation.tick() == OPENING


def test_a_running_daemon_with_other_nodes_is_refused():
    conversation = Conversation()
    ((_, probe),) = conversation.meet(["a", "b/+", "7", "8"])
    with pytest.raises(InputError, match=r"4 nodes .* 3 .*daemon has '7'.*simulator has '007'"):
        conversation.select(probe["tick"], ["a"])


def test_ticks_from_another_clock_are_refused(opened):
    opened.select(40, ["a"])
    opened.select(41, ["a"])
    with pytest.raises(InputError, match="--tick external"):
        opened.select(42, ["a"])


def test_unanswered_ticks_do_not_pile_up(opened):
    opened.select(1, ["a"])
    for _ in range(30):
        opened.tick()
    assert [result.tick for result in opened.results] == list(range(1, 31))


@pytest.mark.parametrize("leaf", ["nodes", "selection", "field", "summary"])
@pytest.mark.parametrize(
    "payload", [b"", b"\xff", b"[]", b"{}", b"GFS1", b'{"tick": "x", "nodes": 5}', b'{"tick": 1}']
)
def test_a_malformed_message_changes_nothing(opened, leaf, payload):
    opened.select(1, ["a"])
    assert opened.hear(leaf, payload) == []
    assert opened.gateway.ready
    assert opened.results == []


def test_strangers_report_until_a_daemon_discovers_them():
    talk = Conversation(rows=np.ones((9, 3)))
    talk.meet([])
    assert talk.tick() == [("tick", {"tick": 1})]
    assert talk.select(1, []) == [("readings", {"tick": 1, "values": dict.fromkeys(IDS, 1)})]
    talk.tick()
    assert ("availability", {"online": ["007"], "offline": []}) in talk.hear(
        "nodes", {"nodes": ["007"]}
    )
    assert talk.select(2, []) == [("readings", {"tick": 2, "values": {"a": 1, "b/+": 1}})]
    talk.field(2, [3])
    assert talk.results[-1].mse == 4
    for tick in range(3, 9):  # it may be full
        talk.tick()
        talk.select(tick, [])


def test_a_daemon_that_lacks_a_node_and_discovers_none_is_refused():
    talk = Conversation(rows=np.ones((9, 3)))
    talk.meet(IDS[:2])
    with pytest.raises(InputError, match="only the simulator has '007'"):
        for tick in range(1, 9):
            talk.tick()
            talk.select(tick, ["a"])
