"""What a release with memory is asked: its models, its state folder and its retained messages.

`python -m tests.release.runs_with_memory FOLDER` pins the checked-out commit. Only public names,
commands and topics are used to ask it. One internal function makes the tiled model, since the
public one gives tiles only to a network that is too large to keep here.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

import gfs_stream
from gfs_stream import Controller, Policy, Readings
from tests.release import runs
from tests.support.client import Client
from tests.support.daemon import Daemon
from tests.support.mosquitto import Mosquitto
from tests.support.waiting import wait_until

COMMANDS = {
    "gfs_stream": ["run", "plan", "fit", "fill", "export", "release"],
    "gfs_sim": ["backtest", "demo", "example", "fleet", "paper", "replay", "run"],
}
IDS = tuple(f"room{number}" for number in range(8))
STUCK = "room5"
SECONDS = 600
START = 1767225600
LAST_CHECKPOINT = 239
RESUMED = 243
AUTOPILOT = (
    *("--tick", "external", "--control", "ahead", "--max-sleep", 8, "--node-metrics", 8),
    *("--target-error", "temperature=0.3", "--target-error", "humidity=2"),
)
BOARDS = ("cellar", "attic")
TASMOTA = (
    *("--preset", "tasmota", "--control", "interval", "--tick", "external"),
    *("--target-error", 0.3),
)
_STUCK_FROM = 150


def weather(node_count, tick_count, seed):
    """A wave that all nodes share, a slow drift of each node's own, and noise."""
    rng = np.random.default_rng(seed)
    drift = np.zeros((tick_count, node_count))
    for tick in range(1, tick_count):
        drift[tick] = 0.97 * drift[tick - 1] + rng.normal(0, 0.08, node_count)
    wave = 3 * np.sin(np.arange(tick_count)[:, None] / 12 + np.arange(node_count) / 15)
    return (18 + np.arange(node_count) / 2 + wave + rng.normal(drift, 0.03)).round(2)


def house():
    """Each quantity's readings, by tick and node. One thermometer sticks."""
    temperature = weather(len(IDS), 260, seed=1)
    stuck = IDS.index(STUCK)
    temperature[_STUCK_FROM:, stuck] = temperature[_STUCK_FROM, stuck]
    return {"temperature": temperature, "humidity": (3 * weather(len(IDS), 260, seed=2)).round(2)}


def open_tick(client, tick):
    client.publish("tick", {"tick": tick, "seconds": SECONDS, "time": START + SECONDS * tick})
    return client.json("selection", tick=tick)


def play(client, ticks):
    """Every node reports in the first ticks, to be discovered, and later when it is selected."""
    tables = house()
    for tick in ticks:
        selected = open_tick(client, tick)["nodes"]
        for quantity, table in tables.items():
            row = dict(zip(IDS, table[tick], strict=True))
            values = {node: row[node] for node in (IDS if tick < 2 else selected)}
            client.publish(f"readings/{quantity}", {"tick": tick, "values": values})


def resumed_run(daemon, client):
    """A tick with no reading shows what the filter remembers, and the next ones who rests."""
    open_tick(client, RESUMED)
    play(client, [RESUMED + 1])
    fields = {name: client.json(f"field/{name}", tick=RESUMED) for name in ["humidity"]}
    fields["temperature"] = client.json("field", tick=RESUMED)
    play(client, range(RESUMED + 2, RESUMED + 6))
    client.json("field", tick=RESUMED + 4)
    return {
        "nodes": client.json("nodes")["nodes"],
        "fields": fields,
        "asked": sum(len(json.loads(payload)["nodes"]) for payload in client.all("selection")[-5:]),
        "duties": [daemon.metric("gfs_node_duty", node=node) for node in IDS],
        "suspect_seconds": daemon.metric("gfs_suspect_seconds", node=STUCK),
        "refits": daemon.metric("gfs_refits_total"),
    }


def model_run(path):
    """What a model says of the nodes when a third of them have reported in each of six ticks."""
    model = gfs_stream.load_model(path)
    controller = Controller(model, Policy(control="none", learn=False, reject_wild=False))
    for tick, row in enumerate(weather(len(model.ids), 306, seed=3)[300:]):
        controller.open_tick(tick)
        nodes = np.arange(tick % 3, len(row), 3)
        controller.report(nodes, row[nodes])
        field = controller.close_tick()
    return {"ids": model.ids, "values": field.values.tolist(), "std": field.std.tolist()}


