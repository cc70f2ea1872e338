"""Running experiments and writing their files."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import structlog
from threadpoolctl import threadpool_limits

from gfs_sim.paper.experiments import EXPERIMENTS
from gfs_sim.paper.figures import curves_png, maps_png
from gfs_sim.paper.results import Panels, as_csv, summarise
from gfs_sim.paper.static import minnesota_fields
from gfs_sim.paper.summary import summary_page
from gfs_sim.paper.testbed import Lab, Scale
from gfs_stream.base.atomic import replacing
from gfs_stream.base.errors import InputError
from gfs_stream.cli.shell import progress

_NO_PYGSP = "the Minnesota graph comes with PyGSP, from pip install 'gfs-stream[paper]'"


def run_experiments(names: Sequence[str], scale: Scale, folder: Path) -> Path:
    """Write NAME.csv and NAME.png for each experiment, and return the page that shows them."""
    skipped = {
        name: _NO_PYGSP
        for name in names
        if EXPERIMENTS[name].needs_pygsp and not find_spec("pygsp")
    }
    if len(skipped) == len(names):
        raise InputError(f"cannot run {' or '.join(names)}: {_NO_PYGSP}")
    for name, reason in skipped.items():
        structlog.get_logger().warning(f"Skipping {name}: {reason}.")

    folder.mkdir(parents=True, exist_ok=True)
    page = folder / "index.html"
    lab = Lab(scale)
    results: dict[str, Panels] = {}
    # Written first so that an unwritable folder fails at once, and after each experiment so that
    # an interrupted run keeps what it finished.
    _write(page, summary_page(scale, results, skipped).encode())
    with threadpool_limits(1):  # the matrices are small, and the timings are of one thread
        for name in names:
            if name not in skipped:
                results[name] = _run(name, lab, folder)
                _write(page, summary_page(scale, results, skipped).encode())
    return page


def _run(name: str, lab: Lab, folder: Path) -> Panels:
    experiment = EXPERIMENTS[name]
    structlog.get_logger().info(experiment.title)
    by_seed = []
    with progress(name) as advance:
        for seed in range(lab.scale.seeds):
            by_seed.append(list(experiment.measure(lab, seed)))
            advance(seed + 1, lab.scale.seeds)
    _write(folder / f"{name}.csv", as_csv(by_seed, experiment.x_label).encode())

    panels = summarise(by_seed)
    if name == "minnesota-maps" and (positions := lab.minnesota.network.positions):
        picture = maps_png(positions.coordinates, *minnesota_fields(lab, seed=0))
    else:
        picture = curves_png(panels, experiment.x_label, experiment.ceiling, experiment.log_x)
    _write(folder / f"{name}.png", picture)
    return panels


def _write(path: Path, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)
