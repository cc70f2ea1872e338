"""Keeping to a target on real networks, from nothing: `python -m benchmarks.targets DATA PART`.

DATA has a folder per network, with `readings.csv`. Columns under 70% full are dropped, and every
reading is scored, even a failed sensor's.

\b
whole     `--control now` over whole recordings, scored from tick 100.
change    `--control change`: the last 300 steps of the first half, and then 1,000
          scored steps of the second (400 from 30 nodes) that are over half full.
          Both scripts are tuned with hindsight to the error that we reached.
ablation  Each mechanism taken out in turn, on three stretches of each recording
          and up to 50 of its nodes. The cost is readings · error^1.2, since
          readings fall about so as the target rises.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import click
import numpy as np
from joblib import Parallel, delayed

from benchmarks.real.sets import full_columns
from gfs_sim.backtest.rivals import ON_CHANGE, TURNS, Rivals, last_values
from gfs_stream import Controller, Policy, read_readings
from gfs_stream.base.arrays import NO_NODES, Floats
from gfs_stream.base.clock import clock_of

TARGETS = {
    "house_temp": 0.2,
    "house_humidity": 1.5,
    "park_soil": 0.5,
    "intel_temp": 0.3,
    "keti_humidity": 0.15,
    "keti_co2": 15,
    "molene": 0.6,
    "nw_fires_pm25": 15.6,
    "los_loop": 3.27,
    "noaa_tmax": 2.2,
}
# Each is taken out by constants of gfs_stream.engine that make it idle.
MECHANISMS = {
    "nothing": {},
    "the trend": {"estimation.trend._PRIOR_READINGS": 1e99},
    "weighing a gain by age": {"scheduling.turns._AGE_POWER": 0},
    "the looser cap on duty": {"scheduling.duty._TARGET_SLACK": 1.2},
    "the goal following demand": {"calibration.budget._DEMANDS": (1, 1)},
    "each node's volatility": {"estimation.volatility._NODE_RATE": 0},
    "the field's volatility": {"estimation.volatility._RATE": 0},
    "the drifting mean": {"estimation.kalman._MEAN_DRIFT": 0},
    "jumps and change points": {"estimation.kalman._LOCAL_SIGMAS": 1e4},
    "asking again after a surprise": {"quantity.screening._SURPRISE": 1e9},
    "the calibrator's scales": {"calibration.calibrator._FIRST_READINGS": 1e99},
    "caution while the model is young": {"learning.learner._GROWN_UP": 1},
    "the gate": {"quality.gate._SIGMAS": 1e9},
}
_LEAD_IN = 300
_UNSCORED = 100


class Run(NamedTuple):
    """The error is over the target, and the others are shares."""

    error: float
    sent: float
    coverage: float
    named: float
    held: float
    worst: float


def play(table: Floats, unscored: int, target: float, step: float | None, control: str) -> Run:
    count = table.shape[1]
    policy = Policy(target_error=target, control=control, tick=step)
    controller = Controller(None, policy, ids=[str(node) for node in range(count)])
    errors, std = np.full((2, *table.shape), np.nan)
    sent, named = np.zeros((2, *table.shape), bool)
    last, thresholds, due = np.zeros((3, count))
    held = []
    for tick, row in enumerate(table):
        if control != "change":  # such a device says nothing of a hole in its readings
            controller.set_availability(np.arange(count), ~np.isnan(row))
        selection = controller.open_tick(tick)
        nodes = selection.nodes
        if control == "change":
            sends = (np.abs(row - last) > thresholds) | (due <= tick)
            nodes = np.flatnonzero(sends & ~np.isnan(row))
            last[nodes] = row[nodes]
            thresholds[nodes] = selection.thresholds[""]
            due[nodes] = tick + selection.heartbeat
        controller.report(nodes, row[nodes])
        field = controller.close_tick()
        errors[tick] = field.values - row
        std[tick] = field.std
        sent[tick, nodes] = named[tick, field.suspect] = True
        if tick >= unscored and tick % 10 == 0:
            held.append(bool(controller.status.quantities[""].holds_target))
    errors, std, sent, named = (part[unscored:] for part in (errors, std, sent, named))
    resting = ~np.isnan(errors) & ~sent
    return Run(
        np.sqrt(np.nanmean(errors**2)) / target,
        sent.sum() / np.isfinite(table[unscored:]).sum(),
        np.mean(np.abs(errors[resting]) <= 1.96 * std[resting]),
        named.mean(),
        np.mean(held),
        np.nanmax(np.abs(errors)) / target,
    )


def recording(data: Path, name: str) -> tuple[Floats, float | None]:
    readings = full_columns(read_readings(data / name / "readings.csv"))
    return readings.values, clock_of(readings.times).step


def scripts(table: Floats, unscored: int, error: float) -> list[float]:
    """The shares that send-on-change and turns need for this error."""
    scored = table[unscored:]
    online = ~np.isnan(scored)
    rivals = Rivals(last_values(table[:unscored]), scored, online, NO_NODES, NO_NODES)
    sends = (rivals.sends(rival, rivals.tuned(rival, error)) for rival in (ON_CHANGE, TURNS))
    return [each.sum() / online.sum() for each in sends]


def row_of(data: Path, name: str, part: str) -> str:
    table, step = recording(data, name)
    unscored = _UNSCORED
    if part == "change":
        first, second = np.split(table, [len(table) // 2])
        second = second[np.isfinite(second).mean(axis=1) > 0.5]
        table = np.vstack([first[-_LEAD_IN:], second[: 1000 if table.shape[1] < 30 else 400]])
        unscored = _LEAD_IN
    run = play(table, unscored, TARGETS[name], step, "change" if part == "change" else "now")
    on_change, turns = scripts(table, unscored, run.error * TARGETS[name])
    return (
        f"| {name} | {TARGETS[name]:g} | {run.error:.2f} | {run.sent:.1%} | {on_change:.1%} "
        f"| {turns:.1%} | {run.sent / on_change:.2f} | {run.coverage:.1%} | {run.named:.2%} "
        f"| {run.held:.0%} | {run.worst:.1f} |"
    )


def stretches(table: Floats) -> Iterator[Floats]:
    length = 1500 if table.shape[1] < 30 else 700
    for seed, start in enumerate(np.linspace(0, max(len(table) - length, 0), 3, dtype=int)):
        nodes = np.random.default_rng(seed).permutation(table.shape[1])[:50]
        yield table[start : start + length, nodes]


def play_without(mechanism: str, table: Floats, target: float, step: float | None) -> Run:
    with contextlib.ExitStack() as stack:
        for constant, value in MECHANISMS[mechanism].items():
            stack.enter_context(mock.patch(f"gfs_stream.engine.{constant}", value))
        return play(table, _UNSCORED, target, step, "now")


def ablation(data: Path, names: list[str]) -> None:
    jobs = []
    for name in names:
        table, step = recording(data, name)
        jobs += [(stretch, TARGETS[name], step) for stretch in stretches(table)]
    click.echo("| Without | Cost | Mean error | Runs above 1.05 | Coverage |\n" + "|---" * 5 + "|")
    usual = None
    for mechanism in MECHANISMS:
        runs = Parallel(-1)(delayed(play_without)(mechanism, *job) for job in jobs)
        errors, sent, coverage, *_ = np.transpose(runs)
        cost = np.exp(np.log(sent * errors**1.2).mean())
        usual = usual or cost
        click.echo(
            f"| {mechanism} | {cost / usual - 1:+.1%} | {errors.mean():.2f} "
            f"| {(errors > 1.05).sum()} of {len(errors)} | {coverage.mean():.1%} |"
        )


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("part", type=click.Choice(["whole", "change", "ablation"]))
@click.option("--set", "names", multiple=True, type=click.Choice(list(TARGETS)), help="Repeatable.")
def main(data: Path, part: str, names: tuple[str, ...]) -> None:
    chosen = list(names) or [name for name in TARGETS if (data / name).is_dir()]
    if part == "ablation":
        ablation(data, chosen)
        return
    click.echo(
        "| Set | Target | Error ÷ target | Sent | Send-on-change | Turns | Sent ÷ send-on-change "
        "| Coverage | Named | Shown as held | Worst error ÷ target |\n" + "|---" * 11 + "|"
    )
    for row in Parallel(-1)(delayed(row_of)(data, name, part) for name in chosen):
        click.echo(row)


if __name__ == "__main__":
    main()
