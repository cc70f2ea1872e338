"""Brokers and daemons that die, freeze, drop messages or meet a twin."""

import json
import resource
import sys

import psutil
import pytest

from tests.support.grid import write_grid
from tests.support.waiting import wait_until


def test_a_broker_absent_at_start_then_killed_and_restarted_empty(
    tmp_path, new_broker, start_daemon, connect
):
    broker, truth = new_broker(), write_grid(tmp_path / "nodes.csv")
    daemon = start_daemon(
        broker, "--graph", tmp_path / "nodes.csv", "--budget", 8, "--tick", "external", ready=False
    )
    daemon.wait_unready("cannot connect")
    assert daemon.get("/healthz")[0] == 200
    broker.start()
    daemon.wait_ready()
    before = connect(broker)
    selection = before.tick(3)
    before.publish("readings", {"values": truth})
    field = before.json("field")

    broker.kill()
    before.close()
    daemon.wait_unready()
    broker.start()
    daemon.wait_ready()
    after = connect(broker)
    assert (after.json("selection"), after.json("field")) == (selection, field)
    assert after.json("nodes")["nodes"] == list(truth)
    wait_until(lambda: after.last("status") == b"online")
    wait_until(lambda: all(after.last(f"nodes/{node}/command") for node in truth))
    assert awake(after, truth) == set(selection["nodes"])
    assert len(after.tick(4)["nodes"]) == 8
    assert "Traceback" not in daemon.log


def awake(client, ids):
    return {node for node in ids if client.last(f"nodes/{node}/command") == b"sample"}


def test_a_frozen_broker(open_site, broker):
    site = open_site("--keepalive", 2)
    broker.freeze()
    site.daemon.wait_unready("does not answer")
    # Once it has given the connection up, a thaw lets the old last will loose on the new one.
    process = psutil.Process(site.daemon.process.pid)

    def ports():
        return {
            c.laddr.port
            for c in process.net_connections()
            if c.raddr and c.raddr.port == broker.port
        }

    first = ports()
    wait_until(lambda: ports() - first, "a new connection")
    broker.thaw()
    site.daemon.wait_ready()
    assert site.answer(site.client.tick(0))["samples"] == 8
    wait_until(lambda: site.client.last("status") == b"online")
    assert "Traceback" not in site.daemon.log


def test_sigterm_works_with_a_frozen_broker(open_site, broker):
    site = open_site()
    broker.freeze()
    assert site.daemon.stop() == 0


def test_sigterm_again_and_again_still_ends_cleanly(open_site):
    site = open_site()
    process = site.daemon.process
    wait_until(lambda: process.terminate() or process.poll() is not None, "the daemon's end")
    assert process.returncode == 0
    assert "Traceback" not in site.daemon.log
    wait_until(lambda: site.client.last("status") == b"offline")


def test_a_killed_daemon_resumes_its_selection_and_knows_who_was_offline(
    open_site, broker, start_daemon, connect
):
    site = open_site("--max-exchanges", 0)
    offline = []
    for tick in range(4):
        selection = site.client.tick(tick)
        offline.append(selection["nodes"][tick])
        site.client.publish("availability", {"offline": offline})
    site.client.publish("availability", {"online": offline[:2]})  # a fresh choice would want these
    selection = site.client.tick(4)
    wait_until(lambda: awake(site.client, site.truth) == set(selection["nodes"]))
    site.daemon.kill()
    wait_until(lambda: site.client.last("status") == b"offline")

    daemon, listener = start_daemon(broker, *site.arguments), connect(broker)
    resumed = site.client.tick(5)
    assert (resumed["nodes"], resumed["added"], resumed["removed"]) == (selection["nodes"], [], [])
    assert daemon.metric("gfs_nodes", state="offline") == 2
    wait_until(lambda: all(len(listener.all(f"nodes/{node}/command")) == 2 for node in site.truth))
    assert all(len(set(listener.all(f"nodes/{node}/command"))) == 1 for node in site.truth)


