"""The player against the real daemon and Mosquitto."""

import csv
import json
import math
import time

import numpy as np
import pytest

from gfs_sim.paper.scenario import Conditions, paper_world
from gfs_sim.player.player import Playback, play
from gfs_sim.world.graphs import generate
from gfs_sim.world.recording import recorded_world
from gfs_sim.world.troubles import Troubles, add_troubles
from gfs_stream.base.errors import InputError
from gfs_stream.daemon.transport.broker import Broker, run_loop
from gfs_stream.devices.wire.outgoing import decode_field
from gfs_stream.network import read_readings, write_network
from tests.support.waiting import free_port, wait_until

NETWORK = generate("sensor", 120, np.random.default_rng(0))
EVERY_TROUBLE = Troubles(
    lost=0.02, late=0.02, duplicated=0.05, stuck=0.002, deaths=0.002, outages=0.1, repair_ticks=5
)


def new_world(troubles=None):
    world = paper_world(NETWORK, 6, Conditions(snr_db=20), np.random.default_rng(1))
    add_troubles(world, troubles or Troubles(), NETWORK.weights, np.random.default_rng(2))
    return world


def played(broker, world=None, on_tick=lambda _: None, network="default", wait=30, **playback):
    results = []

    def record(result):
        results.append(result)
        on_tick(result)

    url, settings = getattr(broker, "url", broker), Playback(wait=wait, **playback)
    run_loop(play(world or new_world(), Broker(url), network, settings, record))
    return results


def fields(results):
    return [result.tick for result in results if result.reconstructed]


@pytest.fixture
def serve(broker, start_daemon, tmp_path):
    graph = tmp_path / "network.npz"
    write_network(NETWORK, graph)
    options = ("--graph", graph, "--budget", 18, "--bandwidth", 6, "--tick", "external")
    return lambda *more, **how: start_daemon(broker, *options, *more, **how)


def test_the_daemon_sees_the_world_and_both_measure_the_same_error(broker, serve):
    daemon = serve("--audit", 2)
    results = played(broker, ticks=30)
    assert fields(results) == list(range(1, 31))
    assert results[0].online == 96
    assert daemon.metric("gfs_nodes", state="online") == results[-1].online
    daemon.wait_metric("gfs_reconstruction_mse", pytest.approx(results[-1].mse))
    assert daemon.metric("gfs_audit_mse") > 0
    assert not daemon.metric("gfs_messages_rejected_total")


def test_a_seed_gives_the_same_run_at_any_speed_batched_or_not(broker, serve):
    serve("--network", "fast", ready=False)
    serve("--network", "slow", ready=False)
    fast = played(broker, new_world(EVERY_TROUBLE), network="fast", ticks=40)
    slow = played(
        broker, new_world(EVERY_TROUBLE), network="slow", ticks=40, per_node=True, period=0.03
    )
    assert fields(fast) == fields(slow) == list(range(1, 41))
    assert any(result.latency is None for result in fast), "no reading went missing"
    assert [(r.selected.tolist(), r.mse) for r in fast] == [
        (r.selected.tolist(), r.mse) for r in slow
    ]


def test_ticks_with_no_readings_or_some_missing_do_not_stall_it(broker, serve):
    serve()
    values = np.ones((4, 120))
    values[1] = np.nan
    world = recorded_world(NETWORK.ids, values)
    add_troubles(world, Troubles(lost=0.5), None, np.random.default_rng(0))
    results = played(broker, world, ticks=4)
    assert [result.reconstructed for result in results] == [True, False, True, True]


def test_thinned_binary_fields_are_scored_when_they_come(broker, serve):
    serve("--field-every", 3, "--field-format", "binary")
    results = played(broker, ticks=7)
    assert len(fields(results)) == 7
    assert [result.tick for result in results if result.mse is not None] == [1, 4, 7]


def test_one_run_can_follow_another_on_the_same_daemon(broker, serve):
    serve()
    for ticks in (1, 1, 5, 3):
        assert len(fields(played(broker, ticks=ticks))) == ticks


