"""`gfs-stream release` when records are missing, or devices do not answer."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.daemon.actuation.test_control import retained
from tests.support.live import play
from tests.support.release import release
from tests.support.waiting import wait_until

ROOMS = ["hall", "den", "loft"]
TASMOTA = [
    "--tick",
    "external",
    "--preset",
    "tasmota",
    "--control",
    "ahead",
    "--target-error",
    "0.3",
]


def readings(ticks, topic, payload):
    return [
        {"tick": tick, "topic": topic.format(room), "payload": payload}
        for tick in range(ticks)
        for room in ROOMS
    ]


@pytest.mark.parametrize("has_copy", [True, False])
def test_the_state_folder_names_the_boards_when_the_broker_has_lost_everything(
    tmp_path, broker, new_broker, start_daemon, connect, has_copy
):
    options = [*TASMOTA, "--state-dir", tmp_path / "state", "--may-sleep", "hall,den"]
    daemon = start_daemon(broker, *options)
    play(connect(broker), readings(3, "tele/{}/SENSOR", {"S": {"Temperature": 20}}))
    assert daemon.stop() == 0
    if not has_copy:  # as in the folder of an older release, which put every board to sleep
        (tmp_path / "state/devices.json").unlink()

    empty = new_broker().start()
    done = release(empty, *options)
    assert (done.returncode, done.stdout.startswith("Released 3 nodes")) == (0, True)
    slept = ROOMS[:2] if has_copy else ROOMS
    assert retained(empty, connect) == {f"cmnd/{room}/DeepSleepTime": b"0" for room in slept}
    assert "retains" not in release(empty, *options).stdout


def test_a_pinned_releases_folder_is_enough(tmp_path, broker, connect):
    (pinned,) = (Path(__file__).parents[2] / "release/c3b8726").rglob("readings.sqlite")
    folder = shutil.copytree(pinned.parent, tmp_path / "state")
    done = release(broker, *TASMOTA, "--state-dir", folder)
    left = retained(broker, connect)
    assert done.stdout.startswith(f"Released {len(left)} nodes")
    assert set(left.values()) == {b"0"}


@pytest.mark.parametrize("own", ["own-interval = 900", ""])
def test_a_board_gets_its_own_sleep_back_and_is_not_silenced(
    tmp_path, broker, start_daemon, connect, own
):
    (tmp_path / "gfs.toml").write_text(f'[[devices]]\npreset = "tasmota"\n{own}')
    options = [*TASMOTA[:2], *TASMOTA[4:], "--config", tmp_path / "gfs.toml"]
    options += ["--state-dir", tmp_path / "state"]
    client = connect(broker, listen=["#", "/cmnd/#"])
    client.publish("/tasmota/discovery/0A/config", {"t": "hall", "dslp": 1}, retain=True)
    daemon = start_daemon(broker, *options)
    play(client, readings(2, "tele/{}/SENSOR", {"S": {"Temperature": 20}}))
    assert client.all("/cmnd/hall/DeepSleepTime")[0] == b""  # the question
    client.publish("/stat/hall/RESULT", {"DeepSleepTime": 600})
    client.json("devices", lambda ledger: ledger["devices"]["hall"]["originals"]["DeepSleepTime"])
    assert daemon.stop() == 0
    assert release(broker, *options).returncode == 0
    left = {topic: kept for topic, kept in retained(broker, connect).items() if "cmnd" in topic}
    assert left == {
        "cmnd/hall/DeepSleepTime": b"0",
        "cmnd/hall/Backlog": b"Delay 100; Publish2 cmnd/hall/DeepSleepTime; "
        b"DeepSleepTime %d; Publish2 cmnd/hall/Backlog" % (900 if own else 600),
    }


def test_a_sleeping_shelly_stays_on_record_until_a_release_has_waited_for_it(
    tmp_path, broker, connect
):
    entry = {"id": "ht", "app": "", "sources": ["{id}/online"], "control": "change"}
    entry |= {"seconds": 7200, "originals": {"temperature": 1.5}, "retained": {"threshold": "{}"}}
    client = connect(broker, listen=["/ht/rpc"])
    client.publish("devices", {"version": 2, "devices": {"ht": entry}}, retain=True)
    client.publish("nodes/ht/threshold", "{}", retain=True)
    options = "--preset", "shelly", "--control", "change", "--state-dir", tmp_path

    missed = release(broker, *options, "--wait", "1s")
    assert (missed.returncode, "'ht' was not restored" in missed.stderr) == (1, True)
    assert list(retained(broker, connect)) == ["gfs/default/devices"]

    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(release, broker, *options, "--wait", "1m")
        wait_until(lambda: len(client.all("/ht/rpc")) == 2)
        client.publish("/ht/status/temperature:0", {"tC": 20})
        wait_until(lambda: len(client.all("/ht/rpc")) == 3)
        call = json.loads(client.last("/ht/rpc"))
        client.publish(f"/{call['src']}/rpc", {"id": call["id"], "result": {}})
        assert waiting.result().returncode == 0
    assert call["params"]["config"] == {"report_thr_C": 1.5}
    assert retained(broker, connect) == {}
