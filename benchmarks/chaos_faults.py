"""Whether `gfs-sim chaos` can fail: `python benchmarks/chaos_faults.py [FIX …]`.

Each of the daemon's defences is taken out in turn, and the seeds that could need it are played
until one breaks a promise that it keeps with the defence in place. Exits 1 if none does.
"""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple
from unittest.mock import patch

import click
import numpy as np

from gfs_sim.chaos.play import play
from gfs_sim.chaos.scenario import Scenario, draw
from gfs_stream.daemon.actuation.actuator import Actuator
from gfs_stream.daemon.actuation.requests import Requests
from gfs_stream.daemon.app.gaps import Gaps
from gfs_stream.daemon.core.batch import Change
from gfs_stream.daemon.core.inbox import Inbox
from gfs_stream.daemon.fleet.sensor_facts import SensorFacts
from gfs_stream.daemon.ingest.availability import Availability
from gfs_stream.engine.controller import Controller
from gfs_stream.engine.estimation.harmonic import Harmonic
from gfs_stream.engine.learning.stand_ins import StandIns
from gfs_stream.engine.nodes import obedience
from gfs_stream.engine.nodes.states import Cause, NodeStates
from gfs_stream.engine.quality.gate import Gate
from gfs_stream.engine.quantity.on_change import OnChange
from gfs_stream.engine.quantity.pipeline import Pipeline

SEEDS = 20_000


class Fix(NamedTuple):
    is_needed: Callable[[Scenario], bool]
    take_out: Callable[[], AbstractContextManager[Any]]


def has(*kinds: str, control: str = "", family: str = "", option: str = "") -> Any:
    def is_needed(scenario: Scenario) -> bool:
        if option and option not in scenario.options:
            return False
        for fault in scenario.faults:
            its_family = scenario.families[fault.node or 0]
            is_steered = scenario.sends_commands and scenario.control_of(its_family) == control
            if fault.kind in kinds and family in ("", its_family) and (is_steered or not control):
                return True
        return not kinds

    return is_needed


def is_tight(scenario: Scenario) -> bool:
    """A lively field, a short heartbeat and a small maximum error, so that a wrong value shows."""
    options = scenario.options
    is_small = options.get("max-error", {}).get("temperature") == 0.4
    return is_small and options["max-sleep"] == 8 and scenario.liveliness == 1


def returning(owner: object, name: str, value: object = None) -> Any:
    return lambda: patch.object(owner, name, lambda *_, **__: value)


@contextmanager
def no_doubt_after(cause: Cause) -> Iterator[None]:
    review = NodeStates.review

    def forgetful(self: Any, evidence: Any) -> None:
        self._breaks[self._breaks == cause] = Cause.NONE
        review(self, evidence)

    with patch.object(NodeStates, "review", forgetful):
        yield


@contextmanager
def codes_are_ignored() -> Iterator[None]:
    hear = Controller.report

    def report(self: Any, nodes: Any, values: Any, *arguments: Any, **options: Any) -> Any:
        is_kept = values != 85
        return hear(self, nodes[is_kept], values[is_kept], *arguments, **options)

    with patch.object(Controller, "report", report):
        yield


@contextmanager
def the_dead_keep_their_bounds() -> Iterator[None]:
    guarantee = OnChange.guarantee

    def for_everyone(self: Any, field: Any, conditions: Any) -> None:
        variances = field.variances.copy()
        guarantee(self, field, conditions._replace(causes=np.zeros_like(conditions.causes)))
        field.variances[:] = np.minimum(variances, self.silence.thresholds**2 / 3)

    with (
        patch.object(OnChange, "guarantee", for_everyone),
        returning(StandIns, "replace", np.zeros(0, int))(),
    ):
        yield


@contextmanager
def every_device_obeys() -> Iterator[None]:
    with patch.object(obedience, "_ENOUGH", math.inf), no_doubt_after(Cause.IMPROBABLE):
        yield


def stale_reports_say_nothing() -> Any:
    break_chain = Inbox.break_chain

    def unless_unused(self: Any, names: Any, cause: Cause, *quantity: Any) -> None:
        if cause is not Cause.UNUSED:
            break_chain(self, names, cause, *quantity)

    return patch.object(Inbox, "break_chain", unless_unused)


def offline_is_sleep() -> Any:
    def meaning(self: Any, node: str, change: Change, *_: Any) -> Change:
        return change if change is Change.ONLINE else Change.NONE

    return patch.object(Availability, "_meaning", meaning)


def second_glitch_is_believed() -> Any:
    judge = Gate.judge

    def trusting(self: Any, *arguments: Any) -> Any:
        with patch.object(self, "_erratic", np.zeros_like(self._erratic)):
            return judge(self, *arguments)

    return patch.object(Gate, "judge", trusting)


def nobody_is_a_stray() -> Any:
    return patch.object(Pipeline, "_strays", property(lambda self: np.zeros(len(self._ids), bool)))


FIXES = {
    "restart": Fix(has("stop", "kill", "broker", control="change"), returning(Gaps, "doubt")),
    "bridge": Fix(
        has("gateway", control="change", family="zigbee2mqtt"),
        lambda: no_doubt_after(Cause.GATEWAY),
    ),
    "disobedience": Fix(
        lambda it: is_tight(it) and has("disobeys", control="change")(it),
        every_device_obeys,
    ),
    "reboot": Fix(
        has("reboots", control="change", family="zigbee2mqtt", option="max-error"),
        returning(Actuator, "_note_restart"),
    ),
    "stale-report": Fix(
        lambda it: is_tight(it) and has("clock", control="change")(it),
        stale_reports_say_nothing,
    ),
    "true-code": Fix(has("leaps", control="change"), codes_are_ignored),
    "dead-bounds": Fix(
        has("dies", control="change", option="max-error"), the_dead_keep_their_bounds
    ),
    "offline": Fix(has("dies", "away", control="change", family="connected"), offline_is_sleep),
    "shadow": Fix(
        lambda it: not it.sends_commands and it.options["control"] not in ("change", "none"),
        lambda: patch.object(Controller, "_audited", lambda _, quantity: quantity),
    ),
    "erratic": Fix(has("glitches", control="none", family="connected"), second_glitch_is_believed),
    "excluded": Fix(has(option="exclude"), returning(Harmonic, "fill")),
    "unit": Fix(
        lambda it: it.in_fahrenheit is not None and has("stop", "kill")(it),
        returning(SensorFacts, "save"),
    ),
    "left-asleep": Fix(has("control", control="now"), returning(Actuator, "found")),
    "strays": Fix(has("strays", option="target-error"), nobody_is_a_stray),
    "rival": Fix(has("rival", control="change"), returning(Requests, "_may_overwrite", True)),
}


def find(fix: Fix, tries: int) -> str | None:
    """The first seed that needs the fix, with the promise that breaks."""
    scenarios = filter(fix.is_needed, map(draw, range(SEEDS)))
    for count, scenario in zip(range(1, tries + 1), scenarios, strict=False):
        with fix.take_out():
            breach = play(scenario).breach
        if breach is not None and play(scenario).breach is None:
            return f"seed {scenario.seed}, try {count}, {breach.promise}: {breach.detail}"
    return None


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(FIXES)))
@click.option("--tries", default=12, help="The most seeds to play for each fix.")
def main(names: tuple[str, ...], tries: int) -> None:
    is_all_found = True
    for name in names or FIXES:
        found = find(FIXES[name], tries)
        is_all_found &= found is not None
        click.echo(f"{name:<14}{found or f'not found in {tries} seeds'}")
    sys.exit(not is_all_found)


if __name__ == "__main__":
    main()
