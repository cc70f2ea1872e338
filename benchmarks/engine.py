"""The controller alone. A tick is the availability changes and `open_tick`; times are means."""

import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import mean, median

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import eigsh
from threadpoolctl import threadpool_limits

from benchmarks.common import MAX_EXCHANGES, Row, churn, shown, timed
from gfs_sim.world import signals
from gfs_stream import Controller, FieldModel, Policy, Selection, bandlimited_model
from gfs_stream.base.arrays import Mask
from gfs_stream.base.machine import one_blas_thread
from gfs_stream.engine.sampling import objective, select
from gfs_stream.model.graph.basis import laplacian
from tests.support import literal
from tests.support.models import sensor_network

_WARM_UP = 3  # the first tick selects from scratch, and the next two polish that


class Run:
    """The controller over the paper's churn, with signals at 10 dB."""

    def __init__(self, model: FieldModel, budget: int, ticks: int) -> None:
        self.model, self.budget = model, budget
        self.ticks: list[float] = []
        self.fields: list[float] = []
        self.history: list[tuple[Mask, Selection]] = []
        controller, rng = Controller(model, Policy(budget)), np.random.default_rng(2)
        noise = signals.noise_variance(model.factor, 10) ** 0.5
        before = np.ones(len(model.ids), bool)
        with one_blas_thread():  # as in the daemon
            for tick, online in enumerate(churn(len(model.ids), ticks)):
                changed, before = np.flatnonzero(online != before), online
                start = time.perf_counter()
                controller.set_availability(changed, online[changed])
                selection = controller.open_tick(tick)
                self.ticks.append(time.perf_counter() - start)
                signal = signals.draw_signal(model.factor[selection.nodes], rng)
                controller.report(selection.nodes, rng.normal(signal, noise))
                self.fields.append(timed(controller.close_tick))
                self.history.append((online, selection))
        del self.ticks[:_WARM_UP], self.fields[:_WARM_UP]

    def against_scratch(self, label: str, every: int) -> Iterator[Row]:
        seconds, ratios = [], []
        for online, selection in self.history[every - 1 :: every]:
            start = time.perf_counter()
            nodes = select(self.model, self.budget, online=online)
            seconds.append(time.perf_counter() - start)
            ratios.append(selection.objective / objective(self.model, nodes))
        yield self.faster_than(f"{label}, beside our greedy from scratch", mean(seconds))
        detail = f"worst of {len(ratios)} ticks {max(ratios):.4f}"
        yield Row(f"{label}: objective over that greedy's", mean(ratios), "×", detail)

    def faster_than(self, work: str, seconds: float) -> Row:
        tick = mean(self.ticks)
        detail = f"{shown(tick)} against {shown(seconds)}"
        return Row(work, seconds / tick, "× faster", detail)


def small() -> Iterator[Row]:
    import pysensors

    model = bandlimited_model(sensor_network(1000), 50)
    # These take a moment each, so one busy moment would decide a ratio: take the best of several.
    run = min((Run(model, 150, 300) for _ in range(4)), key=lambda run: mean(run.ticks))
    label = "Tick, N=1,000"
    # The printed algorithm does nothing in a tick that loses no member, and nor does it here.
    g, printed = literal.shifted_filter(model.factor, model.mu), []
    with one_blas_thread():
        for tick in range(50, 300, 100):
            chosen = run.history[tick - 1][1].nodes.tolist()
            available = np.flatnonzero(run.history[tick][0]).tolist()
            inverse = np.linalg.inv(g[np.ix_(chosen, chosen)])
            printed.append(timed(literal.gfs_ne, g, chosen, inverse, available, MAX_EXCHANGES))
    yield run.faster_than(f"{label}, beside Algorithm 2 as printed", mean(printed))

    def refit(online: Mask) -> None:
        rival = pysensors.SSPOR(pysensors.basis.SVD(50), pysensors.optimizers.QR(), n_sensors=150)
        rival.fit(model.factor[online].T, quiet=True)

    def bare_qr(online: Mask) -> None:
        columns = model.factor[online].T
        scipy.linalg.qr(columns, overwrite_a=True, mode="r", pivoting=True, check_finite=False)

    def at_best(rival: Callable[[Mask], None]) -> float:
        seconds = []
        for threads in 1, None, 1, None:
            with threadpool_limits(threads):
                seconds.append(mean(timed(rival, online) for online, _ in run.history[::3]))
        return min(seconds)

    yield run.faster_than(f"{label}, beside PySensors' QR on its SVD basis", at_best(refit))
    yield run.faster_than(f"{label}, beside a bare pivoted QR on our basis", at_best(bare_qr))
    yield from run.against_scratch(label, every=3)


def large() -> Iterator[Row]:
    network = sensor_network(100_000)
    plain = timed(eigsh, laplacian(network.weights).tocsc(), 100, sigma=-1e-6)
    with tempfile.TemporaryDirectory() as cache:
        for work in "Start-up", "Restart from the cache":
            start = time.perf_counter()
            model = bandlimited_model(network, 100, cache=Path(cache))
            Controller(model, Policy(300))
            seconds = time.perf_counter() - start
            detail = f"{shown(seconds)} against {shown(plain)}"
            work += ", N=100,000, beside default `eigsh`"
            yield Row(work, plain / seconds, "× faster", detail)

    # The floor is taken at its best: with every core, and over a factor that is as hot as can be.
    vector = np.ones(100)
    floor = median(timed(model.factor.dot, vector) for _ in range(200))
    run = Run(model, 300, 200)
    for work, seconds in ("Tick", run.ticks), ("Field with `std`", run.fields):
        detail = f"{shown(mean(seconds))}; a pass takes {shown(floor)}"
        yield Row(f"{work}, N=100,000", mean(seconds) / floor, "passes", detail)
    yield from run.against_scratch("Tick, N=100,000", every=20)
