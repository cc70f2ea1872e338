"""`gfs-sim run`, `replay` and `demo`, as a user meets them."""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from gfs_stream.network import read_network
from tests.support.client import Client
from tests.support.daemon import fetch
from tests.support.waiting import free_port, listening, wait_until

COMMAND = [sys.executable, "-m", "gfs_sim"]


def gfs_sim(*arguments, **options):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=100, **options)


def has_ended(process):
    """In a container, nobody may collect an orphan."""
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture
def launch(request):
    """Starts `gfs-sim` in a process group of its own, as a shell does."""

    def start(*arguments, **options):
        process = subprocess.Popen(
            [*COMMAND, *map(str, arguments)],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            process_group=0,
            **options,
        )
        request.addfinalizer(lambda: (process.terminate(), process.communicate(timeout=30)))
        return process

    return start


def test_a_first_run_writes_the_graph_and_tells_how_to_start_the_daemon(
    broker, start_daemon, launch, tmp_path
):
    graph = tmp_path / "my network.npz"
    simulator = launch(
        *("run", "--family", "cube", "--size", 60, "--write-graph", graph),
        *("--broker", broker.url, "--pace", "200ms"),
    )
    advice = json.loads(simulator.stderr.readline())["event"]
    start_daemon(broker, *shlex.split(advice.partition("gfs-stream run")[2]))
    assert read_network(graph).positions.coordinates.shape == (60, 3)
    assert simulator.stdout.readline().split()[:2] == ["tick", "online"]
    assert simulator.stdout.readline().split()[:2] == ["1", "48"]
    simulator.terminate()
    assert re.search(r"\d+ ticks, \d+ fields, RMSE", simulator.stdout.read())
    assert simulator.wait(20) == 0


def test_a_saved_graph_gives_the_same_run_as_the_generated_one(broker, start_daemon, tmp_path):
    graph = tmp_path / "network.npz"
    common = ("run", "--seed", 3, "--broker", broker.url)
    assert gfs_sim(*common, "--size", 80, "--write-graph", graph, "--ticks", 0).returncode == 0
    totals = []
    for name, source in (("a", ("--size", 80)), ("b", ("--graph", graph))):
        options = ("--graph", graph, "--budget", 12, "--tick", "external", "--network", name)
        start_daemon(broker, *options, ready=False)
        playing = ("--pace", "lockstep", "--ticks", 20, "--lost", 0.1, "--json")
        totals.append(json.loads(gfs_sim(*common, *source, *playing, "--network", name).stdout))
        assert totals[-1].pop("ticks_per_second") > 0
    assert totals[0] == totals[1]
    assert totals[0]["fields"] == 20


def test_replay_takes_columns_in_any_order_and_a_graph_with_more_nodes(
    broker, start_daemon, connect, tmp_path
):
    graph, readings = tmp_path / "nodes.csv", tmp_path / "readings.csv"
    graph.write_text("id,x,y\n007,0,0\na/b,1,0\nc,0,1.1\nspare,2,2\n")
    readings.write_text("time,c,007,a/b\n1,5,5,5\n2,,7,7\n3,,,\n4,1,1,1\n")
    start_daemon(broker, "--graph", graph, "--budget", 2, "--bandwidth", 1, "--tick", "external")
    client = connect(broker, listen=("truth",))
    command = ("replay", "--readings", readings, "--broker", broker.url)

    refused = gfs_sim(*command)
    assert refused.returncode == 2
    assert "only the daemon has 'spare'" in refused.stderr

    counts, _, rmse = gfs_sim(*command, "--graph", graph).stdout.rpartition(" ")
    assert counts == "4 ticks, 3 fields, RMSE at unsampled nodes"
    assert float(rmse) == pytest.approx(0, abs=1e-9)
    assert client.json("truth", tick=2)["values"] == [7, 7, None, None]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "code", "cause"),
    [
        ("run --epsilon nan", 2, "--epsilon"),
        ("run --pace fast", 2, "lockstep"),
        ("run --size 5 --bandwidth 6", 2, "5 nodes"),
        ("run --graph n.csv --size 5", 2, "--size"),
        ("run --graph n.csv --write-graph n.csv", 2, "overwrite"),
        ("replay --readings r.csv --outages 0.1", 2, "--graph"),
        ("replay --readings r.csv --wait 200ms", 1, "no broker at"),
    ],
)
def test_what_cannot_work_ends_in_one_line(arguments, code, cause, tmp_path):
    (tmp_path / "n.csv").write_text("id,x,y\na,0,0\nb,1,0\n")
    (tmp_path / "r.csv").write_text("time,a,b\n1,5,5\n2,6,6\n")
    done = gfs_sim(*arguments.split(), "--broker", f"mqtt://127.0.0.1:{free_port()}", cwd=tmp_path)
    assert done.returncode == code
    assert cause in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr


