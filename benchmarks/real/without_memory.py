"""The models without memory, beside PySensors, on the whole second half of every column."""

import itertools
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.real.sets import Figures, Recording, Section
from gfs_sim.backtest.methods import InverseDistance
from gfs_sim.backtest.scoring import Step, score
from gfs_sim.backtest.trial import MODELS, WITHOUT_MEMORY, Backtest, Settings
from gfs_stream.base.arrays import Floats
from gfs_stream.engine.estimation.reconstruction import Reconstructor
from gfs_stream.engine.sampling import select
from gfs_stream.model.learned import fit_model
from gfs_stream.model.learning.gaps import Gaussian, complete, fill
from gfs_stream.network import Network, Readings


def pysensors_errors(backtest: Backtest, budget: int) -> Iterator[tuple[bool, float]]:
    """(whether the configuration is a standard one, its RMSE), for each configuration.

    Standard is QR or TPGR with half, once or twice as many modes as sensors, with each node's mean
    removed. The others also keep every mode or the mean, set the noise or solve by least squares.

    PySensors takes no gaps, so it gets the history filled by EM, and a gap at one of its sensors
    filled from its other sensors. Nodes with no history get the mean of its estimates.
    """
    import pysensors  # only this section needs the `bench` extra

    known = np.isfinite(backtest.history.values).any(axis=0)
    history, played = backtest.history.values[:, known], backtest.played[:, known]
    start = Gaussian(np.nanmean(history, axis=0), np.nanvar(history) * np.eye(known.sum()) / 10)
    table = complete(history, start, prior_steps=1, iterations=20)
    mean, covariance = table.pilot.mean, table.pilot.covariance
    most = min(history.shape) - 1
    standard_modes = {min(max(m, 1), most) for m in (budget // 2, budget, 2 * budget)}
    spread = float(np.sqrt(covariance.diagonal().mean()))
    noises = [None, *(share * spread for share in (0.03, 0.1, 0.3, 1))]

    options = itertools.product(standard_modes | {most}, (True, False), (False, True), noises)
    for modes, by_qr, centred, noise in options:
        offset = np.zeros_like(mean) if centred else mean
        optimizer = (
            pysensors.optimizers.QR() if by_qr else pysensors.optimizers.TPGR(budget, noise=noise)
        )
        rival = pysensors.SSPOR(pysensors.basis.SVD(modes, random_state=0), optimizer, budget)
        sensors = np.array(rival.fit(table.anomalies + offset, seed=0).selected_sensors)
        readings = fill((played - mean)[:, sensors], covariance[np.ix_(sensors, sensors)])[0]
        for method in (None,) if noise else (None, "unregularized"):
            known_field = rival.predict(readings + offset[sensors], method, noise=noise)
            known_field += mean - offset
            field = np.repeat(known_field.mean(axis=1, keepdims=True), len(known), axis=1)
            field[:, known] = known_field
            errors = np.delete(field - backtest.truth, np.flatnonzero(known)[sensors], axis=1)
            standard = modes in standard_modes and centred and not (noise or method)
            yield standard, float(np.sqrt(np.nanmean(errors**2)))


def measure(readings: Readings, network: Network) -> Figures:
    backtest = Backtest(readings, network, Settings(memory=False))
    backtest.prepare()
    budget = len(backtest.ids) // 4
    figures: Figures = {"nodes": len(backtest.ids), "budget": budget}
    for method in WITHOUT_MEMORY:
        result = backtest.score(method, budget)
        figures[f"RMSE: {method}"] = result.rmse
        if method in MODELS:
            figures[f"coverage %: {method}"] = 100 * result.coverage
            figures[f"expected/real RMSE: {method}"] = result.expected_rmse / result.rmse
            figures[f"wild %: {method}"] = 100 * result.wild

    # Like for like with PySensors, which cannot replace a sensor that is offline.
    started = time.perf_counter()
    model = fit_model(backtest.history, network)
    figures["seconds to fit"] = time.perf_counter() - started
    fixed, estimate = select(model, budget), Reconstructor(model).estimate

    def with_fixed_sensors(values: Floats) -> Step:
        heard = fixed[np.isfinite(values[fixed])]
        return Step(fixed, estimate(heard, values[heard]) if len(heard) else None)

    steps = map(with_fixed_sensors, backtest.played)
    figures["RMSE: learned, fixed sensors"] = score(steps, backtest.truth).rmse

    no_graph = Backtest(readings, None, Settings(memory=False))
    no_graph.prepare()
    figures["RMSE: learned, no graph"] = no_graph.score("learned", budget).rmse

    shepard = InverseDistance(network)
    steps = (
        Step(nodes, shepard(nodes, values[nodes]) if len(nodes) else None)
        for (nodes, _), values in zip(
            backtest.steps("smooth", budget), backtest.played, strict=True
        )
    )
    figures["RMSE: inverse-distance, smooth's nodes"] = score(steps, backtest.truth).rmse

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "noise is None")
        rivals = list(pysensors_errors(backtest, budget))
    figures["RMSE: PySensors, standard"] = min(error for standard, error in rivals if standard)
    figures["RMSE: PySensors, tuned"] = min(error for _, error in rivals)
    for rival in "standard", "tuned":
        figures[f"learned / PySensors, {rival}"] = (
            figures["RMSE: learned"] / figures[f"RMSE: PySensors, {rival}"]
        )
    return figures


def section(short: bool, gaps: float) -> Section:
    """`short` thins each history to 0.6 steps per node, and `gaps` blanks that share more."""

    def thinned(recording: Recording) -> Figures:
        readings, network = recording.as_read, recording.whole_network
        if network is None:
            return {}
        values, times = readings.values.copy(), readings.times
        values[np.random.default_rng(0).random(values.shape) < gaps] = np.nan
        if short:
            steps = min(len(times), 2 * int(0.6 * len(network.ids)))
            kept = np.linspace(0, len(times) - 1, steps).astype(int)
            values, times = values[kept], tuple(times[step] for step in kept)
        figures = measure(replace(readings, values=values, times=times), network)
        return {name: figures[name] for name in sorted(figures, key=str.lower)}

    return Section("Without memory, beside PySensors", thinned)
