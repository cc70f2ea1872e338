"""What the releases with memory stored still opens whole.

Runs with memory may give better estimates than a release did, so these tests ask for what must
survive, and not for the same digits.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.release import runs_with_memory as runs
from tests.release.test_release import assert_holds
from tests.support.release import release
from tests.support.waiting import wait_until


@pytest.fixture(params=["c3b8726", "51daccf"])
def stored(request):
    return Path(__file__).parent / request.param


@pytest.fixture
def pinned(stored):
    return lambda name: json.loads((stored / f"{name}.json").read_text())


def assert_alike(now, then, nodes=slice(None)):
    """The values agree well within their own uncertainty, and are about as certain."""
    std = np.array(then["std"])[nodes]
    misses = (np.array(now["values"], float) - then["values"])[nodes] / std
    assert np.abs(misses).max() < 0.5, misses
    ratios = np.array(now["std"], float)[nodes] / std
    assert 0.6 < np.median(ratios) < 1.5, ratios


@pytest.fixture
def folder(tmp_path, stored):
    return shutil.copytree(stored / "folder", tmp_path / "kept")


@pytest.mark.parametrize("kind", ["dense", "tiled"])
def test_a_stored_model_gives_its_field(stored, pinned, kind):
    now = runs.model_run(stored / f"{kind}.model")
    then = pinned("models")[kind]
    assert list(now["ids"]) == then["ids"]
    assert_alike(now, then, nodes=np.arange(12) % 3 != 2)  # those that did not just report


@pytest.mark.parametrize("broker_remembers", [False, True])
def test_the_state_folder_is_resumed(
    stored, pinned, folder, broker, start_daemon, connect, broker_remembers
):
    client = connect(broker)
    if broker_remembers:
        client.publish("state", (stored / "state.json").read_bytes(), retain=True)
    daemon = start_daemon(broker, *runs.AUTOPILOT, "--state-dir", folder)
    now = runs.resumed_run(daemon, client)
    then = pinned("daemon")

    assert "damaged" not in daemon.log and not list(folder.glob("*.damaged"))
    assert now["nodes"] == then["nodes"]
    healthy = np.array(runs.IDS) != runs.STUCK
    for quantity, field in then["fields"].items():
        assert now["fields"][quantity]["suspect"] == field["suspect"]
        assert_alike(now["fields"][quantity], field, healthy)
    assert now["suspect_seconds"] == pytest.approx(then["suspect_seconds"], abs=2 * runs.SECONDS)
    assert now["duties"] == pytest.approx(then["duties"], abs=0.06)
    assert now["refits"] >= then["refits"]
    assert daemon.metric("gfs_warming_up") == daemon.metric("gfs_new_nodes") == 0
    assert now["asked"] <= 2 * then["asked"]
    assert set(then["metrics"]) <= {sample.name for sample in daemon.samples()}


def test_the_retained_state_alone_keeps_the_turns(stored, broker, start_daemon, connect):
    client = connect(broker)
    client.publish("nodes", {"nodes": runs.IDS}, retain=True)
    client.publish("state", (stored / "state.json").read_bytes(), retain=True)
    models = [f"--model={name}={stored}/folder/learned-{name}.model" for name in runs.house()]
    start_daemon(broker, *runs.AUTOPILOT, *models, "--discover")
    # A daemon that had lost the appointments would expect every node at once.
    assert len(runs.open_tick(client, runs.RESUMED)["nodes"]) <= 3


@pytest.mark.slow
@pytest.mark.parametrize("quantity", runs.house())
def test_the_log_is_whole(pinned, folder, tmp_path, quantity):
    assert_holds(runs.exported(folder, tmp_path, quantity), pinned("log")[quantity])


def test_the_retained_devices_are_handed_back(stored, broker, connect):
    client = connect(broker, listen=["/cmnd/#"])
    client.publish("devices", (stored / "devices.json").read_bytes(), retain=True)
    done = release(broker, *runs.TASMOTA)
    assert done.returncode == 0, done.stderr
    topics = [f"/cmnd/{board}/TelePeriod" for board in runs.BOARDS]
    wait_until(lambda: all(map(client.last, topics)), "each board's own period")
    assert all(client.last(topic) != str(runs.SECONDS).encode() for topic in topics)
