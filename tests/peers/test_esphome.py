"""The example firmware, as far as it can be tried without a board."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.peers.process import folder_of
from tests.peers.programs import ESPHOME
from tests.support.waiting import require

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


DECISION = """
#include <cmath>
#include <cstdio>
#define id(name) name
struct { float state; } temperature;
float kept[] = {NAN, 0.5, 1500, 0, -INFINITY, INFINITY};
float *last_sent = kept, *threshold = kept + 1, *heartbeat_seconds = kept + 2;
float *quiet_seconds = kept + 3, *lower_limit = kept + 4, *upper_limit = kept + 5;
bool reports() { %s }
int main() {
  while (scanf("%%f", &temperature.state) == 1) {
    bool sends = reports();
    if (sends) { *last_sent = temperature.state; *quiet_seconds = 0; }
    printf("%%d", sends);
  }
}
"""


@pytest.mark.slow
def test_the_firmware_says_when_its_thermometer_fails_and_when_it_recovers(tmp_path):
    (decision,) = re.findall(
        r"(?s)\*id\(quiet_seconds\) \+= .*?;\n(?= +then:)", FIRMWARE.read_text()
    )
    (tmp_path / "a.cpp").write_text(DECISION % decision.replace("${own_seconds}", "300"))
    subprocess.run([require("g++"), "-o", tmp_path / "a", tmp_path / "a.cpp"], check=True)
    readings = "20 20.1 nan nan nan nan nan nan 20 20"
    done = subprocess.run([tmp_path / "a"], input=readings, capture_output=True, text=True)
    assert done.stdout == "1010000110"
