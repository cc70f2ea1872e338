"""`gfs-sim fleet`."""

import json
import re
import time
from collections import defaultdict
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click
import structlog
from click.core import ParameterSource

from gfs_sim.cli.display import print_comparison, print_fleet_header, print_fleet_row
from gfs_sim.cli.playing import SHARE, Number, seed_option, wait_option
from gfs_sim.cli.stopping import exit_on_sigterm, run_until_stopped
from gfs_sim.fleet.device import Habits
from gfs_sim.fleet.families import PRESETS
from gfs_sim.fleet.families.lorawan import SENSORS
from gfs_sim.fleet.families.tasmota import SHORTEST_SLEEP, MainsPlug, UnwiredBoard
from gfs_sim.fleet.report import Progress, compare
from gfs_sim.fleet.scene import Scene, generated_scene, recorded_scene
from gfs_sim.fleet.trial import Timing, Trial
from gfs_stream.base.errors import InputError
from gfs_stream.base.notes import listed
from gfs_stream.cli.options.broker import broker_options
from gfs_stream.cli.options.files import file_options
from gfs_stream.cli.options.values import CLOCK, DURATION
from gfs_stream.cli.shell import log_notes
from gfs_stream.daemon.transport.broker import Broker
from gfs_stream.devices.wire.topics import Topics
from gfs_stream.engine.nodes.modes import CONTROLS
from gfs_stream.history.readings import read_readings
from gfs_stream.tables.options import FileOptions

_GENERATED_TICKS = 600
_TICKS_PER_ROW = (25, 10, 5)
_SECONDS_PER_ROW = 5

log = structlog.get_logger()


