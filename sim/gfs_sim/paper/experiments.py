"""The list of experiments."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from gfs_sim.paper import costs, dynamic, static
from gfs_sim.paper.results import Point
from gfs_sim.paper.testbed import Lab


@dataclass(frozen=True)
class Experiment:
    """`measure(lab, seed)` gives one seed's points. `ceiling` and `log_x` shape the picture."""

    title: str
    caption: str
    measure: Callable[[Lab, int], Iterator[Point]]
    x_label: str = "sample size"
    ceiling: float = float("inf")
    log_x: bool = False
    needs_pygsp: bool = False


EXPERIMENTS = {
    "sample-size": Experiment(
        "Error against sample size",
        "The expected error of least squares from each sampler's nodes. GFS uses the FGFT with "
        "6·N·ln N rotations. An infinite error means that the nodes do not determine the signal.",
        static.sample_size,
        ceiling=15,
    ),
    "minnesota": Experiment(
        "Error against sample size on Minnesota's roads",
        "The same on a real graph, with 30·N·ln N rotations. Only the random sampler depends on "
        "the seed.",
        static.minnesota,
        ceiling=15,
        needs_pygsp=True,
    ),
    "minnesota-maps": Experiment(
        "One signal on Minnesota's roads",
        "Least squares from noisy readings at 0 dB, with its squared error. Each seed draws one "
        "signal and its noise. The maps show the first.",
        static.minnesota_maps,
        needs_pygsp=True,
    ),
    "shift": Experiment(
        "The shift μ (Table II)",
        "The expected error of least squares from GFS's nodes, for three choices of μ.",
        static.shift,
    ),
    "reconstruction": Experiment(
        "Least squares against the GFS reconstruction",
        "The mean error over signals, all read at GFS's nodes. The paper's estimator is the one "
        "with the FGFT. The daemon's default is auto β with the exact basis.",
        static.reconstruction,
    ),
    "dynamic": Experiment(
        "Dynamic sampling",
        "80% of the nodes start online, and each changes state with probability 2% a tick. GFS-NE "
        "repairs its set with at most 50 further exchanges, in the paper's order or best first. "
        "The others choose from scratch. The FGFT has 18·N·ln N rotations.",
        dynamic.dynamic,
        x_label="tick",
        ceiling=10,
    ),
    "run-time": Experiment(
        "Run time against the number of nodes",
        "Measured on one thread, with a bandwidth and sample size of N/20. The total adds the "
        "basis or filter that the sampler needs.",
        costs.run_time,
        x_label="nodes",
        log_x=True,
    ),
    "fgft": Experiment(
        "The FGFT against the exact basis",
        "Errors are in the Frobenius norm. The sets of both bases are scored on the exact one.",
        costs.fgft,
        x_label="rotations / (N ln N)",
        log_x=True,
    ),
}
