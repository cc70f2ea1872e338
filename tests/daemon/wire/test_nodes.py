"""A list of nodes that changes: discovery, leaving, aliases and reloads."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gfs_stream.base.errors import InputError
from gfs_stream.daemon.ingest import Change, Inbox, Kind
from gfs_stream.daemon.monitoring.metrics import Metrics
from gfs_stream.devices.payloads import Rejected


def test_a_newcomer_brings_its_reading_and_state_unless_a_fresher_one_comes(bench):
    site = bench([], discover=True)
    site.send("nodes/early/reading", "1")  # before the first tick
    assert site.open().joined == ["early"]
    site.send("readings", {"values": {"a": 2, "b": 3}})
    site.send("nodes/a/availability", "offline")
    site.send("nodes/a/battery", "50")
    span = site.open()
    assert (span.values, span.joined) == ({"early": 1}, ["a", "b"])
    site.send("nodes/b/reading", "4")
    span = site.wire.inbox.take(1)
    assert site.named(span) == {"b": 4}
    assert (span.changes.tolist(), span.batteries) == ([0, Change.OFFLINE, 0], {1: 50})
    assert site.open().values == {"a": 2}


def test_only_a_device_with_a_valid_reading_joins(bench):
    site = bench([], "zigbee2mqtt", "homie", discover=True)
    reading = {"temperature": 20}
    junk = ["bridge", "bridge/state/x", "lamp/set", "lamp/get", "null", " ", "x" * 300, "{id}"]
    site.read(
        *((f"/zigbee2mqtt/{name}", reading) for name in junk),
        ("/zigbee2mqtt/old", reading, True),
        ("/zigbee2mqtt/lamp", {"state": "ON"}),
        ("/zigbee2mqtt/dead", {"temperature": None}),
        ("/zigbee2mqtt/hall/humidity", "55"),
        ("nodes/ghost/availability", "online"),
        ("readings", {"values": {"": 1, "a\nb": 1, "word": "ON"}}),
        ("/zigbee2mqtt/upstairs/hall", reading),
        ("/homie/5/shed/air/temperature", "20"),
    )
    assert site.ids == ("upstairs/hall", "shed")


def test_a_flood_neither_grows_state_nor_keeps_real_sensors_out(bench):
    table = 'reading-topic = "all"\nid-path = "$key"\ncontrol = "ahead"'
    site = bench([], table=table, discover=True, max_nodes=10)
    site.open(length=60)
    for tick in range(12):
        flood = {f"junk-{tick}-{number}": 1 for number in range(200)}
        real = {f"real-{number}": 20 for number in range(2 if tick < 5 else 6)}
        site.read(("/all", flood | real))
        assert len(site.ids) == 10
        assert len(site.wire.router.freshness) <= 50
    assert set(real) <= set(site.ids)
    assert "--max-nodes" in site.warnings[0]


STEPS = st.lists(
    st.tuples(st.sampled_from(["read", "read", "tick", "take", "shuffle"]), st.integers(0, 7))
)


@given(STEPS)
def test_no_reading_reaches_another_node_however_the_threads_interleave(steps):
    ids = ["0", "1", "2"]
    inbox, ended = Inbox(ids, Metrics("default"), max_nodes=5), 1
    inbox.open(0)
    for step, number in steps:
        if step == "read":
            try:
                inbox.admit(str(number))
                inbox.add_readings({str(number): number}, None)
            except Rejected:
                pass
        elif step == "tick":
            inbox.open(inbox.tick + 1)
            ended += 1
        elif ended:
            span, ended = inbox.take(0), ended - 1
            assert all(ids[node] == str(n) for node, n in span.readings.get(0, {}).items())
            ids = [name for name in ids if name not in span.displaced] + span.joined
            assert len(set(ids)) == len(ids) <= 5
            if step == "shuffle":
                ids = [name for name in reversed(ids) if name != str(number)]
            inbox.set_nodes(ids)


def test_a_node_that_leaves_is_released_and_leaves_home_assistant(bench):
    options = {"home_assistant": True, "quantities": ("t", "rh"), "units": {"t": "°C", "rh": "%"}}
    site = bench(["a", "b"], table='command-topic = "cmd/{id}"', **options)
    site.open(awake=["b"])
    for quantity in 0, 1:
        field = SimpleNamespace(
            tick=0, values=np.arange(2) + 10 * quantity, std=np.ones(2), wild=[]
        )
        site.run(site.wire.follow_field, field, quantity)
    sensors = [json.loads(m.payload) for m in site.sent if m.topic.startswith("homeassistant")]
    assert {
        (
            s["name"],
            s["unit_of_measurement"],
            json.loads(site.on("/" + s["state_topic"])[-1])["value"],
        )
        for s in sensors
    } == {("a t", "°C", 0), ("b t", "°C", 1), ("a rh", "%", 10), ("b rh", "%", 11)}

    site.set_nodes(["b", "c"])
    site.open(awake=["b"])
    assert site.on("nodes/a/command") == [b"sleep", b"sample", b""]
    assert site.on("/cmd/a") == [b"sleep", b"sample"]
    assert (site.on("nodes/b/command"), site.on("nodes/c/command")) == ([b"sample"], [b"sleep"])
    retained = {m.topic: m.payload for m in site.sent if m.retain}
    assert not [
        topic for topic, kept in retained.items() if b"nodes/a/" in topic.encode() + kept and kept
    ]
    assert sum(bool(kept) for t, kept in retained.items() if t.startswith("homeassistant")) == 4


def test_a_reload_swaps_tables_and_devices_and_loses_no_reading(bench):
    site = bench(["a", "b"], "tasmota")
    site.open(awake=["b"])
    site.send("/tele/a/LWT", "Offline")
    site.send("/tele/b/SENSOR", {"S": {"Temperature": 1}})
    site.reload(table='preset = "zigbee2mqtt"\nthreshold = 0.5', aliases={"new": "a"})
    site.send("/zigbee2mqtt/new", {"temperature": 2})
    site.send("/zigbee2mqtt/a", {"temperature": 99})
    site.send("/zigbee2mqtt/a/availability", "")
    span = site.open(awake=["a"])
    assert (span.values, span.changes[0]) == ({"a": 2, "b": 1}, Change.ONLINE)
    assert span.kinds == {0: Kind(None, {0: 0.5})}
    assert site.on("nodes/a/command") == [b"sleep", b"sample", b""]
    assert site.on("nodes/new/command") == [b"sleep", b"sample"]
    with pytest.raises(InputError, match="network needs a restart"):
        site.reload(network="other")
    assert site.read(("nodes/new/reading", "3")) == {"a": 3}
