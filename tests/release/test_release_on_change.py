"""What release 51daccf stored of devices that report on change still opens whole."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.release import runs_on_change as runs
from tests.release.runs_with_memory import open_tick
from tests.support.release import release
from tests.support.waiting import wait_until

RELEASE = Path(__file__).parent / "51daccf"
PINNED = json.loads((RELEASE / "on-change.json").read_text())


@pytest.fixture
def zigbee(broker, connect):
    client = connect(broker, listen=["#", runs.REQUESTS])
    bridge = runs.Bridge(client)
    bridge.changes = dict(PINNED["zigbee"]["changes"])
    bridge.announce()
    return client, bridge


def test_the_last_reports_are_remembered(tmp_path, broker, start_daemon, zigbee):
    client, _ = zigbee
    folder = shutil.copytree(RELEASE / "zigbee", tmp_path / "kept")
    daemon = start_daemon(broker, *runs.ZIGBEE, "--state-dir", folder)
    for tick in 1, 2:
        open_tick(client, runs.PLAYED + tick)
    field = client.json("field", tick=runs.PLAYED + 1)
    assert "damaged" not in daemon.log
    assert client.json("nodes")["nodes"] == PINNED["zigbee"]["nodes"]
    assert field["values"] == pytest.approx(PINNED["zigbee"]["field"]["values"], abs=0.8)


@pytest.mark.parametrize("kept_by", ["broker", "folder"])
def test_each_device_gets_its_own_threshold_back(tmp_path, broker, zigbee, kept_by):
    client, bridge = zigbee
    folder = tmp_path / "kept"
    if kept_by == "folder":
        shutil.copytree(RELEASE / "zigbee", folder)
    else:
        client.publish("devices", (RELEASE / "zigbee-devices.json").read_bytes(), retain=True)
    with ThreadPoolExecutor() as pool:
        releasing = pool.submit(release, broker, *runs.ZIGBEE, "--state-dir", folder)
        wait_until(lambda: bridge.answer() or releasing.done(), "the release", 90)
    assert releasing.result().returncode == 0, releasing.result().stderr
    assert bridge.changes == runs.OWN_CHANGES


def test_a_board_keeps_its_probe_and_its_unit(tmp_path, broker, start_daemon, connect):
    client = connect(broker, root="gfs/boards/")
    folder = shutil.copytree(RELEASE / "tasmota", tmp_path / "kept")
    start_daemon(broker, *runs.TASMOTA, "--network", "boards", "--state-dir", folder)
    open_tick(client, 6)
    client.publish("/tele/shed/SENSOR", {"AM2301": {"Temperature": 5}, "TempUnit": "C"})
    client.publish("/tele/cellar/SENSOR", runs.probes(A1=40.6, B2=60.6))
    open_tick(client, 7)
    values = client.json("field", tick=6)["values"]
    assert client.json("nodes")["nodes"][:2] == PINNED["tasmota"]["nodes"] == ["cellar", "A1"]
    assert values[:2] == pytest.approx([60.6, 40.6], abs=0.1)