@pytest.mark.parametrize("change", ["budget", "nodes", "version", "selected", "offline"])
def test_a_foreign_or_damaged_state_does_no_harm(open_site, change):
    site = open_site()
    site.client.publish("availability", {"offline": ["n0"]})
    before = site.client.tick(0)
    assert site.daemon.stop() == 0
    state = site.client.json("state")
    if change in ("version", "selected", "offline"):
        damage = {"version": 3, "selected": [-1, 99], "offline": "AA=="}[change]
        site.client.publish("state", state | {change: damage}, retain=True)

    site = open_site(budget=5 if change == "budget" else 8, count=30 if change == "nodes" else 36)
    selection = site.client.tick(1)
    assert len(selection["added"]) == (5 if change == "budget" else 8)
    assert site.daemon.metric("gfs_nodes", state="offline") == (change == "budget")
    assert set(selection["removed"]) == set(before["nodes"]) - set(selection["nodes"])
    wait_until(lambda: awake(site.client, site.truth) == set(selection["nodes"]))


def test_a_state_of_version_1_is_resumed(broker, connect, open_site):
    stored = (
        '{"version":1,"nodes":"d180340bd42cd859","model":[1.10352,1.33432,1.58784,1.4089],'
        '"budget":3,"tick":41,"selected":[1,2,3],"offline":"gAAAAAA=","holds":[[5,9,0]]}'
    )
    connect(broker).publish("state", stored, retain=True)
    site = open_site("--max-exchanges", 0, budget=3)
    assert site.client.tick(42)["nodes"] == ["n1", "n2", "n3"]
    assert site.daemon.metric("gfs_nodes", state="silent") == 1
    assert site.daemon.metric("gfs_nodes", state="offline") == 1


@pytest.mark.parametrize("version", ["auto", "3.1.1"])
def test_5000_retained_availabilities_on_a_default_mosquitto(open_site, broker, connect, version):
    devices = connect(broker, listen=())
    for node in range(5000):
        devices.publish(f"nodes/n{node}/availability", "offline", retain=True, wait=node == 4999)
    site = open_site("--bandwidth", 4, "--no-commands", "--mqtt-version", version, count=5010)
    assert min(site.client.tick(0)["nodes"]) >= "n5000"
    assert site.daemon.metric("gfs_nodes", state="offline") == 5000
    assert site.daemon.metric("gfs_broker_losses_total") == (version == "3.1.1")
    assert ("max_queued_messages" in site.daemon.log) == (version == "3.1.1")


def test_a_flood_of_ticks_loses_no_availability_and_every_tick_is_counted(open_site):
    site = open_site(
        "--no-commands", "--silent-ticks", 0, budget=100, count=400, listen=["selection"]
    )
    for tick in range(2000):
        state = "offline" if tick < 400 or tick % 5 == 0 else "online"
        if tick < 800:
            site.client.publish(f"nodes/n{tick % 400}/availability", state, wait=False)
        site.client.publish("readings", {"values": {"n1": 19}}, wait=False)
        site.client.publish("tick", {"tick": tick}, wait=False)
    last = site.client.json("selection", tick=1999)
    assert all(int(node[1:]) % 5 for node in last["nodes"])
    assert site.daemon.metric("gfs_nodes", state="offline") == 80
    skipped = site.daemon.metric("gfs_ticks_skipped_total")
    assert 0 < skipped == 2000 - site.daemon.metric("gfs_ticks_total")
    assert site.daemon.metric("gfs_messages_rejected_total", reason="shed") == skipped


def test_a_second_daemon_says_so_and_leaves_the_first_in_peace(open_site, broker, start_daemon):
    site = open_site()
    second = start_daemon(broker, *site.arguments, ready=False)
    assert second.process.wait(60) == 1
    assert "another daemon already serves the network 'default'" in second.log.splitlines()[-1]
    assert site.answer(site.client.tick(0))["samples"] == 8
    assert site.client.all("status") == [b"online"]
    assert site.daemon.metric("gfs_broker_connections_total") == 1


def test_a_running_daemon_that_meets_an_elder_stands_by_and_comes_back(open_site):
    site = open_site()
    site.client.publish("probe", {"started": 0, "name": "elder", "number": 1, "active": True})
    site.daemon.wait_metric("gfs_broker_connections_total", 2)
    assert "another daemon" in site.daemon.log
    site.daemon.wait_ready()
    assert site.answer(site.client.tick(0))["samples"] == 8


