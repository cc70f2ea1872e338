"""The manual's on-change device, against the daemon."""

import itertools
import subprocess
import sys

from tests.cli.test_docs import blocks
from tests.support.release import release
from tests.support.waiting import wait_until


def test_the_manuals_device_reports_only_past_its_threshold_until_it_is_released(
    tmp_path, broker, start_daemon, connect, request
):
    options = "--control", "change", "--max-error", 0.5, "--tick", "external"
    options += "--state-dir", tmp_path / "state", "--alarm-below", 25.45
    client = connect(broker)
    daemon = start_daemon(broker, *options)
    ticks = itertools.count()

    def set_to(degrees):
        (tmp_path / "draft").write_text(f"{degrees * 1000:.0f}\n")
        (tmp_path / "draft").replace(tmp_path / "probe")

    def next_field():
        tick = next(ticks)
        client.publish("tick", {"tick": tick, "seconds": 300})
        client.json("selection", tick=tick)
        return tick and client.json("field", tick=tick - 1)

    def has_sent(degrees):
        return client.last("nodes/hall/reading") == b"%g" % degrees

    set_to(20.5)
    (program,) = blocks("devices.md", "python")
    arguments = "127.0.0.1", str(broker.port), "hall", tmp_path / "probe", "0.02"
    device = subprocess.Popen([sys.executable, "-c", program, *arguments])
    request.addfinalizer(device.wait)
    request.addfinalizer(device.kill)
    wait_until(lambda: len(client.all("nodes/hall/reading")) > 1)
    next_field()
    assert client.json("nodes/hall/threshold") == {
        **{"change": 0.5, "seconds": 14400, "ticks": 48},
        "limits": [25.45, 25.95],
    }
    first_heard = list(client.heard).index
    assert first_heard("gfs/default/nodes/hall/threshold") < first_heard("gfs/default/selection")

    set_to(23.5)
    wait_until(lambda: has_sent(23.5))
    set_to(25.5)  # by now it has had time to hear of its threshold
    wait_until(lambda: has_sent(25.5))
    set_to(25.4)  # within its threshold, but past the limit
    wait_until(lambda: has_sent(25.4))
    set_to(25.5)
    wait_until(lambda: has_sent(25.5))
    set_to(25.9)
    fields = [next_field() for _ in range(4)]
    assert all(abs(field["values"][0] - 25.9) <= 0.5 for field in fields[1:])
    assert daemon.stop() == 0
    assert has_sent(25.5)
    assert release(broker, *options).returncode == 0
    wait_until(lambda: has_sent(25.9))
