"""The daemon, devices and a gateway on the example site's broker and ACL."""

import subprocess

import pytest
from paho.mqtt.client import topic_matches_sub

from gfs_stream.devices.wire.topics import Topics
from tests.support.grid import write_grid
from tests.support.waiting import require, wait_until


@pytest.fixture
def run(machine, site_broker, start_daemon):
    def start(*arguments, count=36):
        write_grid(machine.path("/data/nodes.csv"), count=count)
        options = ["--graph", machine.path("/data/nodes.csv"), "--budget", 8, "--tick", "external"]
        options += ["--username", "gfs-stream", *arguments]
        return start_daemon(site_broker, *options, env={"GFS_PASSWORD": "gfs-stream-secret"})

    return start


@pytest.fixture
def log_in(site_broker, connect):
    return lambda user: connect(site_broker, login=(user, f"{user}-secret"))


@pytest.mark.slow
def test_a_device_is_heard_and_told_for_itself_only(run, log_in):
    daemon = run("--include", "n0,n1", "--estimates")
    device, gateway, viewer = log_in("n0"), log_in("gateway"), log_in("viewer")
    gateway.tick(0)
    wait_until(lambda: device.last("nodes/n0/command") == b"sample")
    device.publish("nodes/n1/reading", "99")
    device.publish("nodes/n1/availability", "offline")
    device.publish("readings", {"values": {"n1": 99}})
    viewer.publish("tick", {"tick": 50})
    device.publish("nodes/n0/reading", "21.5")
    device.publish("nodes/n0/availability", "offline", retain=True)

    assert gateway.tick(1)["removed"].count("n0") == 1
    field = viewer.json("field", tick=0)
    assert (field["samples"], set(field["values"])) == (1, {21.5})
    assert viewer.json("nodes/n1/estimate")["value"] == 21.5
    assert daemon.metric("gfs_nodes", state="offline") == 1
    assert daemon.metric("gfs_ticks_total") == 2
    assert device.last("nodes/n0/command") != b"sleep"  # it is included
    assert list(device.heard) == ["gfs/default/nodes/n0/command"]


@pytest.mark.slow
@pytest.mark.parametrize("style", ["--batched", "--per-node"])
def test_a_gateway_over_tls_and_the_daemon_are_denied_nothing(machine, run, style):
    daemon = run("--estimates", "--mqtt-version", "5")
    simulator = machine.start(
        "gfs-sim",
        *("run", "--graph=/data/nodes.csv", "--pace=lockstep", "--ticks=5", style),
        *("--broker=mqtts://127.0.0.1:8883", "--ca-file=/etc/ca.pem", "--username=gateway"),
        env={"GFS_PASSWORD": "gateway-secret"},
    )
    assert simulator.wait(60) == 0, machine.log
    daemon.wait_metric("gfs_fields_total", 5)
    assert daemon.metric("gfs_reconstruction_mse") > 0
    assert daemon.metric("gfs_nodes", state="offline") > 0
    assert daemon.metric("gfs_publishes_refused_total") == 0
    assert "ACL" not in daemon.log


@pytest.mark.slow
def test_the_daemon_can_resume_and_notice_a_second_one(run, log_in):
    first = run()
    log_in("gateway").tick(0)
    assert first.stop() == 0
    assert "Resuming" in run().log
    with pytest.raises(AssertionError, match="another daemon already serves"):
        run()


@pytest.mark.slow
def test_the_queue_holds_more_retained_messages_than_the_default_does(run, log_in):
    gateway = log_in("gateway")
    for node in range(1500):
        gateway.publish(f"nodes/n{node}/availability", "offline", retain=True, wait=node == 1499)
    daemon = run("--mqtt-version", "3.1.1", count=1600)
    daemon.wait_metric("gfs_nodes", 1500, state="offline")
    assert daemon.metric("gfs_broker_losses_total") == 0


def test_the_daemon_is_allowed_every_topic_of_the_network(deploy):
    rules = (deploy / "mosquitto/acl").read_text().split("\nuser ")[1].splitlines()
    assert rules[0] == "gfs-stream"
    allowed = [rule.split()[-1] for rule in rules if rule.startswith("topic ")]
    for name, topic in vars(Topics("default")).items():
        assert name == "root" or any(topic_matches_sub(each, topic) for each in allowed), name


def test_nobody_gets_in_without_a_password(site_broker):
    command = [require("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(site_broker.port)]
    done = subprocess.run([*command, "-t", "a", "-n"], capture_output=True, text=True, timeout=20)
    assert "not authorised" in done.stderr