@pytest.mark.slow
def test_the_demo_runs_the_papers_settings_whatever_the_environment_says(tmp_path):
    environment = os.environ | {"GFS_MODEL": "elsewhere.npz", "TMPDIR": str(tmp_path)}
    done = gfs_sim("demo", "--ticks", 3, "--pace", "1ms", cwd=tmp_path, env=environment)
    assert (done.returncode, done.stderr) == (0, "")
    *_, first, second, third, totals = (line.split() for line in done.stdout.splitlines())
    assert first[:4] == ["1", "800", "150", "150"]
    assert all(float(figure) > 0 for figure in second + third)
    assert totals[:4] == ["3", "ticks,", "3", "fields,"]
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    "ending", ["ctrl-c", "ctrl-c held down", "sigterm", "sigkill", "daemon dies"]
)
def test_the_demo_prints_working_addresses_and_leaves_nothing_running(launch, ending, tmp_path):
    demo = launch("demo", env=os.environ | {"TMPDIR": str(tmp_path)})
    page, metrics, listen = (demo.stdout.readline() for _ in range(3))
    assert fetch(page.split()[-1])[0] == 200
    assert "gfs_ticks_total" in fetch(metrics.split()[-1])[1]
    port = int(re.search(r"mosquitto_sub -h 127.0.0.1 -p (\d+) -t gfs/demo/", listen)[1])
    assert listening(port)
    stranger = Client(SimpleNamespace(port=port), root="gfs/demo/", listen=["summary"])
    stranger.json("summary")
    stranger.close()
    assert list(stranger.heard) == ["gfs/demo/summary"]
    (daemon,) = psutil.Process(demo.pid).children()
    for process in (daemon, psutil.Process(demo.pid)):
        assert {socket.laddr.ip for socket in process.net_connections()} == {"127.0.0.1"}

    if ending == "ctrl-c":
        os.killpg(demo.pid, signal.SIGINT)
    elif ending == "ctrl-c held down":
        wait_until(lambda: os.killpg(demo.pid, signal.SIGINT) or demo.poll() is not None)
    elif ending == "sigterm":
        demo.terminate()
    elif ending == "sigkill":
        demo.kill()
        wait_until(lambda: has_ended(daemon), "the daemon to follow")
    else:
        daemon.kill()
    errors = demo.stderr.read()
    if ending == "daemon dies":
        assert demo.wait(20) == 1
        assert errors.splitlines()[-1].startswith("gfs-sim: the daemon ended")
    elif ending != "sigkill":
        assert (demo.wait(20), errors) == (0, "")
    assert has_ended(daemon)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_demo_takes_the_ports_that_it_is_given_and_names_one_that_is_taken(launch):
    http, mqtt = free_port(), free_port()
    demo = launch("demo", "--autopilot", "--http-port", str(http), "--mqtt-port", str(mqtt))
    assert demo.stdout.readline().split()[-1] == f"http://127.0.0.1:{http}/"
    assert fetch(f"http://127.0.0.1:{http}/")[0] == 200
    assert listening(mqtt)
    second = gfs_sim("demo", "--mqtt-port", mqtt)
    assert second.returncode == 2
    assert f"--mqtt-port: cannot listen on 127.0.0.1:{mqtt}: Address already" in second.stderr
    demo.terminate()
    assert demo.wait(20) == 0


@pytest.mark.slow
def test_the_demo_names_the_extra_that_it_needs(tmp_path):
    (tmp_path / "amqtt.py").write_text("raise ModuleNotFoundError('amqtt')")
    done = gfs_sim("demo", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert "gfs-stream[demo]" in done.stderr


def test_replay_feeds_a_daemon_that_knows_no_node(broker, start_daemon, file):
    readings = file("time,a,b,c\n1,5,6,\n2,5,7,\n3,6,7,1\n4,6,8,2\n5,7,8,2\n")
    daemon = start_daemon(broker, "--target-error", 0.3, "--tick", "external")
    done = gfs_sim("replay", "--readings", readings, "--broker", broker.url, "--json")
    assert json.loads(done.stdout)["fields"] >= 4
    assert daemon.metric("gfs_nodes", state="online") == 3


@pytest.mark.slow
def test_the_autopilot_demo_learns_a_fleet_and_leaves_no_state(tmp_path):
    environment = os.environ | dict.fromkeys(("HOME", "XDG_STATE_HOME", "TMPDIR"), str(tmp_path))
    done = gfs_sim("demo", "--autopilot", "--ticks", 70, "--pace", "1ms", env=environment)
    assert (done.returncode, done.stderr) == (0, "")
    rows = re.findall(r"^ +\d+ +(\d+) +(\d+)%", done.stdout, re.MULTILINE)
    assert [known for known, _ in rows] == ["40"] * 7
    assert int(rows[0][1]) > 95 and int(rows[-1][1]) < 80
    assert not list(tmp_path.rglob("*gfs*"))
