"""Brokers that depart from Mosquitto's ways."""

import asyncio

import pytest

from gfs_stream.daemon.transport import probe
from tests.support import brokers
from tests.support.grid import write_grid
from tests.support.release import release
from tests.support.waiting import wait_until

NAMES = ["hall", "cellar", "room.1", "room 2", "attic", "shed"]


@pytest.fixture
def site(tmp_path, request, start_daemon, connect):
    def start(kind, *arguments, before=lambda client: None):
        (folder := tmp_path / "broker").mkdir()
        server = brokers.Server(folder)
        request.addfinalizer(server.kill)
        kind(server)
        client = connect(server, listen=["selection", "field", "nodes/+/command"])
        before(client)
        write_grid(tmp_path / "nodes.csv", NAMES)
        options = "--graph", tmp_path / "nodes.csv", "--budget", 6, "--tick", "external"
        return start_daemon(server, *options, *arguments), client, server

    return start


def offline(client):
    client.publish("nodes/shed/availability", "offline", retain=True)
    client.publish("/tele/attic/LWT", "Offline", retain=True)


@pytest.mark.slow
def test_rabbitmq_which_retains_nothing_for_wildcards_and_splits_at_dots(site):
    daemon, client, server = site(brokers.rabbitmq, "--preset", "tasmota", before=offline)
    for tick, topic in enumerate(["nodes/{}/reading", "/tele/{}/SENSOR"]):
        assert set(client.tick(tick)["nodes"]) == set(NAMES[:4])
        for name in NAMES[:4]:
            client.publish(topic.format(name), {"value": 20, "AM2301": {"Temperature": 20}})
        assert client.json("field", tick=tick)["samples"] == 4
    assert '"warning"' not in daemon.log
    assert daemon.stop() == 0
    assert "Released 6 nodes" in release(server).stdout
    wait_until(lambda: client.all("nodes/shed/command") == [b"sleep", b"sample", b""])


@pytest.mark.slow
def test_nats_which_drops_a_client_for_a_dot_or_a_space(site):
    daemon, client, _ = site(brokers.nats, before=offline)
    assert set(client.tick(0)["nodes"]) == set(NAMES[:5])
    for level in "hall", "cellar", "attic", "room%2E1", "room%202":
        wait_until(lambda level=level: client.last(f"nodes/{level}/command") == b"sample")
        client.publish(f"nodes/{level}/reading", "20")
    assert client.json("field", tick=0)["samples"] == 5
    assert daemon.metric("gfs_broker_connections_total") == 1
    assert "drops a client that puts '.' in a topic" in daemon.log


@pytest.mark.slow
def test_amqtt_which_never_answers_mqtt_5(site):
    _, client, _ = site(brokers.amqtt, before=offline)
    assert set(client.tick(0)["nodes"]) == set(NAMES[:5])


@pytest.mark.parametrize("comes_late", [True, False])
def test_a_probe_that_is_overtaken_is_lost_only_if_it_never_comes(monkeypatch, comes_late):
    monkeypatch.setattr(probe, "_GRACE", 0.01)
    probes = probe.Probes(probe.Identity.new())
    first, second = probes.next(True, True), probes.next(True, True)
    probes.take(second)
    if comes_late:
        probes.take(first)
    assert asyncio.run(probes.any_lost()) != comes_late
