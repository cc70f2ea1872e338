"""Devices that sleep, keep a period, report when they like, or are slow to answer."""

from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.real.sets import Figures, Recording, Section, Table, at_most
from gfs_sim.backtest.scoring import Score, Step, score
from gfs_sim.backtest.trial import Backtest
from gfs_stream.base.arrays import Mask
from gfs_stream.engine.controller import Policy, Selection
from gfs_stream.engine.live import LiveController

Devices = Callable[[Selection, Mask], Mask]
"""Who reports, given the tick's selection and who is online."""


def played(
    trial: Backtest, policy: Policy, devices: Devices, threshold: float = 0, unscored: int = 0
) -> Score:
    controller, everyone = LiveController(trial.learned, policy), range(len(trial.ids))
    if threshold:
        controller.describe(everyone, None, {"": threshold})

    def steps() -> Iterator[Step]:
        for tick, (values, online) in enumerate(zip(trial.played, trial.online, strict=True)):
            controller.set_availability(everyone, online)
            nodes = np.flatnonzero(devices(controller.open_tick(tick), online) & online)
            controller.report(nodes, values[nodes])
            yield Step(nodes, controller.close_tick())

    truth = trial.truth.copy()
    truth[:unscored] = np.nan
    return score(steps(), truth)


def sleepers(count: int) -> Devices:
    """Told only as they report. One that cannot get through tries again in the next tick."""
    due, periods = np.zeros(count, int), np.ones(count, int)

    def report(selection: Selection, online: Mask) -> Mask:
        awake = (due <= selection.tick) & online
        if selection.periods is not None:
            np.copyto(periods, selection.periods, where=awake & (selection.periods > 0))
        told = selection.next_reports
        np.copyto(due, selection.tick + periods if told is None else told, where=awake)
        return awake

    return report


def slow(count: int, delay: int) -> Devices:
    """They answer once they have been selected for `delay` ticks, and for as long as they are."""
    called = np.zeros(count, int)

    def report(selection: Selection, online: Mask) -> Mask:
        called[:] = (called + 1) * np.isin(np.arange(count), selection.nodes)
        return called > delay

    return report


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
        ours = played(trial, Policy(control="none"), lambda s, _, m=sends: m[s.tick], limit)
        figures[f"none, {name}"] = ours.rmse
        figures[f"held, {name}"] = score(trial.rivals.steps(sends & trial.online), trial.truth).rmse
        figures[f"none, {name}: coverage %"] = 100 * ours.coverage
    return figures


def _control_verdicts(table: Table) -> dict[str, bool]:
    verdicts = {
        **at_most(table, "ahead", 1.05, over="now"),
        **at_most(table, "interval", 1.2, over="now"),
        **at_most(table, "ahead: readings / now's", 1.02),
        **at_most(table, "interval: readings / now's", 1.02),
        **at_most(table, "none, periods", 1, over="held, periods"),
        **at_most(table, "none, on change", 1, over="held, on change"),
    }
    if "molene" in table:
        halved = at_most({"molene": table["molene"]}, "none, periods", 0.5, over="held, periods")
        verdicts |= {f"on molene, {sentence}": met for sentence, met in halved.items()}
    return verdicts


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


def _slow_verdicts(table: Table) -> dict[str, bool]:
    one, two = (at_most(table, f"{d} late", 1, over=f"{d} late, no memory") for d in (1, 2))
    return one | two


CONTROLS = Section("RMSE at unsampled nodes, by kind of control", each_control, _control_verdicts)
SLOW = Section("RMSE over all nodes, when devices answer ticks late", slow_devices, _slow_verdicts)
