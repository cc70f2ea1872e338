"""The stepped daemon, from messages to events."""

import json
import math

import pytest
from structlog.testing import capture_logs

from gfs_stream.cli.commands.run import setup_of
from gfs_stream.daemon.app.stepped import SteppedDaemon

ROOT = "gfs/default/"
START = 1_767_225_600  # midnight UTC
NODES = "abcdef"
POSITIONS = "id,x,y\n" + "".join(f"{node},{i % 3},{i // 3}\n" for i, node in enumerate(NODES))


class Farm:
    """Six sensors that report once a tick, and a broker that only retains."""

    def __init__(self, folder, *options, config=""):
        self.folder, self.options = folder, options
        self.retained, self.events = {}, []
        self.now = START
        self.configure(config)
        self.start()

    def configure(self, config):
        (self.folder / "gfs.toml").write_text(config)

    def setup(self):
        files = "--config", self.folder / "gfs.toml", "--state-dir", self.folder / "state"
        return setup_of([*map(str, (*self.options, *files)), "--broker=mqtt://127.0.0.1:1"])

    def start(self):
        self.daemon = SteppedDaemon(self.setup(), self.now)
        self.daemon.connect(lambda some: {t: self.retained[t] for t in some if t in self.retained})
        self.daemon.ready()
        self.wait(0)

    def wait(self, seconds):
        self.now += seconds
        self.daemon.advance(self.now)
        for message in self.daemon.outgoing():
            if message.retain:
                self.retained[message.topic] = message.payload
            elif message.topic == ROOT + "events":
                self.events.append(json.loads(message.payload))

    def send(self, node, payload, leaf="reading"):
        self.daemon.receive(f"{ROOT}nodes/{node}/{leaf}", str(payload).encode())
        self.wait(0)

    def play(self, ticks, level=8.0, **values):
        """A value of None keeps that node silent."""
        for _ in range(ticks):
            minute = (self.now - START) / 60
            for place, node in enumerate(NODES):
                usual = level + 4 * math.sin(minute / 9) + 0.05 * math.sin(place + minute**2)
                if (value := values.get(node, round(usual, 2))) is not None:
                    self.send(node, value)
            self.wait(60)

    def news(self, *kinds):
        events, self.events = self.events, []
        return [
            (e["node"], e["kind"], e["active"]) for e in events if e["kind"] in kinds or not kinds
        ]

    def json(self, topic):
        return json.loads(self.retained[ROOT + topic])


@pytest.fixture
def farm(tmp_path):
    farms = []

    def make(*options, config=""):
        farms.append(Farm(tmp_path, *options, config=config))
        farms[-1].play(40)
        assert farms[-1].events == []
        return farms[-1]

    yield make
    farms[-1].daemon.kill()


def test_a_crossing_within_one_tick_is_raised_as_it_arrives(farm):
    farm = farm("--alarm-above=15", "--unit=°C")
    farm.send("a", 4.3)
    farm.send("a", 15.2)
    (event,) = farm.json("alarms")["active"]
    assert farm.events == [event]
    assert event.pop("text").startswith("The value at a is 15.2 °C, and has been above 15 °C since")
    assert event == {
        **{"tick": 40, "time": START + 2400, "node": "a", "quantity": None, "kind": "above"},
        **{"active": True, "value": 15.2, "measured": True, "limit": 15},
    }
    assert [each.node for each in farm.daemon.view.alarms] == ["a"]
    farm.send("a", 4.4)
    assert farm.news() == [("a", "above", True), ("a", "above", False)]
    assert farm.json("alarms") == {"active": []}