def _periods(_: click.Context, __: click.Parameter, text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    match = re.fullmatch(r"([0-9]{1,6})(?:-([0-9]{1,6}))?", text)
    if not match or not 0 < int(match[1]) <= int(match[2] or match[1]):
        raise click.BadParameter(f"{text!r} is not a number of ticks, or a range such as 2-8")
    return int(match[1]), int(match[2] or match[1])


@click.command()
@click.option(
    "--preset", type=click.Choice(list(PRESETS)), help="The family. Else the daemon's own topics."
)
@click.option(
    "--control",
    type=click.Choice(CONTROLS),
    default=Habits.control,
    help="What the devices can be told.",
)
@click.option(
    "--tick",
    type=CLOCK,
    default="external",
    help="As the daemon's: its own clock, or external for simulated time, in lockstep.",
)
@click.option(
    "--readings",
    multiple=True,
    metavar="[NAME=]FILE",
    help="A recording to play; repeat it for several quantities. Else weather is invented.",
)
@click.option(
    "--size", type=click.IntRange(1, 100_000), default=40, metavar="N", help="Devices to invent."
)
@click.option(
    "--ticks",
    type=click.IntRange(min=1),
    metavar="N",
    show_default=f"the recording, or {_GENERATED_TICKS}",
    help="Stop after N.",
)
@click.option("--pace", type=DURATION, help="The least real time per tick, in lockstep.")
@click.option(
    "--period",
    "periods",
    callback=_periods,
    metavar="N[-M]",
    help="Ticks between a device's own reports, or a range to draw them from.",
)
@click.option(
    "--threshold",
    type=Number(0, min_open=True),
    help="Also report as soon as a value has changed by this much.",
)
@click.option(
    "--slow",
    type=click.IntRange(min=1),
    metavar="N",
    help="With now: a resting device disconnects, and looks for its command every N ticks.",
)
@click.option(
    "--downlink",
    type=click.Choice(list(SENSORS)),
    default=Habits.downlink,
    help="The make of the LoRaWAN sensors.",
)
@click.option(
    "--drift", type=Number(0, 0.5), default=Habits.drift, help="The most that a sleep timer is off."
)
@click.option("--lost", type=SHARE, default=Habits.lost, help="Chance that a packet is lost.")
@click.option(
    "--mixed/--no-mixed",
    default=True,
    help="With tasmota: the last two devices are a mains plug and a board that cannot wake.",
)
@click.option(
    "--linger",
    type=DURATION,
    help="After the last tick, keep the devices running this long, to try `gfs-stream release`.",
)
@seed_option
@wait_option
@click.option("--json", "as_json", is_flag=True, help="Print only the figures, as JSON.")
@broker_options
@file_options
def fleet(
    *,
    tick: float | str,
    readings: tuple[str, ...],
    size: int,
    ticks: int | None,
    pace: float | None,
    linger: float | None,
    seed: int,
    wait: float,
    as_json: bool,
    broker: Broker,
    network: str,
    file_options: FileOptions,
    **set_up: Any,
) -> None:
    """Play battery devices against a daemon, and compare them with the same fleet left alone.

    \b
      gfs-stream run --preset tasmota --control ahead --tick external --target-error 0.3 &
      gfs-sim fleet --preset tasmota --control ahead
    """
    exit_on_sigterm()
    Topics(network)  # checks the name
    habits = Habits(**set_up)
    timing = Timing(ticks, None if isinstance(tick, str) else tick, pace or 0, wait)
    _check_options(habits, timing, bool(readings))
    if readings:
        scene = _recording(readings, file_options)
    else:
        scene, timing = (
            generated_scene(size, seed),
            replace(timing, ticks=ticks or _GENERATED_TICKS),
        )
    trial = Trial(scene, habits, timing, broker, network, seed)
    seconds = timing.tick or timing.pace
    every = next((count for count in _TICKS_PER_ROW if count * seconds <= _SECONDS_PER_ROW), 1)
    progress = Progress(trial.fleet, every)

    def on_tick() -> None:
        if progress.ticks == 1:
            print_fleet_header()
        print_fleet_row(progress, trial.observer)

    async def stay() -> None:
        log.info(f"The ticks are over. For {linger:g} s, stop the daemon and release the devices.")
        end = time.monotonic() + (linger or 0)
        while time.monotonic() < end:
            await trial.play_unattended()

    _introduce(trial, habits)
    run_until_stopped(trial.play((lambda: None) if as_json else on_tick, stay if linger else None))
    if not progress.ticks:
        return
    whole, settled = (compare(trial.fleet, trial.twin, skip) for skip in (0, 0.5))
    if as_json:
        figures = {"devices": len(scene.ids), **asdict(whole), "second_half": asdict(settled)}
        click.echo(json.dumps(figures | {"harm": trial.fleet.harm}))
    else:
        print_comparison(trial)
    if harmed := list(trial.fleet.harm):
        raise click.ClickException(f"harm was done to {listed(harmed)}")
    if not whole.daemon.coverage:
        raise click.ClickException(
            "the daemon estimated none of these devices: has it the same --preset and quantities, "
            "and either these ids or --discover?"
        )


def _introduce(trial: Trial, habits: Habits) -> None:
    """Say what would otherwise make the figures puzzling."""
    for device in trial.fleet.devices:
        if isinstance(device, MainsPlug):
            log.info(f"{device.name!r} is a mains plug, which deep sleep would switch off.")
        elif isinstance(device, UnwiredBoard):
            log.info(f"{device.name!r} is a board that would never wake from deep sleep.")
    if habits.control in ("interval", "change") and (speed := trial.fleet.air.speed) > 1:
        log.warning(
            f"The daemon's --max-commands counts real days, and one of them is {speed:,.0f} days "
            "for this fleet. Its devices will keep the settings of the first ticks, unless you "
            "raise that option or give both --tick external."
        )


def _check_options(habits: Habits, timing: Timing, recorded: bool) -> None:
    """An option that would do nothing is refused."""
    context = click.get_current_context()
    sleeps = habits.control != "now" or bool(habits.slow)
    fitting = {
        "size": (not recorded, "invented weather, not for --readings"),
        "pace": (timing.tick is None, "--tick external"),
        "slow": (habits.control == "now" and not habits.preset, "--control now with no --preset"),
        "downlink": (habits.preset in ("ttn", "chirpstack"), "--preset ttn or chirpstack"),
        "mixed": (habits.preset == "tasmota", "--preset tasmota"),
        "threshold": (
            habits.preset != "tasmota" and (sleeps or bool(habits.preset)),
            "any --preset but tasmota, or the daemon's own topics with a --control that sleeps",
        ),
    }
    for name, (fits, purpose) in fitting.items():
        if not fits and context.get_parameter_source(name) is not ParameterSource.DEFAULT:
            raise click.UsageError(f"--{name} is for {purpose}")
    if habits.preset == "tasmota" and habits.control == "change":
        raise click.UsageError("Tasmota cannot measure with its radio off: use --control ahead")
    steered = habits.preset == "tasmota" and habits.control in ("ahead", "interval")
    if steered and (timing.tick or SHORTEST_SLEEP) < SHORTEST_SLEEP:
        raise click.UsageError(
            f"Tasmota cannot rest for less than {SHORTEST_SLEEP} s: to speed it up, give the "
            "daemon and the fleet --tick external"
        )


def _recording(arguments: tuple[str, ...], options: FileOptions) -> Scene:
    paths: dict[str, list[Path]] = defaultdict(list)
    for text in arguments:
        name, named, rest = text.partition("=")
        if not named or Path(text).exists():
            name, rest = "temperature", text
        if not re.fullmatch(r"[^/+#\x00-\x1f]+", name) or not rest:
            raise InputError(f"--readings {text!r} is not a file, or NAME=FILE")
        paths[name].append(Path(rest))
    tables = {name: read_readings(files, options) for name, files in paths.items()}
    for table in tables.values():
        log_notes(table.notes)
    return recorded_scene(tables)
