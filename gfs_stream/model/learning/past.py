"""A history made fit to learn from: aligned, screened, and with its unlearnable nodes marked."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.base.clock import Clock, clock_of
from gfs_stream.base.errors import InputError
from gfs_stream.base.ids import align_readings
from gfs_stream.base.limits import LARGEST_READING
from gfs_stream.base.notes import listed, quoted
from gfs_stream.base.types import Readings
from gfs_stream.model.learning.screening import implausible

MIN_STEPS = 8
MIN_READINGS = 4
MAX_STEPS = 20_000  # beyond these a random sample stands in, since more would only take longer

_LEAST_COMPANY = 1.5
_SCREENED_TOGETHER = 3000  # nodes; screening takes several times the memory of its table


class Past(NamedTuple):
    """Tables with a column per node, and NaN for whatever is not a usable reading.

    `values` are steps from all over the history. `recent` are its latest, in order, on `clock`.
    `constant` nodes never change, and `unknown` ones have too few readings to tell.
    """

    values: Floats
    recent: Floats
    clock: Clock
    constant: Mask
    unknown: Mask

    @property
    def learnable(self) -> Mask:
        return ~self.constant & ~self.unknown

    def among(self, nodes: Indices) -> "Past":
        values = self.values[:, nodes]
        if (heard := np.isfinite(values).any(axis=1)).sum() >= MIN_STEPS:
            values = values[heard]
        marks = self.constant[nodes], self.unknown[nodes]
        return Past(values, self.recent[:, nodes], self.clock, *marks)


def past_of(history: Readings, ids: tuple[str, ...], has_network: bool, notes: list[str]) -> Past:
    values = recent = _table(history, ids, notes)
    times = history.times[-MAX_STEPS // 2 :]
    if len(times) < len(history.times):
        recent = _table(Readings(history.ids, times, history.values[-len(times) :]), ids, [])
    if not (heard := np.isfinite(values).any(axis=1)).all():
        values = values[heard]
    if len(values) < MIN_STEPS:
        raise InputError(
            f"learning needs at least {MIN_STEPS} time steps with readings, "
            f"and the history has {len(values)}"
        )
    past = Past(values, recent, clock_of(times), *_unlearnable(values, ids, has_network, notes))
    _require_company(np.isfinite(values)[:, past.learnable])
    return past


def part_of(
    values: Floats, kernels: Sequence[Floats], size: tuple[int, int]
) -> tuple[Floats, list[Floats]]:
    """The table cut down to `size` (steps, nodes), with its kernels."""
    table = values[sample(len(values), size[0])]
    nodes = np.flatnonzero(np.isfinite(table).any(axis=0))
    if not nodes.size:
        return values, list(kernels)
    nodes = nodes[sample(len(nodes), size[1])]
    return table[:, nodes], among(kernels, nodes)


def among(kernels: Sequence[Floats], nodes: Indices) -> list[Floats]:
    return [k if len(k) == len(nodes) else k[np.ix_(nodes, nodes)] for k in kernels]


def sample(count: int, limit: int) -> Indices:
    """At most `limit` of `count` positions, in order. Random, as a stride could hide a cycle."""
    return np.sort(np.random.default_rng(0).permutation(count)[:limit])


def _table(history: Readings, ids: tuple[str, ...], notes: list[str]) -> Floats:
    if (steps := len(history.values)) > MAX_STEPS:
        notes.append(f"Used a random {MAX_STEPS:,} of the {steps:,} time steps.")
        rows = sample(steps, MAX_STEPS)
        history = Readings(history.ids, tuple(history.times[r] for r in rows), history.values[rows])
    aligned = align_readings(Readings(history.ids, history.times, history.values), ids)
    if history.ids != ids:
        notes += aligned.notes
    values, wild = aligned.values, np.empty(aligned.values.shape, bool)
    blocks = math.ceil(len(ids) / _SCREENED_TOGETHER)
    for first in range(blocks):
        block = values[:, first::blocks]
        block[~(np.abs(block) < LARGEST_READING)] = np.nan
        wild[:, first::blocks] = implausible(np.ascontiguousarray(block))
    if wild.any():
        row, node = np.argwhere(wild)[0]
        notes.append(
            f"Implausible readings, which the model did not learn from: {wild.sum():,}, "
            f"such as {values[row, node]:g} at {quoted(ids[node])}."
        )
    values[wild] = np.nan
    return values


def _unlearnable(
    values: Floats, ids: tuple[str, ...], has_network: bool, notes: list[str]
) -> tuple[Mask, Mask]:
    """The nodes that never change, and those with too few readings to tell."""
    counts = np.isfinite(values).sum(axis=0)
    flat = np.fmax.reduce(values) == np.fmin.reduce(values)
    constant = flat & (counts >= MIN_STEPS)
    unknown = ~constant & (flat | (counts < MIN_READINGS))
    if (constant | unknown).all():
        raise InputError(
            f"nothing to learn: no node in the history has {MIN_READINGS} readings that vary"
        )
    if constant.any():
        notes.append(f"Constant in the history, and assumed to stay so: {_named(ids, constant)}.")
    if unknown.any():
        source = "their neighbours" if has_network else "the mean of the others (there is no graph)"
        notes.append(f"Too little history, so modelled on {source}: {_named(ids, unknown)}.")
    return constant, unknown


def _require_company(seen: Mask) -> None:
    """Readings that stand alone in their rows would pass for a field that is the same all over."""
    counts = seen.sum(axis=1)
    others = float(counts @ (counts - 1) / counts.sum())
    if others < min(_LEAST_COMPANY, (seen.shape[1] - 1) / 5):
        raise InputError(
            f"the sensors are almost never seen together: a reading has {others:.2g} others at its "
            "time, on average, so how they move together cannot be learned; try a longer --step"
        )


def _named(ids: tuple[str, ...], which: Mask) -> str:
    return listed([ids[node] for node in np.flatnonzero(which)])
