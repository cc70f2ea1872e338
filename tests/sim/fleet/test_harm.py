"""A fleet as mixed as a home's runs on autopilot, and is released, through Mosquitto."""

import asyncio
import json
import subprocess
import sys

import pytest

from gfs_sim.fleet.device import Habits
from gfs_sim.fleet.scene import generated_scene
from gfs_sim.fleet.trial import Timing, Trial
from gfs_stream.daemon.transport.broker import Broker

SCENE = generated_scene(8, seed=1)
*BOARDS, PLUG, UNWIRED = SCENE.ids
FAMILY = "--preset", "tasmota", "--control", "ahead", "--tick", "external"
LONGEST_SLEEP = 60  # ticks


@pytest.fixture
def options(tmp_path):
    return *FAMILY, "--target-error", "0.3", "--state-dir", str(tmp_path / "state")


def test_no_device_is_harmed_and_all_get_their_own_schedule_back(broker, start_daemon, options):
    daemon = start_daemon(broker, *options)
    habits = Habits("tasmota", "ahead", lost=0, mixed=True)
    trial = Trial(SCENE, habits, Timing(200), Broker(broker.url), "default", seed=0)
    devices, reports = trial.fleet.devices, {}

    def release():
        assert daemon.stop() == 0
        command = [sys.executable, "-m", "gfs_stream", "release", "--broker", broker.url, *options]
        subprocess.run(command, check=True, timeout=120)

    async def afterwards():
        reports["steered"] = [device.reports for device in devices]
        releasing = asyncio.create_task(asyncio.to_thread(release))
        while not releasing.done():
            await trial.play_unattended()
        await releasing
        for _ in range(LONGEST_SLEEP):
            await trial.play_unattended()
        before = [device.reports for device in devices]
        for _ in range(10):
            await trial.play_unattended()
        reports["released"] = [d.reports - count for d, count in zip(devices, before, strict=True)]

    asyncio.run(trial.play(afterwards=afterwards))
    assert trial.fleet.harm == {}
    assert sum(reports["steered"][:-2]) < 0.8 * 200 * len(BOARDS)
    assert reports["steered"][-2:] == pytest.approx([200, 200], abs=1)
    assert reports["released"] == pytest.approx([10] * len(devices), abs=1)
    assert [device.sleep_seconds for device in devices] == [300] * len(BOARDS) + [0, 0]


@pytest.mark.parametrize(("allowed", "harmed"), [("all", [UNWIRED]), (PLUG, [PLUG])])
def test_a_wrong_permission_is_reported_as_harm(broker, start_daemon, options, allowed, harmed):
    start_daemon(broker, *options, "--may-sleep", allowed)
    fleet = "--size", "8", "--seed", "1", "--ticks", "20", "--json", "--broker", broker.url
    command = [sys.executable, "-m", "gfs_sim", "fleet", *FAMILY, *fleet]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert list(json.loads(done.stdout)["harm"]) == harmed
    assert done.returncode == 1
    assert f"harm was done to {harmed[0]!r}" in done.stderr
