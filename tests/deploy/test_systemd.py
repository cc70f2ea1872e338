import re
import shlex
import signal
import subprocess
import sysconfig

import pytest

from tests.support.waiting import require


@pytest.fixture
def unit(deploy):
    return (deploy / "systemd/gfs-stream@.service").read_text()


@pytest.fixture
def analyse(unit, tmp_path):
    path = tmp_path / "gfs-stream@default.service"
    path.write_text(unit.replace("/opt/gfs-stream/bin", sysconfig.get_path("scripts")))

    def run(*arguments):
        command = [require("systemd-analyze"), *arguments, path]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr

    return run


def test_systemd_finds_no_fault(analyse):
    # A misspelt key is only a warning.
    assert "gfs-stream" not in analyse("verify")


def test_systemd_rates_the_exposure_at_most_2_of_10(analyse):
    assert "Overall exposure" in analyse("security", "--offline=true", "--threshold=20")


@pytest.mark.slow
def test_its_command_runs_on_the_example_settings(unit, machine, deploy, site_broker):
    machine.install(deploy / "systemd/default.toml", "/etc/gfs-stream/default.toml")
    line = re.search(r"^ExecStart=/opt/gfs-stream/bin/(.*)", unit, re.MULTILINE)[1]
    command = shlex.split(line.replace("%i", "default").replace("%C", "/var/cache"))
    home = re.search(r"^Environment=XDG_STATE_HOME=%S/(.*)", unit, re.MULTILINE)[1]
    assert f"\nStateDirectory={home}\n" in unit
    home = machine.path(f"/var/lib/{home}")
    variables = {"GFS_PASSWORD": "gfs-stream-secret", "XDG_STATE_HOME": str(home)}
    daemon = machine.start(*command, env=variables)
    machine.wait_ready()
    assert "CacheDirectory=gfs-stream-%i\n" in unit and "--cache %C/gfs-stream-%i" in line

    with machine.path("/etc/gfs-stream/default.toml").open("a") as settings:
        settings.write("estimates = true\n")
    name = re.search(r"^ExecReload=/bin/kill -(\w+) \$MAINPID$", unit, re.MULTILINE)[1]
    daemon.send_signal(signal.Signals[f"SIG{name}"])
    machine.wait(lambda: "Reloaded" in machine.log, "the reload")
    assert (home / "gfs-stream/default/readings.sqlite").exists()
    daemon.terminate()
    assert daemon.wait(20) == 0
