"""Devices that sleep or keep a period, and their release, through real brokers."""

import itertools
import json

from tests.support.release import release
from tests.support.waiting import wait_until

NAMES = ["hall", "cellar", "attic", "shed", "porch", "loft"]


def retained(broker, connect):
    client = connect(broker, root="", listen=["#"])
    client.publish("end", "now", qos=0)
    wait_until(lambda: client.last("end"))
    return {topic: payloads[-1] for topic, payloads in client.heard.items() if topic != "end"}


def test_a_stop_and_a_watcher_say_who_sleeps_and_a_release_wakes_them_all(
    open_site, broker, connect
):
    config = '[[devices]]\ncommand-topic = "cmd/{id}"\nnodes = ["hall"]'
    site = open_site("--home-assistant", "--exclude", "hall", ids=NAMES, budget=2, config=config)
    site.client.publish("nodes/old/command", "sleep", retain=True)
    site.client.publish("nodes/shed/availability", "offline", retain=True)
    site.answer(site.client.tick(0))
    wait_until(lambda: all(site.client.last(f"nodes/{name}/estimate") for name in NAMES))
    refusal = release(broker, *site.arguments)
    assert (refusal.returncode, "stop it first" in refusal.stderr) == (1, True)
    assert site.daemon.stop() == 0
    (line,) = [line for line in site.daemon.log.splitlines() if "gfs-stream release" in line]
    assert json.loads(line)["devices"] == 3  # the excluded node was never told to sleep

    watcher = open_site("--no-commands", ids=NAMES).daemon
    assert "gfs-stream release" in watcher.log
    watcher.kill()
    assert "Released 7 nodes" in release(broker, *site.arguments).stdout
    assert retained(broker, connect) == {
        "gfs/default/nodes/shed/availability": b"offline",
        "cmd/hall": b"sample",
    }
    assert site.client.all("nodes/old/command")[1] == b"sample"


def test_discovered_tasmota_boards_are_answered_and_released_without_files(
    tmp_path, broker, start_daemon, connect
):
    options = ["--preset", "tasmota", "--control", "ahead", "--budget", 2, "--tick", "external"]
    options += ["--state-dir", tmp_path / "state", "--client-id", "gfs-site", "--may-sleep", "all"]
    client = connect(broker, listen=["#", "/cmnd/#"])
    daemon = start_daemon(broker, *options)
    for tick in range(3):
        client.publish("tick", {"tick": tick, "seconds": 300, "time": 300 * tick})
        for name in NAMES:
            client.publish(f"/tele/{name}/SENSOR", {"S": {"Temperature": 20}})
            client.publish(f"/tele/{name}/LWT", "Offline", retain=True)
        wait_until(lambda tick=tick: len(client.all("nodes/loft/schedule")) == tick + 1)
    assert client.json("nodes")["nodes"] == NAMES
    assert client.json("field", tick=1)["samples"] == 6
    schedule = client.json("nodes/loft/schedule")
    assert schedule["tick"] == 2 + schedule["seconds"] // 300
    wait_until(lambda: client.last("/cmnd/loft/DeepSleepTime") == b"%d" % schedule["seconds"])
    assert daemon.stop() == 0
    assert '"warning"' not in daemon.log
    assert " as gfs-site " in broker.log

    assert "no [[devices]] table" in release(broker, "--node", "hall").stderr
    assert release(broker, *options, "--node", "hall").returncode == 0
    assert [topic for topic in retained(broker, connect) if "cmnd" in topic] == [
        "cmnd/hall/DeepSleepTime"
    ]
    assert release(broker, *options).returncode == 0
    left = {topic: kept for topic, kept in retained(broker, connect).items() if "LWT" not in topic}
    assert left == {f"cmnd/{name}/DeepSleepTime": b"0" for name in NAMES}


def test_downlinks_go_to_the_tables_own_broker_and_not_again_after_a_restart(
    open_site, broker, new_broker, start_daemon, connect
):
    stack = new_broker("max_qos 0").start()
    config = f'[[devices]]\npreset = "ttn"\ndownlink = "dragino"\nbroker = "{stack.url}"'
    config += "\nown-interval = 600"
    site = open_site("--control", "interval", ids=NAMES, budget=2, config=config)
    server, ticks = connect(stack, root="v3/farm@ttn/devices/"), iter(range(99))

    def play():
        tick = next(ticks)
        site.client.publish("tick", {"tick": tick, "seconds": 3600})
        site.client.json("selection", tick=tick)
        for name in NAMES:
            uplink = {"uplink_message": {"decoded_payload": {"temperature": site.truth[name]}}}
            server.publish(f"{name}/up", uplink, qos=0)
        site.client.json("field", tick=tick)
        return [server.all(f"{name}/down/push") for name in NAMES]

    wait_until(lambda: all(play()))

    def is_on_record(record):
        told = {name: site.client.json(f"nodes/{name}/interval")["seconds"] for name in NAMES}
        return told == {name: entry["seconds"] for name, entry in record["devices"].items()}

    site.client.json("devices", is_on_record)
    site.daemon.kill()
    daemon = start_daemon(broker, *site.arguments)
    play()
    for told in (*play(), *(site.client.all(f"nodes/{name}/interval") for name in NAMES)):
        assert all(one != other for one, other in itertools.pairwise(told)), told

    assert daemon.stop() == 0
    assert release(broker, *site.arguments).returncode == 0
    server.json("loft/down/push", lambda sent: sent["downlinks"][0]["frm_payload"] == "AQACWA==")
    assert retained(broker, connect) == retained(stack, connect) == {}
