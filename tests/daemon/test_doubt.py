"""Wherever a report may have been lost, the node's silence is no longer trusted."""

import json

import pytest
import structlog

from gfs_stream.cli.commands.run import setup_of
from gfs_stream.daemon.app.stepped import SteppedDaemon
from tests.daemon.actuation.support import Bridge, said
from tests.support.messaging import ROOT, START

TICK = 60
CHANGE = "--control", "change", "--max-error", "0.5", "--max-sleep", "60"
ZIGBEE = *CHANGE, "--preset", "zigbee2mqtt"


class Home:
    """Topics are under the network's root, unless they start with a slash."""

    def __init__(self, folder, *options):
        self.folder, self.now, self.sent, self.retained = folder, START, [], {}
        self.start(*options)

    def start(self, *options, backlog=None):
        """With a `backlog`, the broker has kept the session."""
        self.options = options or self.options
        arguments = ["--tick", f"{TICK}s", "--state-dir", str(self.folder), *self.options]
        self.daemon = SteppedDaemon(setup_of(arguments), self.now)
        self.connect(backlog)

    def connect(self, backlog=None):
        def fetch(topics):
            return {topic: self.retained[topic] for topic in topics if topic in self.retained}

        self.daemon.connect(fetch, backlog is not None)
        for topic, payload in backlog or ():
            self.daemon.receive(ROOT + topic, payload.encode(), qos=1)
        self.daemon.ready()
        self.wait(0)

    def stop(self, ticks):
        self._note(self.daemon.stop())
        self.now += ticks * TICK

    def wait(self, ticks):
        self.now += ticks * TICK
        self.daemon.advance(self.now)
        self._note(self.daemon.outgoing())

    def send(self, topic, payload, retained=False, qos=0):
        payload = payload if isinstance(payload, str) else json.dumps(payload)
        self.daemon.receive(_full(topic), payload.encode(), retained, qos)
        self.wait(0)

    def on(self, topic):
        return [message.payload for message in self.sent if message.topic == _full(topic)]

    def shown(self, key="states"):
        """By node, two ticks from now."""
        self.wait(2)
        nodes = json.loads(self.on("nodes")[-1])["nodes"]
        return dict(zip(nodes, json.loads(self.on("field")[-1])[key], strict=True))

    def _note(self, messages):
        self.sent += messages
        self.retained |= {m.topic: m.payload for m in messages if m.retain}


def _full(topic):
    return topic[1:] if topic.startswith("/") else ROOT + topic


@pytest.fixture
def logged():
    with structlog.testing.capture_logs() as lines:
        yield lines


@pytest.fixture
def own(tmp_path):
    """Device a reports at QoS 1, and b at QoS 0."""
    home = Home(tmp_path, *CHANGE)
    for step in range(4):
        home.send("nodes/a/reading", str(20 + step % 2 * 0.6), qos=1)
        home.send("nodes/b/reading", str(18 + step % 2 * 0.6))
        home.wait(1)
    assert home.shown() == {"a": "quiet", "b": "quiet"}
    yield home
    assert not home.daemon.metrics.rejections["internal_error"]
    home.daemon.kill()


@pytest.fixture
def zigbee(tmp_path):
    home = Home(tmp_path, *ZIGBEE)
    home.bridge = Bridge(home)
    home.bridge.announce(a=100, b=100)
    for step in range(4):
        for name in "ab":
            home.send(f"/zigbee2mqtt/{name}", {"temperature": 20 + step % 2 * 0.6, "humidity": 50})
        home.bridge.answer()
        home.wait(1)
    assert home.shown() == {"a": "quiet", "b": "quiet"}
    yield home
    assert not home.daemon.metrics.rejections["internal_error"]
    home.daemon.kill()


@pytest.mark.parametrize(
    ("away", "backlog", "state"),
    [
        (0, None, "unsure"),
        (5, None, "unsure"),
        (0, [], "quiet"),
        (5, [], "quiet"),
        (5, [("nodes/a/reading", "20.6")] * 100, "unsure"),  # the queue may have been full
    ],
)
def test_after_a_restart_only_a_whole_backlog_at_qos_1_keeps_the_trust(own, away, backlog, state):
    own.stop(away)
    own.start(backlog=backlog)
    assert own.shown() == {"a": state, "b": "unsure"}


