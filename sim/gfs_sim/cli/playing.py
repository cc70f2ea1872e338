"""What `run` and `replay` share: the options for playing and for troubles, and the output."""

import functools
import json
import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, fields
from typing import Any

import click

from gfs_sim.cli.display import print_tick, print_totals
from gfs_sim.cli.stopping import run_until_stopped
from gfs_sim.player.player import Playback, play
from gfs_sim.player.results import TickResult, Totals
from gfs_sim.world.troubles import Troubles
from gfs_sim.world.world import World
from gfs_stream.cli.options.values import DURATION
from gfs_stream.cli.shell import progress
from gfs_stream.daemon.transport.broker import Broker
from gfs_stream.devices.wire.topics import Topics

Command = Callable[..., Any]


class Number(click.FloatRange):
    """click's own range lets NaN through."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail(f"{value!r} is not a number", param, ctx)
        return number


SHARE = Number(0, 1)

seed_option = click.option(
    "--seed", type=click.IntRange(min=0), default=0, metavar="N", help="Fixes every random draw."
)


def _duration_or(word: str) -> click.ParamType:  # type: ignore[type-arg]
    return type(DURATION)(word)


wait_option = click.option(
    "--wait",
    type=_duration_or("forever"),
    default=f"{Playback.wait:g}s",
    callback=lambda _, __, wait: math.inf if wait == "forever" else wait,
    help="Give up when the daemon has not answered for this long.",
)


def _trouble(name: str, text: str, kind: Number = SHARE) -> Callable[[Command], Command]:
    default = getattr(Troubles, name.replace("-", "_"))
    return click.option(f"--{name}", type=kind, default=default, help=text)


_TROUBLE_OPTIONS = (
    _trouble("lost", "Chance that a reading never arrives."),
    _trouble("late", "Chance that a reading arrives in a later tick."),
    _trouble("duplicated", "Chance that a reading arrives twice."),
    _trouble("stuck", "Rate per node and tick at which a sensor sticks at its last value."),
    _trouble("deaths", "Rate per node and tick at which a sensor falls silent, yet stays online."),
    _trouble("outages", "Rate per tick at which a whole region goes offline."),
    _trouble("outage-size", "A region's share of the nodes."),
    _trouble(
        "repair-ticks",
        "Mean time to mend a stuck sensor, a dead one or a region; inf for never.",
        Number(0, min_open=True),
    ),
)


@dataclass(frozen=True)
class Show:
    """How a world is played, and how the outcome is printed."""

    playback: Playback
    troubles: Troubles
    as_json: bool

    def run(self, world: World, broker: Broker, network: str) -> None:
        """Play to the end or until stopped, and print the totals either way."""
        totals = Totals()
        lockstep, ticks = self.playback.lockstep, self.playback.ticks
        times: list[float] = []
        with ExitStack() as stack:
            advance = stack.enter_context(progress("playing")) if lockstep and ticks else None

            def on_tick(result: TickResult) -> None:
                totals.add(result)
                times[1:] = [time.perf_counter()]
                if advance and ticks:
                    advance(result.tick, ticks)
                elif not self.as_json:
                    print_tick(result)

            run_until_stopped(play(world, broker, network, self.playback, on_tick))
        if not totals.selections and totals.ticks == ticks and ticks:
            raise click.ClickException("no daemon answered any tick: does it have --tick external?")
        if not self.as_json:
            print_totals(totals)
            return
        # From the first tick's end, which leaves out the wait for the daemon and its first choice.
        rate = (totals.ticks - 1) / (times[1] - times[0]) if totals.ticks > 1 else None
        figures = ("ticks", "selections", "fields", "unsampled_rmse")
        content = {name: getattr(totals, name) for name in figures} | {"ticks_per_second": rate}
        click.echo(json.dumps(content))


def play_options(default_pace: str) -> Callable[[Command], Command]:
    """Add the options, and pass `show: Show` and `seed: int` to the command."""
    options = (
        click.option(
            "--pace",
            type=_duration_or("lockstep"),
            default=default_pace,
            help="Real time per tick; or lockstep, where each tick waits for the daemon.",
        ),
        click.option("--ticks", type=click.IntRange(min=0), metavar="N", help="Stop after N."),
        seed_option,
        click.option(
            "--per-node/--batched",
            default=False,
            help="A message per sensor, or one for all, as from a gateway.",
        ),
        click.option(
            "--truth-every",
            type=click.IntRange(min=0),
            default=Playback.truth_every,
            metavar="N",
            help="Publish the truth every N ticks; 0 for never.",
        ),
        wait_option,
        click.option("--json", "as_json", is_flag=True, help="Print only the totals, as JSON."),
        *_TROUBLE_OPTIONS,
    )

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_show(**arguments: Any) -> Any:
            Topics(arguments["network"])  # refuse a bad name before any slow work
            pace = arguments.pop("pace")
            playback = Playback(
                ticks=arguments.pop("ticks"),
                lockstep=pace == "lockstep",
                period=0 if pace == "lockstep" else pace,
                per_node=arguments.pop("per_node"),
                truth_every=arguments.pop("truth_every"),
                wait=arguments.pop("wait"),
            )
            troubles = Troubles(**{f.name: arguments.pop(f.name) for f in fields(Troubles)})
            return command(show=Show(playback, troubles, arguments.pop("as_json")), **arguments)

        for option in reversed(options):
            option(with_show)
        return with_show

    return decorate
