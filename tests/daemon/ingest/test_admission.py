"""A list of nodes that changes: discovery, leaving, aliases and reloads."""

import contextlib
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gfs_stream import Field
from gfs_stream.base.errors import InputError
from gfs_stream.daemon.core.batch import Change, Kind
from gfs_stream.daemon.core.decisions import TickClosed
from gfs_stream.devices.wire.payloads import Rejected
from tests.support.bench import Bench, setup_of


def test_a_newcomer_brings_its_reading_and_state_unless_a_fresher_one_comes(bench):
    site = bench([], discover=True)
    site.send("nodes/early/reading", "1")  # before the first tick
    assert site.open().joined == ["early"]
    site.send("readings", {"values": {"a": 2, "b": 3}})
    site.send("nodes/a/availability", "offline")
    site.send("nodes/a/battery", "50")
    batch = site.open()
    assert (batch.values, batch.joined) == ({"early": 1}, ["a", "b"])
    site.send("nodes/b/reading", "4")
    batch = site.take()
    assert site.named(batch) == {"b": 4}
    assert (batch.changes, batch.batteries) == ({"a": Change.OFFLINE}, {"a": 50})
    assert site.open().values == {"a": 2, "b": 4}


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
        assert len(site.fleet.devices) <= 50
    assert set(real) <= set(site.ids)
    assert "--max-nodes" in site.warnings[0]


STEPS = st.lists(st.tuples(st.sampled_from(["read", "read", "tick", "take"]), st.integers(0, 7)))


@settings(max_examples=30)
@given(STEPS)
def test_no_reading_reaches_another_node_however_the_threads_interleave(steps):
    site = Bench(setup_of(control="none", learn=False, max_nodes=4))
    site.open(0)
    for step, number in steps:
        if step == "read":
            with contextlib.suppress(Rejected):
                site.inbox.admit(str(number))
                site.inbox.add_readings({str(number): number}, None)
        elif step == "tick":
            site.inbox.open(site.inbox.tick + 1)
        elif site.inbox._backlog:
            site.engine.take(site.inbox.take())
    assert len(set(site.view.ids)) == len(site.view.ids) <= 4
    assert not site.metrics.rejections["internal_error"]
    for tick in site.view.recent:
        assert all(tick.ids[node] == str(n) for node, n in tick.readings.get(0, {}).items())


def test_a_node_that_leaves_is_released_and_leaves_home_assistant(bench):
    options = {"home_assistant": True, "quantities": ("t", "rh"), "units": {"t": "°C", "rh": "%"}}
    site = bench(["a", "b"], table='command-topic = "cmd/{id}"', **options)
    site.open(awake=["b"])
    for quantity in 0, 1:
        field = Field(np.arange(2) + 10.0 * quantity, np.ones(2), 1.0, np.arange(0), 0, 2, None)
        site.run(site.follow, TickClosed({quantity: field}))
    sensors = [json.loads(m.payload) for m in site.sent if b"/estimate" in m.payload]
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
    # Each node has two estimates and a problem sensor, and the network has six entities.
    assert sum(bool(kept) for t, kept in retained.items() if t.endswith("/config")) == 12


def test_a_reload_swaps_tables_and_devices_and_loses_no_reading(bench):
    site = bench(["a", "b"], "tasmota")
    site.open(awake=["b"])
    site.send("/tele/a/LWT", "Offline")
    site.send("/tele/b/SENSOR", {"S": {"Temperature": 1}})
    site.reload(table='preset = "zigbee2mqtt"\nthreshold = 0.5', aliases={"new": "a"})
    site.send("/zigbee2mqtt/new", {"temperature": 2})
    site.send("/zigbee2mqtt/a", {"temperature": 99})
    site.send("/zigbee2mqtt/a/availability", "")
    batch = site.open(awake=["a"])
    assert (batch.values, batch.changes["a"]) == ({"a": 2, "b": 1}, Change.ONLINE)
    assert batch.kinds["a"] == Kind(None, {"": 0.5})
    assert site.on("nodes/a/command") == [b"sleep", b"sample", b""]
    assert site.on("nodes/new/command") == []
    with pytest.raises(InputError, match="network needs a restart"):
        site.reload(network="other")
    assert site.read(("nodes/new/reading", "3")) == {"a": 3}