def test_a_report_that_the_session_kept_is_used_even_after_a_kill(own):
    own.daemon.kill()
    own.now += 5 * TICK
    own.start(backlog=[("nodes/a/reading", "21.4")])
    assert own.shown() == {"a": "quiet", "b": "unsure"}
    assert own.shown("values")["a"] == pytest.approx(21.4, abs=0.5)


@pytest.mark.parametrize("backlog", [None, [], [("nodes/a/reading", "21.2")]])
def test_a_lost_connection_puts_every_node_in_doubt_until_it_reports(own, backlog):
    own.daemon.disconnect()
    own.wait(0.1)
    own.connect(backlog)
    assert own.shown() == {"a": "unsure", "b": "unsure"}
    own.send("nodes/b/reading", "19.2")
    assert own.shown() == {"a": "unsure", "b": "quiet"}


@pytest.mark.parametrize(
    ("messages", "state"),
    [
        ([("reading", "error")], "unsure"),
        ([("reading", "error"), ("reading", "21.2")], "quiet"),
        ([("reading", "21.2"), ("reading", "error")], "unsure"),
        ([("availability", "offline")], "missing"),
        ([("availability", "offline"), ("availability", "online")], "unsure"),
        ([("availability", "online")], "quiet"),
    ],
)
@pytest.mark.parametrize("is_killed", [False, True])
def test_the_last_of_a_ticks_messages_counts_and_is_logged(own, messages, state, is_killed):
    for leaf, payload in messages:
        own.daemon.router.take(f"{ROOT}nodes/a/{leaf}", payload.encode(), False)
    own.daemon.run_engine()
    assert own.shown() == {"a": state, "b": "quiet"}
    if is_killed:
        before = own.daemon.view.quantities[0].conditions
        own.daemon.kill()
        own.daemon = SteppedDaemon(own.daemon.runtime.setup, own.now)
        after = own.daemon.view.quantities[0].conditions
        assert after.causes.tolist() == before.causes.tolist()


def test_a_device_that_leaves_straight_after_its_report_is_asleep_even_after_a_restart(own):
    own.send("nodes/a/availability", "online")
    own.send("nodes/a/reading", "21.2", qos=1)
    own.send("nodes/a/availability", "offline")
    assert own.shown()["a"] == "quiet"
    own.stop(1)
    own.start(backlog=[])
    own.send("nodes/a/availability", "offline", retained=True)
    assert own.shown()["a"] == "quiet"
    own.send("nodes/a/availability", "online")
    own.send("nodes/a/reading", "20.6")
    own.wait(1)
    own.send("nodes/a/availability", "offline")
    assert own.shown()["a"] == "missing"


def test_a_device_that_keeps_a_wider_threshold_is_told_again_once(zigbee, logged):
    told = len(zigbee.bridge.requests)
    for step in range(12):
        zigbee.send("/zigbee2mqtt/a", {"temperature": 22.13 + step % 2 * 2})
        zigbee.send("/zigbee2mqtt/b", {"temperature": 20 + step % 2 * 0.6})
        zigbee.bridge.answer()
        zigbee.wait(9)
    assert [request["id"] for request in zigbee.bridge.requests[told:]] == ["a"]
    assert len(said(logged, "'a' does not follow its threshold. It is told")) == 1


def test_a_lively_shelly_that_calms_down_is_not_missed_before_its_heartbeat(tmp_path):
    home = Home(tmp_path, "--control", "none", "--no-learn", "--preset", "shelly")
    for _ in range(10):
        home.send("/a/status/temperature:0", {"tC": 20})
        home.send("/a/online", "false")
        home.wait(5)
    home.wait(110)
    assert home.shown() == {"a": "resting"}
    home.wait(15)
    assert home.shown() == {"a": "missing"}
    home.daemon.kill()


def test_a_shelly_that_was_heard_once_stays_until_its_heartbeat(tmp_path):
    home = Home(tmp_path, *CHANGE[:-1], "8", "--preset", "shelly")
    home.send("/a/status/temperature:0", {"tC": 20})
    for step in range(40):
        home.send("nodes/b/reading", str(step % 2))
        home.wait(1)
    assert "a" in home.shown()
    home.daemon.kill()


def test_in_shadow_mode_a_reading_after_those_selected_is_in_its_ticks_field(tmp_path):
    home = Home(tmp_path, "--no-commands", "--budget", "1")
    for tick in range(6):
        home.wait(1)
        for name in [*json.loads(home.on("selection")[-1])["nodes"], "a", "b", "c"]:
            home.send(f"nodes/{name}/reading", str(20 + tick / 10))
    assert json.loads(home.on("field")[-1])["states"] == ["measured"] * 3
    home.daemon.kill()


