"""Fleets against a real daemon, through Mosquitto, on invented weather."""

import asyncio
import itertools
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from gfs_sim.cli.fleet import fleet
from gfs_sim.fleet.device import Habits
from gfs_sim.fleet.report import compare
from gfs_sim.fleet.scene import generated_scene
from gfs_sim.fleet.trial import Timing, Trial
from gfs_stream import InputError, Readings, fit_model, save_model
from gfs_stream.daemon.transport.broker import Broker
from gfs_stream.history.writing import write_readings
from tests.support.waiting import free_port

SCENE = generated_scene(16, seed=1)


def recording(scene, first, count):
    values = np.vstack(list(itertools.islice(scene.rows(first), count)))
    return Readings(scene.ids, tuple(map(str, range(count))), values)


def gfs_sim(*arguments, **options):
    command = [sys.executable, "-m", "gfs_sim", *map(str, arguments)]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, **options).stdout


def warnings_of(daemon):
    return [line for line in daemon.log.splitlines() if json.loads(line)["level"] != "info"]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("fleet") / "site.model"
    save_model(fit_model(recording(SCENE, 1000, 600)), path)
    return path


@pytest.fixture
def play(broker, start_daemon, model):
    """`play(habits, timing, *the daemon's options)` gives the figures of the second half."""
    networks = map(str, itertools.count())

    def run(habits, timing, *options):
        network, clock = next(networks), timing.tick or "external"
        options += ("--control", habits.control, "--network", network, "--tick", clock)
        daemon = start_daemon(broker, "--model", model, *options)
        trial = Trial(SCENE, habits, timing, Broker(broker.url), network, seed=0)
        asyncio.run(trial.play())
        daemon.kill()
        return compare(trial.fleet, trial.twin, 0.5)

    return run


def test_each_kind_of_control_steers_its_devices(play, file):
    ticks, budget = Timing(120), ("--budget", 4)
    table = file('[[devices]]\npreset = "chirpstack"\ndownlink = "elsys"', "gfs.toml")
    now = play(Habits(), ticks, *budget)
    ahead = play(Habits(control="ahead"), ticks, *budget)
    lorawan = Habits("chirpstack", "interval", downlink="elsys")
    interval = play(lorawan, ticks, *budget, "--config", table)
    for steered, margin in (now, 1), (ahead, 1.1), (interval, 1.3):
        assert steered.daemon.share == pytest.approx(0.25, abs=0.04)
        assert steered.daemon.coverage == 1
        assert steered.daemon.error["temperature"] <= margin * now.daemon.error["temperature"]
    assert min(ahead.battery_factor, interval.battery_factor) > 1.5

    alone = play(Habits(control="none", periods=(2, 8)), ticks)
    assert (alone.battery_factor, alone.daemon.commands_per_day) == (1, 0)
    assert alone.daemon.error["temperature"] < 0.8 * alone.no_daemon.error["temperature"]


def test_devices_follow_the_daemons_own_clock_sped_up(play):
    steered = play(Habits(control="ahead"), Timing(30, tick=0.1), "--budget", 4)
    assert steered.daemon.share < 0.6
    assert steered.daemon.coverage == 1


def test_the_autopilot_holds_its_target_from_an_empty_folder(broker, start_daemon, tmp_path):
    family = "--preset", "tasmota", "--control", "ahead", "--tick", "external"
    daemon = start_daemon(broker, *family, "--target-error", 0.3, "--state-dir", tmp_path / "state")
    devices = "--size", 16, "--ticks", 160, "--lost", 0, "--no-mixed", "--broker", broker.url
    settled = json.loads(gfs_sim("fleet", *family, *devices, "--json"))["second_half"]
    assert settled["daemon"]["error"]["temperature"] < 1.05 * 0.3
    assert settled["daemon"]["share"] < 0.7
    assert settled["battery_factor"] > 1.2
    assert warnings_of(daemon) == []


@pytest.mark.parametrize("preset", [None, "ttn"])
def test_devices_report_on_change_from_the_first_hour(broker, start_daemon, file, preset):
    options = "--control", "change", "--tick", "external", "--target-error", 0.3
    if preset:
        manual = (Path(__file__).parents[3] / "docs/simulator.md").read_text(encoding="utf-8")
        table = re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1]
        options += "--config", file(table, "gfs.toml")
    daemon = start_daemon(broker, *options, "--max-error", 0.5)
    habits = Habits(preset, "change", lost=0, drift=0)
    trial = Trial(SCENE, habits, Timing(40), Broker(broker.url), "default", seed=0)
    asyncio.run(trial.play())
    whole = compare(trial.fleet, trial.twin, 0)
    assert whole.daemon.error["temperature"] < 0.3
    assert whole.daemon.share < 0.4
    # Measuring is paid for, so the battery gains less than the radio does.
    assert 1.5 < whole.battery_factor < 1 / whole.daemon.share
    assert warnings_of(daemon) == []


def test_several_quantities_share_their_wakes(broker, start_daemon, tmp_path):
    targets, readings = {"warmth": 0.3, "damp": 0.5}, []
    for seed, name in enumerate(targets):
        write_readings(recording(generated_scene(10, seed), 0, 100), tmp_path / f"{name}.csv")
        readings += ["--readings", f"{name}={tmp_path / name}.csv"]
    options = [f"--target-error={name}={target}" for name, target in targets.items()]
    start_daemon(broker, *options, "--tick", "external", "--state-dir", tmp_path / "state")
    text = gfs_sim("fleet", *readings, "--broker", broker.url)
    for name, target in targets.items():
        assert 0.05 < float(re.search(rf"RMS error, {name} +\S+ +(\S+)", text)[1]) < 1.1 * target
    assert float(re.search(r"Share of readings +\S+ +(\S+)%", text)[1]) < 80
    assert "no physical one was run" in text


def test_a_daemon_with_a_clock_of_its_own_is_no_partner_for_lockstep(broker, start_daemon, model):
    start_daemon(broker, "--model", model, "--budget", 4, "--tick", "100ms")
    trial = Trial(SCENE, Habits(), Timing(50), Broker(broker.url), "default", seed=0)
    with pytest.raises(InputError, match="the same --tick"):
        asyncio.run(trial.play())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--period 8-2", "a range such as 2-8"),
        ("--threshold 1", "--threshold is for"),
        ("--control ahead --slow 2", "--slow is for"),
        ("--no-mixed", "--mixed is for"),
        ("--preset tasmota --control change", "use --control ahead"),
        ("--preset tasmota --control ahead --tick 1s", "--tick external"),
    ],
)
def test_options_that_cannot_work_are_refused(arguments, cause):
    result = CliRunner().invoke(
        fleet, [*arguments.split(), "--broker", f"mqtt://127.0.0.1:{free_port()}"]
    )
    assert result.exit_code == 2
    assert cause in result.stderr
