"""What a release is asked, both when it is pinned and when a later one is held to the pin.

`python -m tests.release.runs FOLDER` pins the checked-out commit. Only public names, commands and
topics are used, so this file runs against any release.
"""

import dataclasses
import inspect
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import gfs_stream
import gfs_stream.network
from gfs_stream import Controller, Policy
from tests.support.client import Client
from tests.support.daemon import Daemon
from tests.support.grid import write_grid
from tests.support.mosquitto import Mosquitto

COMMANDS = {
    "gfs_stream": ["run", "plan", "fit"],
    "gfs_sim": ["backtest", "demo", "paper", "replay", "run"],
}
POLICIES = {
    "learned": {"audit": 2},
    "smooth": {"include": ["n3"], "exclude": ["n4"]},
    "bandlimited": {"exchange": "paper", "beta": "mu"},
}
CONFIGURATION = """version = 1
model = "learned.model"
budget = 6
tick = "external"
max-exchanges = 3
exclude = ["n4"]

[[devices]]
preset = "tasmota"
command-topic = "cmnd/{id}/TelePeriod"
command-sample = "60"
command-sleep = "0"
"""
HISTORY = 60


def output(package, *arguments):
    words = [sys.executable, "-m", package, *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, check=True).stdout


def flags(package, command):
    return sorted(set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", output(package, command, "--help"))))


def public_names():
    """Each name and method of the library, with its parameters in order."""
    found = {}
    for module in gfs_stream, gfs_stream.network:
        for name in module.__all__:
            thing = getattr(module, name)
            found[f"{module.__name__}.{name}"] = _parameters(thing)
            members = dir(thing) if inspect.isclass(thing) and name != "InputError" else []
            if dataclasses.is_dataclass(thing):
                members += [field.name for field in dataclasses.fields(thing)]
            for member in members:
                if not member.startswith("_"):
                    method = getattr(thing, member, None)
                    found[f"{module.__name__}.{name}.{member}"] = _parameters(method)
    return found


def _parameters(thing):
    if not (inspect.isfunction(thing) or inspect.isclass(thing)) or thing is gfs_stream.InputError:
        return []
    return [
        [parameter.name, parameter.kind.name, parameter.default is not parameter.empty]
        for parameter in inspect.signature(thing).parameters.values()
    ]


def library_run(folder, kind):
    """Selections and fields, through outages, a mute node and a wild reading."""
    network = gfs_stream.read_network(folder / "network.npz")
    model = {
        "learned": lambda: gfs_stream.load_model(folder / "learned.model"),
        "smooth": lambda: gfs_stream.smooth_model(network, 6),
        "bandlimited": lambda: gfs_stream.bandlimited_model(network, 3),
    }[kind]()
    controller = Controller(model, Policy(6, silent_ticks=2, **POLICIES[kind]))
    ticks, mute = [], None
    for tick, row in enumerate(gfs_stream.read_readings(folder / "readings.csv").values[HISTORY:]):
        controller.set_availability(np.arange(len(row)), ~np.isnan(row))
        selection = controller.open_tick(tick)
        asked = np.concatenate([selection.nodes, selection.audit])
        mute = asked[1] if tick == 5 else mute
        if tick == 12:
            row[asked[0]] = 85
        controller.report(asked[asked != mute], row[asked[asked != mute]])
        field = controller.close_tick()
        ticks.append(
            {
                "nodes": selection.nodes.tolist(),
                "audit": selection.audit.tolist(),
                "wild": field.wild.tolist(),
                "values": field.values.round(7).tolist(),
                "std": field.std.round(7).tolist(),
            }
        )
    return ticks


def daemon_run(folder, client, ticks):
    readings = gfs_stream.read_readings(folder / "readings.csv")
    played = []
    for tick in ticks:
        selection = client.tick(tick)
        row = dict(zip(readings.ids, readings.values[tick], strict=True))
        values = {node: row[node] for node in selection["nodes"]}
        client.publish("readings", {"tick": tick, "values": values})
        played.append({"selection": selection, "field": client.json("field", tick=tick)})
    return played


def backtest(folder, *flags):
    files = "--readings", folder / "readings.csv", "--graph", folder / "network.npz"
    return json.loads(output("gfs_sim", "backtest", *files, "--budget", 6, "--json", *flags))


def _write_inputs(folder, scratch):
    rng = np.random.default_rng(0)
    ids = [f"n{i}" for i in range(20)]
    levels = np.array(list(write_grid(scratch / "nodes.csv", ids).values()))
    places = np.loadtxt(scratch / "nodes.csv", delimiter=",", skiprows=1, usecols=(1, 2))
    places += rng.normal(0, 0.1 * places.std(), places.shape)  # a grid's ties depend on rounding
    lines = [f"{node},{x},{y}" for node, (x, y) in zip(ids, places, strict=True)]
    (scratch / "nodes.csv").write_text("\n".join(["id,lat,lon", *lines]))
    network = gfs_stream.read_network(scratch / "nodes.csv")
    gfs_stream.network.write_network(network, folder / "network.npz")
    hours = np.arange(HISTORY + 20)[:, None]
    values = rng.normal(levels + 3 * np.sin(hours / 4 + np.arange(20) / 10), 0.1).round(2)
    values[HISTORY:][rng.random((20, 20)) < 0.1] = np.nan
    lines = [",".join(map(str, [hour, *row])).replace("nan", "") for hour, row in enumerate(values)]
    (folder / "readings.csv").write_text("\n".join([",".join(["time", *ids]), *lines, ""]))
    history = "--history", folder / "readings.csv", "--graph", folder / "network.npz"
    output("gfs_stream", "fit", *history, "--out", folder / "learned.model")
    (folder / "gfs.toml").write_text(CONFIGURATION)


def _pin_daemon(folder, scratch):
    broker = Mosquitto(scratch).start()
    client = Client(broker)
    arguments = scratch, broker.url, "--config", folder / "gfs.toml", "--node-metrics", 20
    daemon = Daemon(*arguments).wait_ready()
    try:
        client.publish("nodes/n7/availability", "offline")
        first = daemon_run(folder, client, range(3))
        metrics = sorted({sample.name for sample in daemon.samples() if "gfs_" in sample.name})
        daemon.stop()
        (folder / "state.json").write_bytes(client.last("state"))
        daemon = Daemon(*arguments).wait_ready()
        resumed = daemon_run(folder, client, range(3, 6))
    finally:
        daemon.kill()
        client.close()
        broker.kill()
    return {"first": first, "resumed": resumed, "metrics": metrics}


def pin(folder):
    with tempfile.TemporaryDirectory() as scratch:
        _write_inputs(folder, Path(scratch))
        daemon = _pin_daemon(folder, Path(scratch))
    answers = {
        "flags": {f"{p} {c}": flags(p, c) for p, commands in COMMANDS.items() for c in commands},
        "names": public_names(),
        "library": {kind: library_run(folder, kind) for kind in POLICIES},
        "daemon": daemon,
        "backtest": backtest(folder),
    }
    for name, answer in answers.items():
        (folder / f"{name}.json").write_text(json.dumps(answer) + "\n")


if __name__ == "__main__":
    pin(Path(sys.argv[1]).resolve())