def test_it_waits_through_left_overs_for_a_daemon_that_starts_later(broker, serve, connect):
    client = connect(broker, listen=())
    client.publish("status", "online", retain=True)
    client.publish("nodes", {"nodes": ["old"]}, retain=True)
    client.publish("selection", {"tick": 1, "nodes": ["old"], "added": [], "audit": []}, True)
    client.publish("summary", {"tick": 1, "estimated_mse": 99}, retain=True)
    client.publish("nodes/7/availability", "offline", retain=True)
    daemon = serve(ready=False)
    results = played(broker, recorded_world(NETWORK.ids, np.ones((3, 120))), ticks=3)
    assert fields(results) == [1, 2, 3]
    assert results[0].estimated_mse < 99
    assert daemon.metric("gfs_nodes", state="online") == 120


@pytest.mark.parametrize("per_node", [False, True])
def test_every_tick_gets_its_field_through_kills_of_daemon_and_broker(broker, serve, per_node):
    daemons = [serve()]

    def strike(result):
        if result.tick in (10, 30):
            daemons[-1].kill()
        if result.tick in (20, 30):
            broker.kill()
            broker.start()
        if result.tick in (10, 30):
            daemons.append(serve(ready=False))

    results = played(broker, on_tick=strike, ticks=40, per_node=per_node)
    assert fields(results) == list(range(1, 41))
    assert daemons[-1].metric("gfs_nodes", state="online") == results[-1].online


def test_in_real_time_the_world_goes_on_without_the_daemon(broker, serve):
    daemon = serve()
    started, results = time.monotonic(), []

    def strike(result):
        results.append(result)
        if result.reconstructed:
            daemon.kill()

    with pytest.raises(ConnectionError, match="no daemon"):
        played(broker, on_tick=strike, lockstep=False, period=0.1, wait=1.5)
    assert fields(results)
    assert [result.selected for result in results[-2:]] == [None, None]
    assert len(results) <= (time.monotonic() - started) / 0.1


def test_a_daemon_with_other_nodes_is_refused_and_told_no_availability(broker, serve, connect):
    serve()
    client = connect(broker, listen=("availability",))
    with pytest.raises(InputError, match=r"120 nodes are not the simulator's 2 .* 'x'"):
        played(broker, recorded_world(("0", "x"), np.ones((1, 2))))
    assert not client.heard


def test_a_daemon_on_its_own_clock_is_named_as_the_cause(broker, serve, connect):
    serve("--tick", "20ms")
    connect(broker, listen=("selection",)).json("selection", lambda chosen: chosen["tick"] > 5)
    with pytest.raises(InputError, match="--tick external"):
        played(broker)


def test_no_daemon_and_no_broker_are_told_apart(broker):
    with pytest.raises(ConnectionError, match="no daemon on network 'default'"):
        played(broker, wait=1)
    with pytest.raises(ConnectionError, match="no broker at"):
        played(f"mqtt://127.0.0.1:{free_port()}", wait=0.3)


def test_a_refused_login_ends_it_at_once(new_broker, tmp_path):
    (tmp_path / "passwords").touch(0o600)
    broker = new_broker(f"password_file {tmp_path / 'passwords'}").start()
    with pytest.raises(InputError, match="refused the login"):
        played(broker)


def test_a_month_of_molene_has_a_field_for_every_hour(real_data, broker, start_daemon, connect):
    folder = real_data / "molene"
    options = ("--budget", 11, "--bandwidth", 3, "--tick", "external")
    start_daemon(broker, "--graph", folder / "nodes.csv", *options)
    client = connect(broker, listen=("nodes", "selection", "field"))
    table = read_readings(folder / "readings.csv")
    results = played(broker, recorded_world(table.ids, table.values), ticks=744)
    assert fields(results) == list(range(1, 745))

    # The same error again, from the file's text and a bystander's record of the messages.
    wait_until(lambda: len(client.all("field")) == 744, "every field")
    with (folder / "readings.csv").open() as file:
        hours = list(csv.DictReader(file))
    ids, errors, baseline = client.json("nodes")["nodes"], [], []
    for hour, selection, field in zip(
        hours, client.all("selection"), client.all("field"), strict=True
    ):
        sampled = json.loads(selection)["nodes"]
        mean = np.mean([float(hour[name]) for name in sampled])
        for name, estimate in zip(ids, decode_field(field)["values"], strict=True):
            if hour[name] and name not in sampled:
                errors.append(estimate - float(hour[name]))
                baseline.append(mean - float(hour[name]))
    assert sum(result.unsampled_count for result in results) == len(errors)
    assert math.isclose(sum(result.unsampled_error for result in results), np.dot(errors, errors))
    assert np.dot(errors, errors) < np.dot(baseline, baseline)