@pytest.mark.parametrize("pause", [0, 60])
def test_a_wild_reading_needs_a_second_and_a_code_raises_nothing(farm, pause):
    farm = farm("--alarm-above=15", "--alarm-below=0")
    for value in 70.3, 4.5, -127, -127, 4.6, 70.4:
        farm.send("a", value)
        farm.play(pause // 60, a=None)
    assert farm.news("above", "below") == []
    farm.send("a", 70.9)
    assert farm.news("above", "below") == [("a", "above", True)]


def test_a_dead_sensor_is_named_and_its_stand_in_raises_the_frost_alarm(farm):
    farm = farm("--alarm-below=0")
    farm.play(100)
    farm.play(20, a=None)
    (missing,) = farm.events
    assert (missing["node"], missing["kind"], missing["measured"]) == ("a", "missing", False)
    assert "its report is overdue. It is estimated at" in missing["text"]
    assert ", give or take " in missing["text"]
    for level in range(8, -7, -1):
        farm.play(1, level, a=None)
    frosts = {
        e["node"]: e["measured"] for e in farm.json("alarms")["active"] if e["kind"] == "below"
    }
    assert frosts == dict.fromkeys(NODES, True) | {"a": False}
    for level in range(-6, 9):
        farm.play(1, level)
    assert farm.json("alarms") == {"active": []}


def test_a_failing_sensor_and_a_low_battery_begin_and_end(farm):
    farm = farm()
    for percent in 21, 20, 22, 19:
        farm.send("b", percent, "battery")
        farm.play(2, a=-127)
    assert sorted(farm.news()) == [("a", "suspect", True), ("b", "battery", True)]
    farm.send("b", 100, "battery")
    farm.play(30)
    assert sorted(farm.news()) == [("a", "suspect", False), ("b", "battery", False)]


def test_a_table_gives_named_nodes_a_delay_and_a_reload_withdraws_it(farm):
    farm = farm(config="[[alarms]]\nnodes = ['a']\nbelow = 3\nfor = '3m'")
    farm.play(2, a=2.5, b=2.5)
    farm.play(1, a=3.5)
    farm.play(2, a=2.5, b=2.5)
    farm.send("newcomer", 4)  # a new controller takes over
    assert farm.news("below") == []
    farm.play(2, a=2.4, b=2.4)
    assert farm.news("below") == [("a", "below", True)]
    farm.configure("")
    farm.daemon.reload(farm.setup())
    farm.play(2, a=2.3)
    assert farm.news("below") == [("a", "below", False)]


@pytest.mark.parametrize("lost", ["nothing", "retained", "folder"])
def test_a_restart_neither_repeats_nor_forgets(farm, lost):
    farm = farm("--alarm-below=3", "--notify=json://phone")
    farm.send("b", "offline", "availability")
    farm.play(3, a=2.5, b=None)
    assert sorted(farm.news()) == [("a", "below", True), ("b", "missing", True)]
    active = farm.json("alarms")
    farm.daemon.kill()
    if lost == "retained":
        farm.retained.clear()
    if lost == "folder":
        (farm.folder / "state").rename(farm.folder / "gone")
    farm.start()
    farm.wait(60)
    farm.play(3, a=2.6, b=None)
    assert (farm.news(), farm.daemon.notifications, farm.json("alarms")) == ([], [], active)
    farm.send("b", "online", "availability")
    farm.play(3)
    assert sorted(farm.news()) == [("a", "below", False), ("b", "missing", False)]


def test_a_notification_that_a_kill_cut_off_is_sent_by_the_next_run(farm):
    farm = farm("--alarm-below=3", "--notify=json://phone")
    farm.send("a", 2.5)
    farm.daemon.kill()
    assert farm.daemon.notifications == []
    farm.start()
    farm.wait(5)
    assert farm.daemon.notifications == [("gfs-stream default: a too low", farm.events[0]["text"])]


@pytest.mark.parametrize(
    "record", [b"[1]", b'{"active": [{"node": 1}]}', b'{"version": 2}', b"\xff"]
)
def test_a_record_that_cannot_be_used_stops_nothing_and_a_newer_one_is_kept(farm, record):
    farm = farm("--alarm-below=3")
    farm.daemon.kill()
    (farm.folder / "state/alarms.json").write_bytes(record)
    farm.start()
    farm.play(2, a=2.5)
    assert farm.news() == [("a", "below", True)]
    assert ((farm.folder / "state/alarms.json").read_bytes() == record) == (b"version" in record)


def test_a_place_has_alarms(farm, tmp_path):
    (tmp_path / "nodes.csv").write_text(POSITIONS)
    (tmp_path / "places.csv").write_text("id,x,y\nbed,0.5,0.5\n")
    files = "--graph", tmp_path / "nodes.csv", "--places", tmp_path / "places.csv"
    farm = farm(*files, config="[[alarms]]\nnodes = 'bed'\nbelow = 3")
    farm.play(3, 5)
    assert [(e["node"], e["measured"]) for e in farm.events] == [("bed", False)]
    assert farm.daemon.view.problems == {}


@pytest.mark.parametrize(
    ("options", "config", "words"),
    [
        (["--target-error=b=0.1"], "", "'b' as a quantity, but that is a node"),
        (["--unit=temp=°C", "--alarm-below=tmep=0"], "", "'tmep', which no node has reported"),
        (["--exclude=g"], "", "the node 'g', which has not been heard"),
        ([], "[[alarms]]\nnodes = ['a', 'A']\nbelow = 0", "the node 'A', which"),
    ],
)
def test_an_option_that_names_what_is_never_heard_is_a_problem(farm, options, config, words):
    farm = farm("--control=none", "--tick=1m", *options, config=config)
    assert any(words in sentence for sentence in farm.daemon.view.problems.values())


@pytest.mark.slow
def test_watching_tells_no_device_anything_keeps_a_seldom_sensor_and_says_what_it_could_save(farm):
    farm = farm()
    farm.send("seldom", 8)
    with capture_logs() as lines:
        farm.play(210)
    assert farm.json("nodes")["nodes"] == [*NODES, "seldom"]
    assert farm.events == []
    assert not [topic for topic in farm.retained if topic.startswith(ROOT + "nodes/")]
    assert sum("--control change would save" in line["event"] for line in lines) == 1


@pytest.mark.parametrize("earlier", [1, 40])
def test_a_crossing_is_raised_though_the_engine_was_busy_while_it_came_and_went(farm, earlier):
    farm = farm("--alarm-above=15")
    for value in [b"4.3"] * earlier + [b"15.2"] + [b"4.4"] * earlier:
        farm.daemon.router.take(ROOT + "nodes/a/reading", value, False)
    farm.send("b", 4.4)
    assert farm.news() == [("a", "above", True), ("a", "above", False)]


def test_a_device_is_told_its_limits_and_again_when_they_change(farm):
    farm = farm("--control=change", "--target-error=0.5", "--tick=1m", "--alarm-below=0")
    assert farm.json("nodes/a/threshold")["limits"] == [0, 0.5]
    farm.configure("[[alarms]]\nnodes = 'a'\nabove = 30\nhysteresis = 2")
    farm.daemon.reload(farm.setup())
    farm.play(2)
    assert farm.json("nodes/a/threshold")["limits"] == [0, 0.5, 28, 30]
    assert farm.json("nodes/b/threshold")["limits"] == [0, 0.5]


def test_a_new_sensor_s_first_reading_counts_as_soon_as_it_joins(farm):
    farm = farm("--alarm-below=3")
    farm.send("new", 2.5)
    farm.play(1)
    farm.send("new", 3.9)
    assert farm.news() == [("new", "below", True), ("new", "below", False)]


def test_without_memory_a_reading_outranks_the_field_and_an_unasked_node_has_alarms(farm, tmp_path):
    (tmp_path / "nodes.csv").write_text(POSITIONS)
    graph = "--graph", tmp_path / "nodes.csv"
    farm = farm(*graph, "--budget=4", "--tick=1m", "--alarm-below=0")
    asked = farm.json("selection")["nodes"]
    silent = dict.fromkeys(set(NODES) - set(asked))
    farm.play(2, **silent, **{asked[0]: -127})
    assert farm.news("below") == []
    farm.play(3, **silent, **dict.fromkeys(asked, -1.5))
    raised = {e["node"]: e["value"] if e["measured"] else None for e in farm.events}
    assert raised == silent | dict.fromkeys(asked, -1.5)
    farm.play(3, **silent)
    assert farm.json("alarms") == {"active": []}
