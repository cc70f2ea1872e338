"""Filling the gaps in a recording, from earlier and later readings alike."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gfs_stream.base.arrays import Floats
from gfs_stream.base.clock import clock_of, time_after
from gfs_stream.base.ids import align_readings
from gfs_stream.base.limits import LARGEST_READING, check_cells
from gfs_stream.base.machine import one_blas_thread
from gfs_stream.base.notes import listed
from gfs_stream.base.types import Readings
from gfs_stream.engine.estimation.combined import estimator_for, fused
from gfs_stream.engine.estimation.smoother import smoothed
from gfs_stream.engine.policy import Policy
from gfs_stream.model.field_model import FieldModel
from gfs_stream.model.learned import fit_model
from gfs_stream.model.learning.screening import implausible


@dataclass(frozen=True, eq=False)
class Filled:
    """A recording with a row for every step. `std` is 0 wherever there was a reading."""

    ids: tuple[str, ...]
    times: tuple[str, ...]
    values: Floats
    std: Floats
    notes: tuple[str, ...] = ()


def fill_readings(
    readings: Readings,
    model: FieldModel | None = None,
    *,
    progress: Callable[[int, int], None] | None = None,
) -> Filled:
    """Estimate every missing value; real readings stay as they are, even wrong ones.

    With no `model`, one is learned from `readings`. A model's further nodes get columns too.
    """
    notes: list[str] = []
    if model is None:
        model = fit_model(readings, progress=progress)
        notes += model.notes
    align_readings(readings, model.ids)  # refuses a model of another network
    ids = tuple(dict.fromkeys(readings.ids + model.ids))
    step, ticks = clock_of(readings.times)
    check_cells("the recording, with a row for every step", (int(ticks[-1]) + 1) * len(ids))
    table = np.full((ticks[-1] + 1, len(ids)), np.nan)
    table[ticks, : len(readings.ids)] = readings.values
    sound = np.where(np.abs(table) <= LARGEST_READING, table, np.nan)

    values, variances = _bridged(np.where(implausible(sound), np.nan, sound))
    place_of = {name: place for place, name in enumerate(ids)}
    columns = [place_of[name] for name in model.ids]
    with one_blas_thread():
        own = values[:, columns], variances[:, columns]
        values[:, columns], variances[:, columns] = _modelled(
            model, step, sound[:, columns], own, progress
        )
    if strays := sorted(set(ids) - set(model.ids)):
        notes.append(f"Not in the model, so filled from their own readings: {listed(strays)}.")
    real = np.isfinite(table)
    std = np.where(real, 0, np.sqrt(np.where(np.isinf(variances), np.nan, variances)))
    times = _every_time(readings.times, np.diff(ticks).tolist())
    return Filled(ids, times, np.where(real, table, values), std, tuple(notes))


def _modelled(
    model: FieldModel,
    step: float | None,
    table: Floats,
    own: tuple[Floats, Floats],
    progress: Callable[[int, int], None] | None,
) -> tuple[Floats, Floats]:
    """A model with no memory sees one row at a time, so it is joined with the nodes' `own` past."""
    if model.dynamics is not None:
        return smoothed(model, table, step, progress)
    estimator = estimator_for(model, Policy(len(model.ids), tick=step))
    values, variances = own
    for tick, row in enumerate(table):
        nodes = np.flatnonzero(~np.isnan(row))
        if 0 < len(nodes) < len(row) and (field := estimator.estimate(nodes, row[nodes])):
            values[tick], variances[tick] = fused(
                field.values, field.std**2, values[tick], variances[tick]
            )
    return values, variances


def _bridged(table: Floats) -> tuple[Floats, Floats]:
    """Each node as a random walk between its readings; infinitely unsure if it has under two."""
    values, variances = np.full(table.shape, np.nan), np.full(table.shape, np.inf)
    ticks = np.arange(len(table))
    for node, column in enumerate(table.T):
        if len(read := np.flatnonzero(~np.isnan(column))) < 2:
            continue
        rate = np.mean(np.diff(column[read]) ** 2 / np.diff(read))
        ends = np.concatenate([[-np.inf], read, [np.inf]])
        after = np.searchsorted(ends, ticks)
        with np.errstate(divide="ignore"):
            spans = 1 / (1 / (ticks - ends[after - 1]) + 1 / (ends[after] - ticks))
        values[:, node], variances[:, node] = np.interp(ticks, read, column[read]), rate * spans
    return values, variances


def _every_time(times: tuple[str, ...], gaps: list[int]) -> tuple[str, ...]:
    every = [times[0]]
    for (time, later), gap in zip(itertools.pairwise(times), gaps, strict=True):
        every += [*(time_after(time, later, step / gap) for step in range(1, gap)), later]
    return tuple(every)