def test_a_lorawan_device_has_its_threshold_only_after_its_next_report(tmp_path):
    config = tmp_path / "gfs.toml"
    config.write_text(
        '[[devices]]\nreading-topic = "up/{app}/{id}"\ninterval-topic = "down/{app}/{id}"\n'
        'interval-payload = "{change}"\n'
    )
    home = Home(tmp_path / "state", *CHANGE, "--config", str(config))
    home.send("/up/farm/a", "20")
    home.wait(2)
    assert home.on("/down/farm/a") and home.shown()["a"] != "quiet"
    home.send("/up/farm/a", "21")
    assert home.shown()["a"] == "quiet"
    home.daemon.kill()


def test_a_bridges_old_cache_does_not_pass_for_a_report(zigbee):
    zigbee.send("/zigbee2mqtt/bridge/state", "offline")
    zigbee.wait(30)
    zigbee.send("/zigbee2mqtt/bridge/state", "online")
    zigbee.send("/zigbee2mqtt/a", {"temperature": 20.6, "humidity": 50})
    zigbee.send("/zigbee2mqtt/b", {"temperature": 21.2, "humidity": 50})
    assert zigbee.shown() == {"a": "unsure", "b": "quiet"}
    zigbee.wait(30)  # its heartbeat is long past, so only another key can have caused this
    zigbee.send("/zigbee2mqtt/a", {"temperature": 20.6, "humidity": 55})
    assert zigbee.shown()["a"] == "unsure"


@pytest.mark.parametrize(("shift", "value", "state"), [(0, 21.2, "quiet"), (-3600, 24, "unsure")])
def test_a_repeat_loses_nothing_but_a_stale_report_may_be_news(zigbee, shift, value, state):
    seen = zigbee.now
    zigbee.send("/zigbee2mqtt/a", {"temperature": 21.2, "last_seen": 1000 * seen})
    zigbee.send("/zigbee2mqtt/a", {"temperature": value, "last_seen": 1000 * (seen + shift)})
    assert zigbee.shown() == {"a": state, "b": "quiet"}


def test_a_device_that_rejoins_is_told_again_and_doubted_until_it_confirms_and_reports(zigbee):
    told = len(zigbee.bridge.requests)
    event = {"type": "device_announce", "data": {"friendly_name": "a"}}
    zigbee.send("/zigbee2mqtt/bridge/event", event)
    assert [request["id"] for request in zigbee.bridge.requests[told:]] == ["a"]
    assert zigbee.shown() == {"a": "unsure", "b": "quiet"}
    zigbee.send("/zigbee2mqtt/a", {"temperature": 21.2})
    assert zigbee.shown()["a"] != "quiet"
    zigbee.bridge.answer()
    zigbee.send("/zigbee2mqtt/a", {"temperature": 20.6})
    assert zigbee.shown() == {"a": "quiet", "b": "quiet"}


def test_two_daemons_that_steer_one_device_say_so_and_do_not_fight_for_long(zigbee, logged):
    told = len(zigbee.bridge.requests)
    theirs = zigbee.bridge.requests[-1] | {"reportable_change": 200}
    for step in range(8):
        reply = {"status": "ok", "data": theirs, "transaction": theirs["transaction"]}
        zigbee.send("/zigbee2mqtt/bridge/response/device/configure_reporting", reply)
        zigbee.send(f"/zigbee2mqtt/{theirs['id']}", {"temperature": 20 + step % 2 * 0.6})
        zigbee.bridge.answer()
        zigbee.wait(1)
    assert len(zigbee.bridge.requests) - told == len(said(logged, "another --network")) == 3


@pytest.mark.parametrize("control", ["change", "interval", "ahead"])
def test_devices_that_were_left_on_sleep_are_woken_under_another_control(tmp_path, control):
    home = Home(tmp_path, "--control", "now", "--budget", "1", "--no-learn")
    for _ in range(3):
        home.send("readings", {"values": {"a": 1, "b": 2, "c": 3}})
        home.wait(1)
    assert b"sleep" in home.retained.values()
    home.stop(1)
    home.start("--control", control, "--target-error", "0.5")
    assert b"sleep" not in home.retained.values()
    home.daemon.kill()