def test_a_jump_of_the_system_clock_changes_nothing(tmp_path, broker, start_daemon, connect):
    # Python imports this file at start-up. From then on every look at the clock jumps by a day.
    (tmp_path / "sitecustomize.py").write_text(
        "import itertools, time\n"
        "real, jumps = time.time, itertools.cycle([0, 86400, -86400])\n"
        "time.time = lambda: real() + next(jumps)\n"
    )
    truth, client = write_grid(tmp_path / "nodes.csv"), connect(broker)
    arguments = "--graph", tmp_path / "nodes.csv", "--budget", 8, "--tick", "100ms"
    daemon = start_daemon(broker, *arguments, env={"PYTHONPATH": str(tmp_path)})
    client.json("selection", lambda selection: selection["tick"] >= 5)
    client.publish("readings", {"values": truth})
    client.json("field")
    ticks = [json.loads(payload)["tick"] for payload in client.all("selection")]
    assert ticks == sorted(set(ticks)) and ticks[-1] < 3000
    assert 0 < daemon.metric("gfs_tick_duration_seconds_sum") < 300
    assert 0 < daemon.metric("gfs_reconstruction_latency_seconds_sum") < 300


@pytest.mark.skipif(sys.platform != "linux", reason="a running process is capped with prlimit")
def test_huge_and_deep_payloads_under_a_memory_cap(open_site):
    site = open_site(listen=["selection", "field"])
    site.answer(site.client.tick(0))
    process = psutil.Process(site.daemon.process.pid)
    cap = process.memory_info().vms + 150 * 2**20
    process.rlimit(resource.RLIMIT_AS, (cap, cap))

    site.client.publish("readings", b"[" * 200 * 2**20)  # the broker keeps this one from us
    site.client.publish("readings", b"[" * 20 * 2**20)
    site.client.publish("nodes/n0/reading", b"1" * 70_000)
    site.client.publish("truth", b'{"values":' + b"[" * 1_000_000)
    site.rejected("too_large", 2)
    site.rejected("too_deep", 1)
    assert site.answer(site.client.tick(1))["samples"] == 8
    assert site.daemon.metric("gfs_broker_connections_total") == 1


def test_a_restart_on_other_nodes_blanks_the_field_and_puts_leavers_to_sleep(open_site):
    site = open_site("--include", "n35")
    site.answer(site.client.tick(0))
    wait_until(lambda: site.client.last("nodes/n35/command") == b"sample")
    site.daemon.kill()
    site = open_site(count=35)
    assert site.client.json("field", tick=-1)["values"] == [None] * 35
    wait_until(lambda: site.client.last("nodes/n35/command") == b"sleep")
    assert "n35" in site.client.tick(1)["removed"]


def test_a_restart_does_not_wake_the_nodes_that_were_given_up_on(open_site):
    site, dead = open_site("--silent-ticks", 2), None
    for tick in range(6):
        selection = site.client.tick(tick)
        dead = dead or set(selection["nodes"][:4])
        living = {node: site.truth[node] for node in set(selection["nodes"]) - dead}
        site.client.publish("readings", {"values": living})
    assert not dead & set(selection["nodes"])
    silent = site.daemon.metric("gfs_nodes", state="silent")
    site.daemon.kill()
    site = open_site("--silent-ticks", 2)
    assert site.client.tick(6)["nodes"] == selection["nodes"]
    assert site.daemon.metric("gfs_nodes", state="silent") == silent > 0


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_a_field_too_large_for_the_broker_costs_only_itself(
    tmp_path, new_broker, start_daemon, connect, version
):
    broker, truth = (
        new_broker("max_packet_size 2000").start(),
        write_grid(tmp_path / "nodes.csv", count=100),
    )
    arguments = "--graph", tmp_path / "nodes.csv", "--budget", 8, "--tick", "external"
    daemon, client = start_daemon(broker, *arguments, "--mqtt-version", version), connect(broker)
    for tick in range(2):
        nodes = client.tick(tick)["nodes"]
        client.publish("readings", {"values": {node: truth[node] for node in nodes}})
        wait_until(lambda: "too large for the broker" in daemon.log)
        daemon.wait_ready()
        client.json("summary", tick=tick)
    assert not client.all("field")
