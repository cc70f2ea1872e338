"""Install the real programs that the tests run against: ``python tests/peers/programs.py``.

Each goes into a folder named after its version, so every checkout shares one installation.
This file uses the standard library alone, because it runs outside the virtual environment.
"""

import fcntl
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
ROOT = Path(os.environ.get("PEERS_FOLDER") or CACHE / "gfs-stream" / "peers").absolute()


@dataclass(frozen=True)
class Program:
    """Packages from PyPI or npm, or with no ``runtime``, an interpreter from conda-forge."""

    name: str
    packages: tuple[str, ...]
    runtime: "Program | None" = None

    @property
    def folder(self):
        return ROOT / self.name

    @property
    def installed(self):
        return (self.folder / "installed").exists() and (not self.runtime or self.runtime.installed)


PYTHON = Program("python-3.14", ("python=3.14",))
NODE = Program("node-24", ("nodejs=24",))
HOME_ASSISTANT = Program(
    "home-assistant-2026.12.2",
    ("homeassistant==2026.12.2", "paho-mqtt==2.1.0", "aiohasupervisor==0.11.0"),
    PYTHON,
)
ESPHOME = Program("esphome-2026.10", ("esphome==2026.10.*",), PYTHON)
ZIGBEE2MQTT = Program("zigbee2mqtt-2.14.1", ("zigbee2mqtt@2.14.1",), NODE)
# From before 2.7, which renamed the request that configures reporting.
OLD_ZIGBEE2MQTT = Program("zigbee2mqtt-2.2.1", ("zigbee2mqtt@2.2.1",), NODE)


def commands(program):
    folder = program.folder
    if program.runtime is PYTHON:
        return [
            [PYTHON.folder / "bin/python", "-m", "venv", folder],
            [folder / "bin/python", "-m", "pip", "install", "--quiet", "--no-compile"],
        ]
    if program.runtime is NODE:
        return [["npm", "install", "--loglevel", "error", "--ignore-scripts", "--prefix", folder]]
    if not shutil.which("micromamba"):
        sys.exit(
            "micromamba is not installed. `make peers` uses it to get Python 3.14 and Node.js 24 "
            "from conda-forge. Install micromamba and try again, or run `make test` as it is, "
            "which skips the tests against Home Assistant, Zigbee2MQTT and ESPHome."
        )
    channel = ["--override-channels", "--channel", "conda-forge"]
    return [["micromamba", "create", "--yes", "--quiet", "--prefix", folder, *channel]]


def install(program):
    *before, last = commands(program)
    print(f"Installing {program.name} into {ROOT}", flush=True)
    shutil.rmtree(program.folder, ignore_errors=True)  # what an interrupted run left
    environment = {**os.environ, "PATH": f"{NODE.folder / 'bin'}{os.pathsep}{os.environ['PATH']}"}
    for command in *before, [*last, *program.packages]:
        if subprocess.run(command, env=environment, check=False).returncode:
            sys.exit(f"Installing {program.name} failed. `make peers` starts it afresh.")
    (program.folder / "installed").touch()


def main():
    ROOT.mkdir(parents=True, exist_ok=True)
    with (ROOT / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # another checkout may be installing
        for program in NODE, ZIGBEE2MQTT, OLD_ZIGBEE2MQTT, PYTHON, HOME_ASSISTANT, ESPHOME:
            if not program.installed:
                install(program)


if __name__ == "__main__":
    main()
