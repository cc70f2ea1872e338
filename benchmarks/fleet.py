"""A recording through Mosquitto with simulated devices: `python -m benchmarks.fleet FOLDER TARGET`.

FOLDER holds `readings.csv`. For each kind of control, a model is fitted to its first half, and the
second is played with a budget of a quarter of the nodes. An error is set against that of `now` at
the same share of readings, interpolated between budgets. The autopilot plays the whole recording
from an empty folder with TARGET as its error, and is scored on the second half.
"""

import json
import shlex
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from gfs_stream import read_readings
from gfs_stream.history.writing import write_readings
from tests.support.daemon import Daemon
from tests.support.mosquitto import Mosquitto

# What the daemon and the fleet are both told, and what the fleet alone is.
STEERED = [
    ("--control now", "--slow 3"),
    ("--control ahead", ""),
    ("--control ahead --preset tasmota", ""),
    ("--control interval", ""),
    ("--control interval --preset zigbee2mqtt", ""),
    ("--control interval --preset ttn", ""),
]
UNSTEERED = [("--control none", "--period 2-8"), ("--control none --preset shelly", "")]
AUTOPILOT = ["--control ahead --preset tasmota", "--control ahead", "--control interval", ""]
# What a daemon must be told besides, as a [[devices]] table.
TABLES = {"ttn": 'downlink = "dragino"', "shelly": "threshold = 0.5"}
CHANGE_TABLES = {
    "ttn": """interval-topic = "v3/{app}/devices/{id}/down/push"
interval-payload = '''{"downlinks": [{"f_port": 1,
    "decoded_payload": {"change": {change}, "seconds": {seconds}}}]}'''
command-retain = false"""
}


def play(readings, both, daemon_only, fleet_only=""):
    """The fleet's figures, from a broker and a daemon of its own."""
    with tempfile.TemporaryDirectory() as name:
        folder, arguments = Path(name), shlex.split(f"{both} {daemon_only}")
        tables = CHANGE_TABLES if "change" in arguments else TABLES
        for preset in tables.keys() & arguments:
            (folder / "gfs.toml").write_text(f'[[devices]]\npreset = "{preset}"\n{tables[preset]}')
            at = arguments.index(preset)
            arguments[at - 1 : at + 1] = "--config", folder / "gfs.toml"
        if "tasmota" in arguments:  # battery boards alone, as in the other rows
            fleet_only += " --no-mixed"
        if "--slow" in fleet_only:
            arguments += "--sleep-disconnects", "--silent-ticks", 5
        broker = Mosquitto(folder).start()
        daemon = Daemon(
            folder, broker.url, "--tick", "external", *arguments, env={"XDG_STATE_HOME": name}
        )
        try:
            daemon.wait_ready()
            command = [sys.executable, "-m", "gfs_sim", "fleet", "--json", "--broker", broker.url]
            command += ["--readings", readings, *shlex.split(f"{both} {fleet_only}")]
            return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        finally:
            daemon.kill()
            broker.kill()


def error_of(figures):
    return figures["error"]["temperature"]


def show(devices, result, reference, of_what):
    figures = result["daemon"]
    ratio = "" if np.isnan(reference) else f"{error_of(figures) / reference:.2f} of {of_what}"
    click.echo(
        f"| `{devices.strip()}` | {error_of(figures):.3f} | {ratio} | {figures['share']:.1%} | "
        f"{figures['commands_per_day']:.1f} | {result['battery_factor']:.2f} |"
    )


def each_control(recording):
    table = read_readings(recording)
    half, budget = len(table.times) // 2, round(len(table.ids) / 4)
    with tempfile.TemporaryDirectory() as name:
        past, future, model = (Path(name) / file for file in ("past.csv", "future.csv", "m.model"))
        for path, rows in (past, slice(half)), (future, slice(half, None)):
            write_readings(replace(table, times=table.times[rows], values=table.values[rows]), path)
        fit = [sys.executable, "-m", "gfs_stream", "fit", "--history", past, "--out", model]
        subprocess.run(fit, capture_output=True, check=True)

        shares, errors = [], []
        for size in sorted({round(factor * budget) for factor in (0.6, 1, 1.4)}):
            result = play(future, "--control now", f"--model {model} --budget {size}")
            show(f"--control now --budget {size}", result, np.nan, "")
            shares.append(result["daemon"]["share"])
            errors.append(error_of(result["daemon"]))
        for both, fleet_only in STEERED:
            result = play(future, both, f"--model {model} --budget {budget}", fleet_only)
            logs = np.log(result["daemon"]["share"]), np.log(shares), np.log(errors)
            now = np.exp(np.interp(*logs, left=np.nan, right=np.nan))
            show(f"{both} {fleet_only}", result, now, "`now`")
        for both, fleet_only in UNSTEERED:
            result = play(future, both, f"--model {model}", fleet_only)
            show(f"{both} {fleet_only}", result, error_of(result["no_daemon"]), "holding")


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("target", type=float)
def main(folder, target):
    click.echo("| Devices | RMS error | | Readings | Commands a day | First flat battery, times |")
    click.echo("|---|---|---|---|---|---|")
    each_control(folder / "readings.csv")
    for both in AUTOPILOT:
        result = play(folder / "readings.csv", both, f"--target-error {target}")
        show(f"--target-error {target} {both}", result["second_half"], target, "the target")


if __name__ == "__main__":
    main()
