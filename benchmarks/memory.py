"""Memory and turns: the dense filter beside bare Kalman steps, and tiles as the network grows."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from statistics import median
from typing import NamedTuple

import numpy as np

from benchmarks.common import Row, shown
from gfs_stream import Controller, FieldModel, Policy, fit_model
from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.base.machine import one_blas_thread
from tests.support.cities import city

_HISTORY, _TICKS, _SETTLING = 2000, 30, 10
# Tiles begin above 300. Up to 3,000 the fit also learns the exact factor, at a cubic cost.
_SIZES = (10, 100, 300, 301, 1000, 3000, 3001, 30_000)

Step = Callable[[Indices, Floats], object]


def memory() -> Iterator[Row]:
    for size, ticks, rival, name in (
        (300, 200, _textbook, "a bare Kalman step"),
        (200, 400, _filterpy, "FilterPy"),
    ):
        ours, theirs = _beside(size, ticks, rival)
        work, detail = (
            f"Tick and field with memory, N={size:,}",
            f"{shown(ours)} against {shown(theirs)}",
        )
        yield Row(work, ours / theirs, f"× {name}", detail)


def _beside(size: int, ticks: int, rival: Callable[[FieldModel, int], Step]) -> Floats:
    """Median CPU seconds a step. The two take turns, on the same readings and one BLAS thread."""
    network, history, rows = city(size, 500, ticks)
    model, budget, times = fit_model(history, network), size // 4, []
    controller, step = Controller(model, Policy(budget, max_exchanges=budget)), rival(model, budget)
    with one_blas_thread():
        for tick, row in enumerate(rows):
            start = time.process_time()
            nodes, _ = _tick(controller, tick, row)
            ours = time.process_time() - start
            levels = row[nodes] if model.warp is None else model.warp.forward(row[nodes])
            start = time.process_time()
            step(nodes, levels - model.mean[nodes])
            times.append((ours, time.process_time() - start))
    return np.median(times[_SETTLING:], axis=0)


def _tick(controller: Controller, tick: int, row: Floats) -> tuple[Indices, Floats]:
    nodes = controller.open_tick(tick).nodes
    controller.report(nodes, row[nodes])
    return nodes, controller.close_tick().values


def _textbook(model: FieldModel, budget: int) -> Step:
    """Predict with a dense transition, update on rows of P, and read off the field's variances."""
    transition, process_noise = model.dynamics.motion(1)
    state, covariance = np.zeros(len(transition)), model.dynamics.covariance

    def step(nodes: Indices, readings: Floats) -> tuple[Floats, Floats]:
        nonlocal state, covariance
        state = transition @ state
        covariance = transition @ covariance @ transition.T + process_noise
        rows = covariance[nodes]
        gain = np.linalg.solve(rows[:, nodes] + np.diag(model.dynamics.noise[nodes]), rows).T
        state = state + gain @ (readings - state[nodes])
        covariance = covariance - gain @ rows
        return state, covariance.diagonal()

    return step


def _filterpy(model: FieldModel, budget: int) -> Step:
    from filterpy.kalman import KalmanFilter

    rival, identity = KalmanFilter(len(model.ids), budget), np.eye(len(model.ids))
    rival.F, rival.Q = model.dynamics.motion(1)
    rival.x, rival.P = np.zeros(len(model.ids)), model.dynamics.covariance

    def step(nodes: Indices, readings: Floats) -> None:
        rival.predict()
        rival.update(readings, np.diag(model.dynamics.noise[nodes]), identity[nodes])

    return step


class Costs(NamedTuple):
    """CPU seconds, the peak of resident bytes, and the RMSE over that of holding each reading."""

    fit: float
    start_up: float
    tick: float
    memory: float
    error: float


def tiles() -> Iterator[Row]:
    for size in _SIZES:  # each in a new process, for a peak of its own
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            costs = pool.submit(_fit_and_run, size).result()
        detail = (
            f"tick {shown(costs.tick)}, fit {shown(costs.fit)}, start-up {shown(costs.start_up)}, "
            f"peak {costs.memory / 1e6:,.0f} MB"
        )
        yield Row(f"With memory, N={size:,}", costs.error, "× the RMSE of holding", detail)


@one_blas_thread()
def _fit_and_run(size: int) -> Costs:
    network, history, rows = city(size, _HISTORY, _TICKS)
    start = time.process_time()
    model = fit_model(history, network)
    fitted = time.process_time()
    del history
    controller = Controller(model, Policy(size // 10, max_exchanges=size // 10))
    start_up, times, squares = time.process_time() - fitted, [], []
    held = model.mean.copy()
    for tick, row in enumerate(rows):
        opened = time.process_time()
        nodes, values = _tick(controller, tick, row)
        times.append(time.process_time() - opened)
        held[nodes] = row[nodes]
        squares.append(np.mean((np.array([values, held]) - row) ** 2, axis=1))
    ours, holding = np.mean(squares[-_SETTLING:], axis=0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    tick = median(times[_SETTLING:])
    return Costs(fitted - start, start_up, tick, peak, float(np.sqrt(ours / holding)))
