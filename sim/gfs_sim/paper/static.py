"""The experiments in which every node stays online. Errors are summed over nodes, as printed."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from gfs_sim.paper.results import Point
from gfs_sim.paper.testbed import Lab, Testbed
from gfs_sim.world.signals import draw_signal, noise_variance
from gfs_stream.base.arrays import Floats
from gfs_stream.engine.estimation.reconstruction import Reconstructor
from gfs_stream.engine.sampling import select
from gfs_stream.model.field_model import PAPER_MU, FieldModel

# The paper's Table II at μ = 1/99, for 100, 110, … 140 samples.
_PRINTED = {
    "G1 community": (16.07, 14.59, 13.43, 12.46, 11.64),
    "G2 sensor": (20.77, 18.73, 17.12, 15.78, 14.64),
    "G3 cube": (22.98, 20.77, 18.99, 17.49, 16.21),
}


def error_at(snr_db: int) -> str:
    return f"squared error at {snr_db} dB"


def sample_size(lab: Lab, seed: int) -> Iterator[Point]:
    for bed in lab.graphs(seed):
        yield from _error_curves(bed, lab, seed, (0, 10))


def minnesota(lab: Lab, seed: int) -> Iterator[Point]:
    return _error_curves(lab.minnesota, lab, seed, (0,))


def _error_curves(bed: Testbed, lab: Lab, seed: int, snrs: tuple[int, ...]) -> Iterator[Point]:
    for method, order in bed.orders(np.random.default_rng([seed, 10])).items():
        for snr_db in snrs:
            for budget in lab.scale.counts(50, 150):
                error = bed.least_squares_error(order[:budget], snr_db)
                yield Point(bed.name, error_at(snr_db), method, budget, error)


def minnesota_fields(lab: Lab, seed: int) -> tuple[Floats, dict[str, Floats]]:
    """One signal, and its least-squares estimate from each sampler's 90 readings at 0 dB."""
    bed, rng = lab.minnesota, np.random.default_rng([seed, 11])
    signal, readings = _noisy_signal(bed, 0, rng)
    estimates = {}
    for method, order in bed.orders(rng).items():
        nodes = order[: lab.scale.count(90)]
        estimates[method] = Reconstructor(bed.exact, beta=0).estimate(nodes, readings[nodes]).values
    return signal, estimates


def minnesota_maps(lab: Lab, seed: int) -> Iterator[Point]:
    signal, estimates = minnesota_fields(lab, seed)
    for method, estimate in estimates.items():
        error = float(np.sum((estimate - signal) ** 2))
        yield Point(lab.minnesota.name, error_at(0), method, lab.scale.count(90), error)


def shift(lab: Lab, seed: int) -> Iterator[Point]:
    for bed in lab.graphs(seed):
        model = bed.fgft()
        leverages = np.sort(np.sum(model.factor**2, axis=1))
        for column, budget in enumerate(lab.scale.counts(100, 140)):
            beta = float(leverages[:budget].sum() / model.factor.shape[1])
            for method, mu in {"μ = 1/99": PAPER_MU, "μ = 1e-5": 1e-5, "μ = β": beta}.items():
                error = bed.least_squares_error(select(replace(model, mu=mu), budget))
                yield Point(bed.name, error_at(0), method, budget, error)
            if lab.scale.node_count == 1000:
                printed = _PRINTED[bed.name][column]
                yield Point(bed.name, error_at(0), "as printed, μ = 1/99", budget, printed)


def reconstruction(lab: Lab, seed: int) -> Iterator[Point]:
    rng = np.random.default_rng([seed, 12])
    for bed in lab.graphs(seed):
        order = select(bed.fgft(), lab.scale.count(150))
        methods: dict[str, tuple[FieldModel, Literal["auto", "mu", "paper"] | float]] = {
            "least squares": (bed.exact, 0),
            "paper's β, FGFT": (bed.fgft(), "paper"),
            "β = μ, FGFT": (bed.fgft(), "mu"),
            "paper's β, exact basis": (bed.exact, "paper"),
            "β = μ, exact basis": (bed.exact, "mu"),
            "auto β, exact basis": (bed.exact, "auto"),
        }
        for snr_db in (0, 10, 30):
            draws = [_noisy_signal(bed, snr_db, rng) for _ in range(lab.scale.signals)]
            for budget in lab.scale.counts(60, 150, 30):
                nodes = order[:budget]
                for method, (model, beta) in methods.items():
                    reconstructor = Reconstructor(model, beta=beta)
                    errors = [
                        np.sum((reconstructor.estimate(nodes, noisy[nodes]).values - signal) ** 2)
                        for signal, noisy in draws
                    ]
                    yield Point(bed.name, error_at(snr_db), method, budget, float(np.mean(errors)))


def _noisy_signal(bed: Testbed, snr_db: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
    signal = draw_signal(bed.basis, rng)
    return signal, rng.normal(signal, math.sqrt(noise_variance(bed.basis, snr_db)))
