"""Playing recorded rows to a method, and scoring its estimates of what it did not sample."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gfs_sim.backtest.methods import Method
from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.estimation.interface import Estimate
from gfs_stream.engine.nodes.states import Codes

_Z_95 = 1.959964
_COLD_ROUNDS = 2  # the start lasts as long as reading every node so many times would


class Step(NamedTuple):
    nodes: Indices
    estimate: Estimate | None
    states: Codes | None = None


@dataclass(frozen=True)
class Score:
    """Errors are over the recorded readings of unsampled nodes, and None if there were none.

    `coverage` is the share of those within value ± 1.96 std, and `expected_rmse` what the stds
    foretold. `wild` is the share of sampled readings rejected. `wakes` are per tick, after the
    first. `blind_ticks` had no field, and are not scored. `rmse_all` takes in the sampled nodes
    too, and `steady_rmse_all` is that without the cold start. `worst` is the largest error at any
    node. `duties` are the shares of ticks in which each node sent a reading.
    """

    rmse: float | None
    mae: float | None
    expected_rmse: float | None
    coverage: float | None
    wild: float
    wakes: float
    blind_ticks: int
    scored: int
    rmse_all: float | None
    steady_rmse_all: float | None
    worst: float | None
    measured: int
    sent: int
    duties: tuple[float, ...]

    @property
    def busiest(self) -> float:
        return max(self.duties)


def play(method: Method, readings: Floats, online: Mask) -> Iterator[Step]:
    """The only place where readings reach a method: one row at a time, at the nodes it chose."""
    for tick, (row, available) in enumerate(zip(readings, online, strict=True)):
        nodes = method.choose(tick, available.copy())
        yield Step(nodes, method.estimate(nodes, row[nodes]))


def score(steps: Iterable[Step], truth: Floats) -> Score:
    """Compare `steps` with the rows of `truth`, which is NaN where there is nothing to compare."""
    squares = absolutes = variances = worst = 0.0
    scored = with_std = covered = sampled = wild = wakes = blind_ticks = 0
    awake, turns = None, np.zeros(truth.shape[1], np.int64)
    tick_squares, tick_counts = np.zeros((2, len(truth)))
    for tick, ((nodes, estimate, _), row) in enumerate(zip(steps, truth, strict=True)):
        chosen = np.zeros(len(row), np.bool_)
        chosen[nodes] = True
        turns += chosen
        wakes += 0 if awake is None else int((chosen & ~awake).sum())
        awake = chosen
        if estimate is None or np.isnan(estimate.values).all():
            blind_ticks += 1
            continue
        sampled += len(nodes)
        wild += len(estimate.wild)
        misses = np.abs(estimate.values - row)
        known = ~np.isnan(misses)
        tick_squares[tick], tick_counts[tick] = misses[known] @ misses[known], known.sum()
        worst = float(misses[known].max(initial=worst))
        errors, std = misses[known & ~chosen], estimate.std[known & ~chosen]
        scored += len(errors)
        squares += float(errors @ errors)
        absolutes += float(errors.sum())
        std_known = np.isfinite(std)
        with_std += int(std_known.sum())
        variances += float(std[std_known] @ std[std_known])
        covered += int((errors <= _Z_95 * std).sum())
    sent = int(turns.sum())
    cold = min(math.ceil(_COLD_ROUNDS * truth.size / max(sent, 1)), len(truth) // 2)
    return Score(
        rmse=_root_mean(squares, scored),
        mae=absolutes / scored if scored else None,
        expected_rmse=_root_mean(variances, with_std),
        coverage=covered / with_std if with_std else None,
        wild=wild / max(sampled, 1),
        wakes=wakes / max(len(truth) - 1, 1),
        blind_ticks=blind_ticks,
        scored=scored,
        rmse_all=_root_mean(tick_squares.sum(), tick_counts.sum()),
        steady_rmse_all=_root_mean(tick_squares[cold:].sum(), tick_counts[cold:].sum()),
        worst=worst if tick_counts.any() else None,
        measured=sent,
        sent=sent,
        duties=tuple((turns / len(truth)).tolist()),
    )


def _root_mean(squares: float, count: float) -> float | None:
    return math.sqrt(squares / count) if count else None
