"""Playing recorded rows to a method, and scoring its estimates of what it did not sample."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gfs_sim.backtest.methods import Method
from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.estimation.interface import Estimate

_Z_95 = 1.959964


class Step(NamedTuple):
    nodes: Indices
    estimate: Estimate | None


@dataclass(frozen=True)
class Score:
    """Errors are over the recorded readings of unsampled nodes, and None if there were none.

    `coverage` is the share of those within value ± 1.96 std, and `expected_rmse` what the stds
    foretold. `wild` is the share of sampled readings rejected. `wakes` are per tick, after the
    first. `blind_ticks` had no field, and are not scored.
    """

    rmse: float | None
    mae: float | None
    expected_rmse: float | None
    coverage: float | None
    wild: float
    wakes: float
    blind_ticks: int
    scored: int


def play(method: Method, readings: Floats, online: Mask) -> Iterator[Step]:
    """The only place where readings reach a method: one row at a time, at the nodes it chose."""
    for tick, (row, available) in enumerate(zip(readings, online, strict=True)):
        nodes = method.choose(tick, available.copy())
        yield Step(nodes, method.estimate(nodes, row[nodes]))


def score(steps: Iterable[Step], truth: Floats) -> Score:
    """Compare `steps` with the rows of `truth`, which is NaN where there is nothing to compare."""
    squares = absolutes = variances = 0.0
    scored = with_std = covered = sampled = wild = wakes = blind_ticks = 0
    awake = None
    for (nodes, estimate), row in zip(steps, truth, strict=True):
        chosen = np.zeros(len(row), np.bool_)
        chosen[nodes] = True
        wakes += 0 if awake is None else int((chosen & ~awake).sum())
        awake = chosen
        if estimate is None:
            blind_ticks += 1
            continue
        sampled += len(nodes)
        wild += len(estimate.wild)
        hidden = np.isfinite(row) & ~chosen
        errors, std = np.abs(estimate.values - row)[hidden], estimate.std[hidden]
        scored += len(errors)
        squares += float(errors @ errors)
        absolutes += float(errors.sum())
        with_std += int(np.isfinite(std).sum())
        variances += float(np.nansum(std**2))
        covered += int((errors <= _Z_95 * std).sum())
    return Score(
        rmse=math.sqrt(squares / scored) if scored else None,
        mae=absolutes / scored if scored else None,
        expected_rmse=math.sqrt(variances / with_std) if with_std else None,
        coverage=covered / with_std if with_std else None,
        wild=wild / max(sampled, 1),
        wakes=wakes / max(len(truth) - 1, 1),
        blind_ticks=blind_ticks,
        scored=scored,
    )
