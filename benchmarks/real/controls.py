"""Devices that sleep, keep a period, report when they like, or are slow to answer."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.real.sets import Figures, Recording, Section
from gfs_sim.backtest.scoring import Score, Step, score
from gfs_sim.backtest.trial import Backtest
from gfs_stream.base.arrays import Mask
from gfs_stream.engine.controller import Controller, Policy, Selection
from gfs_stream.engine.live import LiveController


class Devices(NamedTuple):
    """`report` says who reports, given who is online. `listen` is called after they have."""

    report: Callable[[Selection, Mask], Mask]
    listen: Callable[[Selection, Mask], None] = lambda selection, awake: None


def played(
    trial: Backtest, policy: Policy, devices: Devices, threshold: float = 0, unscored: int = 0
) -> Score:
    controller, everyone = Controller(trial.learned, policy), range(len(trial.ids))
    if threshold:
        controller = LiveController(trial.learned, policy)
        controller.describe(everyone, None, {"": threshold})

    def steps() -> Iterator[Step]:
        for tick, (values, online) in enumerate(zip(trial.played, trial.online, strict=True)):
            controller.set_availability(everyone, online)
            selection = controller.open_tick(tick)
            awake = devices.report(selection, online) & online
            nodes = np.flatnonzero(awake)
            controller.report(nodes, values[nodes])
            devices.listen(selection, awake)
            yield Step(nodes, controller.close_tick())

    truth = trial.truth.copy()
    truth[:unscored] = np.nan
    return score(steps(), truth)


def sleepers(count: int) -> Devices:
    """Told only as they report. One that cannot get through tries again in the next tick."""
    due, periods = np.zeros(count, int), np.ones(count, int)

    def listen(selection: Selection, awake: Mask) -> None:
        if selection.periods is not None:
            np.copyto(periods, selection.periods, where=awake & (selection.periods > 0))
        told = selection.next_reports
        np.copyto(due, selection.tick + periods if told is None else told, where=awake)

    return Devices(lambda selection, _: due <= selection.tick, listen)


def slow(count: int, delay: int) -> Devices:
    """They answer once they have been selected for `delay` ticks, and for as long as they are."""
    called = np.zeros(count, int)

    def report(selection: Selection, online: Mask) -> Mask:
        called[:] = (called + 1) * np.isin(np.arange(count), selection.nodes)
        return called > delay

    return Devices(report)


def each_control(recording: Recording) -> Figures:
    trial, now, count = recording.trial, recording.ours, len(recording.trial.ids)
    figures = {"now": now.rmse}
    for control in "ahead", "interval":
        result = played(trial, Policy(recording.budget, control=control), sleepers(count))
        figures[control] = result.rmse
        figures[f"{control}: readings / now's"] = result.sent / now.sent
        figures[f"{control}: coverage %"] = 100 * result.coverage

    rng = np.random.default_rng(0)
    periods = rng.integers(2, 9, count)
    periodic = np.arange(len(trial.played))[:, None] % periods == rng.integers(periods)
    moves = np.abs(np.diff(trial.history.values, axis=0))
    threshold = float(np.quantile(moves[moves > 0], 0.75))
    changed = trial.rivals.on_change(threshold)
    changed[0] = trial.online[0]  # else only the rival would know what silence stands for
    for name, sends, limit in ("periods", periodic, 0), ("on change", changed, threshold):
        ours = played(
            trial, Policy(control="none"), Devices(lambda s, _, m=sends: m[s.tick]), limit
        )
        figures[f"none, {name}"] = ours.rmse
        figures[f"held, {name}"] = score(trial.rivals.steps(sends & trial.online), trial.truth).rmse
        figures[f"none, {name}: coverage %"] = 100 * ours.coverage
    return figures


def slow_devices(recording: Recording) -> Figures:
    """Over all nodes, since the two hear different numbers of them.

    Scoring starts with the first answer, before which only the one with memory has a field.
    """
    trial, figures = recording.trial, {"at once": recording.ours.rmse_all}
    for delay in 1, 2:
        for label, memory in (f"{delay} late", True), (f"{delay} late, no memory", False):
            policy = Policy(recording.budget, memory=memory)
            result = played(trial, policy, slow(len(trial.ids), delay), unscored=delay)
            figures[label] = result.rmse_all
            figures[f"{label}: busiest node"] = result.busiest
    return figures


CONTROLS = Section("RMSE at unsampled nodes, by kind of control", each_control)
SLOW = Section("RMSE over all nodes, when devices answer ticks late", slow_devices)
