"""The example firmware, as far as it can be tried without a board."""

import shutil
import subprocess
from pathlib import Path

import pytest

from tests.peers.process import folder_of
from tests.peers.programs import ESPHOME

FIRMWARE = Path(__file__).parents[2] / "deploy/esphome/sensor.yaml"
SECRETS = """wifi_ssid: home
wifi_password: long enough
mqtt_broker: 127.0.0.1
mqtt_password: secret
"""


@pytest.mark.slow
def test_esphome_accepts_the_firmware(tmp_path):
    esphome = folder_of(ESPHOME) / "bin/esphome"
    (tmp_path / "secrets.yaml").write_text(SECRETS)
    command = [esphome, "-s", "node", "attic", "config", shutil.copy(FIRMWARE, tmp_path)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "WARNING" not in done.stderr
    for leaf in "threshold", "interval", "schedule", "reading", "battery":
        assert f"topic: gfs/default/nodes/attic/{leaf}\n" in done.stdout
    assert done.stdout.count("enable_on_boot: false") == 2  # Wi-Fi and MQTT
