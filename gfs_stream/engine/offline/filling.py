"""Filling the gaps in a recording, from earlier and later readings alike."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gfs_stream.base.arguments import ReadingsLike, as_readings
from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.base.clock import clock_of, every_step, times_at
from gfs_stream.base.errors import InputError
from gfs_stream.base.ids import align_readings
from gfs_stream.base.limits import LARGEST_READING, check_cells
from gfs_stream.base.machine import one_blas_thread
from gfs_stream.base.natures import Nature, failure_codes
from gfs_stream.base.notes import counted, listed
from gfs_stream.engine.estimation.interface import Marginals
from gfs_stream.engine.estimation.reconstruction import Reconstructor
from gfs_stream.engine.estimation.smoother import smoothed
from gfs_stream.engine.offline.long_gaps import refill_long_gaps
from gfs_stream.engine.snapshot import positions_in
from gfs_stream.model.field_model import FieldModel
from gfs_stream.model.learned import fit_model
from gfs_stream.model.learning.screening import implausible
from gfs_stream.model.regression.day import Day

_NEAR = 12  # steps: this near to a reading, a value is filled however unsure it is
_UNKNOWN = 0.6  # of the variance of a node's readings: an estimate this unsure says too little


@dataclass(frozen=True, eq=False)
class Filled:
    """A recording with its gaps filled, and NaN where nothing is known.

    `std` is 0 wherever there was a reading. `count` is the number of values that were estimated.
    """

    ids: tuple[str, ...]
    times: tuple[str, ...]
    values: Floats
    std: Floats
    notes: tuple[str, ...] = ()
    count: int = 0

    def rounded(self, table: Floats) -> Floats:
        """`values` or `std`, each cell to the first digit of a third of its `std`, if any."""
        is_estimate = self.std > 0
        scale = 10 ** -np.floor(np.log10(np.where(is_estimate, self.std / 3, 1))).clip(-22, 0)
        return np.where(is_estimate, np.round(table * scale) / scale + 0.0, table)


def fill_readings(
    readings: ReadingsLike,
    model: FieldModel | None = None,
    *,
    progress: Callable[[int, int], None] | None = None,
) -> Filled:
    """Estimate every missing value and failure code. Other readings stay, even wrong ones.

    With no `model`, one is learned from `readings`. A model's further nodes get columns too.
    """
    readings = as_readings(readings)
    notes: list[str] = []
    nature = readings.nature
    kept, sound = _screened(readings.values, nature, notes)
    if nature.kind != "field":
        notes.append(f"The quantity is a {nature.kind}, so each node's own readings fill its gaps.")
        model = None
    elif model is None:
        model = fit_model(replace(readings, values=sound), progress=progress)
        notes += model.notes
    elif strays := sorted(set(readings.ids) - set(model.ids)):
        align_readings(readings, model.ids)  # refuses a model of another network
        notes.append(f"Not in the model, so filled from their own readings: {listed(strays)}.")
    ids = tuple(dict.fromkeys(readings.ids + (model.ids if model else ())))
    step, ticks = clock_of(readings.times)
    is_heard = ~np.isnan(sound).all(axis=1)
    steps = every_step(ticks, int(is_heard.sum()), margins=True)
    check_cells("the recording, with a row for every step", len(steps) * len(ids))
    given = np.searchsorted(steps, ticks), slice(len(readings.ids))
    table = np.full((len(steps), len(ids)), np.nan)
    table[given] = sound

    values, variances, spans = _bridged(steps, table, nature)
    cuts = np.flatnonzero(np.diff(steps) > 1)
    if model is not None:
        columns = positions_in(ids, model.ids)
        spans[:, columns] = _spans(steps, ticks[is_heard])[:, None]
        for rows in np.split(np.arange(len(steps)), cuts + 1):
            part = np.ix_(rows, columns)
            values[part], variances[part] = _modelled(
                model, step, table[part], values[part], variances[part], progress
            )
    spreads = np.ma.masked_invalid(table).var(axis=0).filled(0)
    values[np.isinf(variances) | ((spans > _NEAR) & (variances > _UNKNOWN * spreads))] = np.nan
    values = _within_range(values, sound, nature)

    is_read = ~np.isnan(kept)
    count = int(np.isfinite(values).sum() - np.isfinite(values[given][is_read]).sum())
    values[given] = np.where(is_read, kept, values[given])
    std = np.sqrt(variances)
    # A caller may have cut the values and not their `std`.
    own = readings.std if readings.std is not None and readings.std.shape == kept.shape else 0
    std[given] = np.where(is_read, own, std[given])
    is_empty = np.isnan(values)
    std[is_empty] = np.nan

    # A gap too long to have all its rows keeps only those with values.
    before = np.searchsorted(ticks, steps, side="right") - 1
    rows = ~np.isin(before, before[cuts]) | (steps == ticks[before]) | ~is_empty.all(axis=1)
    if unknown := (int(ticks[-1]) + 1) * len(ids) - int((~is_empty).sum()):
        notes.append(f"Too far from any reading, so left empty: {counted(unknown, 'value')}.")
    times = tuple(times_at(steps[rows], readings.times, ticks))
    return Filled(ids, times, values[rows], std[rows], tuple(notes), count)


def _screened(values: Floats, nature: Nature, notes: list[str]) -> tuple[Floats, Floats]:
    """The readings without failure codes, and those of them that an estimate may rely on."""
    is_code = np.transpose(failure_codes(values.T, nature)) | (np.abs(values) > LARGEST_READING)
    kept = np.where(is_code, np.nan, values)
    if np.isnan(kept).all():
        raise InputError("there are no readings to fill the gaps from")
    is_wild = implausible(kept) & (nature.kind == "field")
    sound = np.where(is_wild, np.nan, kept)
    # A code that is on no list is out of all proportion, or else far off and repeated exactly.
    odd, counts = np.unique(kept[is_wild], return_counts=True)
    is_far = np.abs(odd) > np.where(counts > 2, 2, 20) * np.nanmax(np.abs(sound))
    if 0 in (nature.low, np.nanmin(sound)):  # a lamp or a cloudburst is like that too
        is_far &= (odd < 0) | (odd > nature.high)
    is_code |= np.isin(kept, odd[is_far])
    if is_code.any():
        notes.append(
            f"Failure codes, filled like gaps: {is_code.sum():,}, such as {values[is_code][0]:g}."
        )
    odd = values[is_wild & ~is_code]
    if odd.size:
        notes.append(
            f"Implausible readings, which stay as they are but inform no estimate: {odd.size:,}, "
            f"such as {odd[0]:g}. If that means no value, pass --missing={odd[0]:.15g}"
        )
    return np.where(is_code, np.nan, values), sound


@one_blas_thread()
def _modelled(
    model: FieldModel,
    step: float | None,
    table: Floats,
    values: Floats,
    variances: Floats,
    progress: Callable[[int, int], None] | None,
) -> tuple[Floats, Floats]:
    """A model with no memory sees one row at a time, so it is weighed against the `values`."""
    if model.dynamics is not None:
        estimates = Marginals(*smoothed(model, table, step, progress))
        refill_long_gaps(model, table, estimates, Day.of(step))
        return estimates
    reconstructor = Reconstructor(model)
    for tick, row in enumerate(table):
        if 0 < len(nodes := np.flatnonzero(~np.isnan(row))) < len(row):
            field = reconstructor.estimate(nodes, row[nodes])
            variance = field.std**2
            # The share of a node's own readings, which is 0 if it has none.
            share = np.nan_to_num(variance / np.maximum(variance + variances[tick], 1e-300))
            values[tick] = field.values + np.nan_to_num(share * (values[tick] - field.values))
            variances[tick] = (1 - share) * variance
    return values, variances


def _bridged(steps: Indices, table: Floats, nature: Nature) -> tuple[Floats, Floats, Floats]:
    """Each node as a random walk between its readings: values, variances and `_spans`.

    A node with fewer than two readings is infinitely unsure.
    """
    values = np.full(table.shape, np.nan)
    variances, spans = np.full((2, *table.shape), np.inf)
    for node, column in enumerate(table.T):
        if len(read := steps[~np.isnan(column)]) < 2:
            continue
        own = column[~np.isnan(column)]
        if nature.kind == "direction":
            own = np.unwrap(own, period=360)
        values[:, node] = np.interp(steps, read, own)
        spans[:, node] = _spans(steps, read)
        moves = np.diff(own)
        is_reset = (moves < 0) & (nature.kind == "counter")
        # A node that has never moved may yet do so.
        rate = np.mean(np.where(is_reset, 0, moves) ** 2 / np.diff(read)) or 1e-4
        variances[:, node] = rate * spans[:, node]
        if nature.kind == "counter":
            # Its errors add up, and across a reset it may be anywhere from 0 to its old total.
            drops = np.concatenate([[0], is_reset * own[:-1], [0]])[np.searchsorted(read, steps)]
            variances[:, node] = variances[:, node] * np.maximum(spans[:, node], 1) + drops**2 / 4
    return values, variances, spans


def _spans(steps: Indices, read: Indices) -> Floats:
    """The variance at each step of a walk with unit steps that is known at the steps `read`."""
    ends = np.concatenate([[-np.inf], read, [np.inf]])
    after = np.searchsorted(ends, steps)
    with np.errstate(divide="ignore"):
        return np.asarray(1 / (1 / (steps - ends[after - 1]) + 1 / (ends[after] - steps)))


def _within_range(values: Floats, sound: Floats, nature: Nature) -> Floats:
    lowest = np.nanmin(sound)
    if nature.kind == "direction":
        start = -180 if lowest < 0 else 0
        return (values - start) % 360 + start
    # A quantity with no name that rests at exactly 0 is taken never to go below it.
    low = (0 if lowest == 0 else -np.inf) if nature.low is None else nature.low
    return np.asarray(np.clip(values, min(low, lowest), nature.high))