def _pin_models(folder):
    from gfs_stream.model.learning.tiles import Sizes

    from gfs_stream.model.learned import fit_by_size

    times = np.datetime64("2026-01-01T00:00") + np.arange(300) * np.timedelta64(10, "m")
    ids = tuple(f"n{number}" for number in range(12))
    history = Readings(ids, tuple(map(str, times)), weather(12, 306, seed=3)[:300])
    gfs_stream.save_model(gfs_stream.fit_model(history), folder / "dense.model")
    gfs_stream.save_model(fit_by_size(history, None, Sizes(0, 0, 4, 3)), folder / "tiled.model")
    return {name: model_run(folder / f"{name}.model") for name in ("dense", "tiled")}


def _pin_state(folder, scratch, broker):
    """The daemon is killed some ticks after its last checkpoint, so those are in the log alone."""
    arguments = scratch, broker.url, *AUTOPILOT, "--state-dir", scratch / "kept"
    client = Client(broker)
    daemon = Daemon(*arguments).wait_ready()
    try:
        play(client, range(LAST_CHECKPOINT + 1))
        client.json("field", tick=LAST_CHECKPOINT)
        daemon.stop()
        daemon = Daemon(*arguments).wait_ready()
        play(client, range(LAST_CHECKPOINT + 1, RESUMED))
        client.json("field/humidity", tick=RESUMED - 1)
        client.json("field", tick=RESUMED - 1)
        metrics = sorted({sample.name for sample in daemon.samples() if "gfs_" in sample.name})
        daemon.kill()
        (folder / "state.json").write_bytes(client.last("state"))
        unwanted = shutil.ignore_patterns("lock", "*-shm")
        shutil.copytree(scratch / "kept", folder / "folder", ignore=unwanted)
        daemon = Daemon(*arguments).wait_ready()
        return resumed_run(daemon, client) | {"metrics": metrics}
    finally:
        daemon.kill()
        client.close()


def exported(folder, scratch, quantity):
    """The log's readings of a quantity, as `export` gives them."""
    out = scratch / f"{quantity}.csv"
    runs.output("gfs_stream", "export", "--state-dir", folder, "--quantity", quantity, "--out", out)
    readings = gfs_stream.read_readings(out)
    return {
        "ids": list(readings.ids),
        "times": [readings.times[0], readings.times[-1]],
        "counts": np.isfinite(readings.values).sum(axis=0).tolist(),
        "sums": np.nansum(readings.values, axis=0).tolist(),
    }


def _pin_devices(folder, scratch, broker):
    client = Client(broker, root="gfs/boards/", listen=["#", "/cmnd/#"])
    daemon = Daemon(scratch, broker.url, *TASMOTA, "--network", "boards").wait_ready()
    try:
        for tick in range(5):
            open_tick(client, tick)
            for board in BOARDS:
                client.publish(f"/tele/{board}/SENSOR", {"DS18B20": {"Temperature": 20 + tick}})
        wait_until(lambda: all(client.last(f"/cmnd/{board}/TelePeriod") for board in BOARDS))
        daemon.stop()
        (folder / "devices.json").write_bytes(client.last("devices"))
    finally:
        daemon.kill()
        client.close()


def pin(folder):
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        broker = Mosquitto(scratch).start()
        try:
            daemon = _pin_state(folder, scratch, broker)
            _pin_devices(folder, scratch, broker)
        finally:
            broker.kill()
        copy = shutil.copytree(folder / "folder", scratch / "copy")
        log = {quantity: exported(copy, scratch, quantity) for quantity in house()}
    answers = {
        "flags": {f"{p} {c}": runs.flags(p, c) for p, names in COMMANDS.items() for c in names},
        "names": runs.public_names(),
        "models": _pin_models(folder),
        "daemon": daemon,
        "log": log,
    }
    for name, answer in answers.items():
        (folder / f"{name}.json").write_text(json.dumps(answer) + "\n")


if __name__ == "__main__":
    pin(Path(sys.argv[1]).resolve())
