"""The daemon with memory and with learning, through a real broker."""

import json
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

import gfs_stream
from gfs_stream.history.writing import write_readings
from tests.support.waiting import wait_until
from tests.support.weather import first, logged, row_of, weather


def command(package, *arguments):
    words = [sys.executable, "-m", package, *map(str, arguments)]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_from_nothing_to_rest_and_through_a_kill(tmp_path, broker, start_daemon, connect):
    readings = weather(10, 100)[1]
    options = "--target-error", 0.5, "--tick", "external", "--max-nodes", 12
    daemon, client = start_daemon(broker, *options), connect(broker)
    assert client.json("nodes") == {"nodes": []}
    sent = np.full(readings.values.shape, np.nan)

    def play(tick):
        client.publish(
            "tick", {"tick": tick, "seconds": 300, "time": 1.8e9 + 300 * tick}, wait=False
        )
        asked = client.json("selection", tick=tick)["nodes"] if tick else readings.ids
        values = {name: x for name, x in row_of(readings, tick).items() if name in asked}
        sent[tick] = [values.get(name, np.nan) for name in readings.ids]
        client.publish("readings", {"tick": tick, "values": values}, wait=False)
        return len(values)

    assert [play(tick) for tick in range(40)] == [10] * 40
    assert daemon.metric("gfs_warming_up") == 1
    assert sum(play(tick) for tick in range(40, 60)) < 200
    assert daemon.metric("gfs_warming_up") == 0
    client.json("field", tick=59)
    assert logged(daemon, "warning") == []

    folder = tmp_path / "state" / "gfs-stream" / "default"
    second = start_daemon(broker, *options, "--network=b", "--state-dir", folder, ready=False)
    command("gfs_stream", "export", "--state-dir", folder, "--out", tmp_path / "out.csv")
    exported = gfs_stream.read_readings(tmp_path / "out.csv")
    assert exported.ids == readings.ids and exported.times[0].startswith("2027-01-15T08:05:00")
    np.testing.assert_array_equal(exported.values, sent[1:60][~np.isnan(sent[1:60]).all(axis=1)])
    assert second.process.wait(30) == 1 and "another daemon is using" in second.log

    daemon.kill()
    daemon = start_daemon(broker, *options)
    assert sum(play(tick) for tick in range(60, 66)) < 0.7 * 60
    assert daemon.metric("gfs_readings_saved_ratio") > 0 == daemon.metric("gfs_warming_up")
    fields = [client.json("field", tick=tick)["values"] for tick in range(60, 66)]
    assert np.std(fields - readings.values[60:66]) < 1  # the field's spread is 3

    for tick in 66, 67:
        client.publish("readings", {"values": {f"junk{tick}-{n}": 1 for n in range(500)}})
        play(tick)
    nodes = client.json("nodes")["nodes"]
    assert nodes[:10] == list(readings.ids) and len(nodes) == 12
    assert daemon.stop() == 0


def test_its_own_clock_counts_the_ticks_of_an_outage_and_a_restart(
    tmp_path, broker, start_daemon, connect
):
    gfs_stream.save_model(gfs_stream.fit_model(weather(8, 100)[1]), tmp_path / "model")
    options = "--model", tmp_path / "model", "--budget", 2, "--tick", "50ms"
    daemon = start_daemon(broker, *options)

    def beginning():
        """The time of tick 0, going by a tick that opens now."""
        client, now = connect(broker), time.time()
        state = client.json("state", lambda state: (state["time"] or 0) > now)
        return state["time"] - 0.05 * state["tick"]

    start = beginning()
    broker.kill()
    daemon.wait_unready()
    lost_at = time.monotonic()
    wait_until(lambda: time.monotonic() > lost_at + 1)
    broker.start()
    assert beginning() == pytest.approx(start, abs=0.4)
    daemon.kill()
    start_daemon(broker, *options)
    assert beginning() == pytest.approx(start, abs=0.6)


@pytest.mark.slow
def test_a_refit_ends_with_a_daemon_that_is_killed():
    script = (
        "import functools, time; from gfs_stream.daemon.app.refits import Refits;"
        "refits = Refits(True);"
        "print(refits.submit(functools.partial(int, 'x')).exception(), flush=True);"
        "refits.submit(functools.partial(time.sleep, 60)).result()"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        try:
            assert b"invalid literal" in parent.stdout.readline()
            (child,) = wait_until(psutil.Process(parent.pid).children)
            wait_until(lambda: child.num_threads() == 2)
        finally:
            parent.kill()

    def has_ended():
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(has_ended, "the refit to end", 20)


def test_a_recording_gives_the_fields_of_the_library(
    real_data, tmp_path, broker, start_daemon, connect
):
    whole = gfs_stream.read_readings(real_data / "keti_humidity" / "readings.csv")
    rows = np.flatnonzero(np.isfinite(whole.values).mean(axis=1) > 0.5)[:600]
    columns = np.flatnonzero(np.isfinite(whole.values[rows]).mean(axis=0) > 0.7)
    ids, values = tuple(whole.ids[node] for node in columns), whole.values[np.ix_(rows, columns)]
    times = tuple(whole.times[row] for row in rows)
    write_readings(first(gfs_stream.Readings(ids, times, values), 480), tmp_path / "past.csv")
    write_readings(gfs_stream.Readings(ids, times[480:], values[480:]), tmp_path / "new.csv")
    command("gfs_stream", "fit", "--history", tmp_path / "past.csv", "--out", tmp_path / "model")
    budget, client = len(ids) // 4, connect(broker, listen=["field"])
    daemon = start_daemon(
        broker, "--model", tmp_path / "model", "--budget", budget, "--tick=external"
    )
    command("gfs_sim", "replay", "--readings", tmp_path / "new.csv", "--broker", broker.url)

    model = gfs_stream.load_model(tmp_path / "model")
    controller, expected = gfs_stream.Controller(model, gfs_stream.Policy(budget)), []
    for tick, row in enumerate(values[480:]):
        controller.set_availability(np.arange(len(ids)), np.isfinite(row))
        nodes = controller.open_tick(tick).nodes
        controller.report(nodes, row[nodes])
        expected.append(controller.close_tick().values)
    wait_until(lambda: len(client.all("field")) >= len(expected))
    fields = [json.loads(payload)["values"] for payload in client.all("field")]
    np.testing.assert_allclose(fields, expected, atol=1e-6)
    assert daemon.metric("gfs_readings_saved_ratio") == pytest.approx(0.75, abs=0.02)
    assert daemon.metric("gfs_busiest_duty_ratio") < 0.4
