"""A million ticks of the engine: `python -m benchmarks.endurance [TICKS]`.

The field has patterns from white to nearly constant, half its readings are missing, one in a
thousand is junk, and there are outages. Exits 1 unless the covariance stays positive definite and
the intervals of the last tenth are honest.
"""

import sys
from dataclasses import replace

import numpy as np

from gfs_stream import Policy
from gfs_stream.engine.live import LiveController
from tests.support.moving import moving_model, recording_of

NODES = 8


def main(ticks: int) -> bool:
    model = moving_model(NODES, noise=0)
    persistence = 1 - np.geomspace(1, 1e-5, NODES)
    model = replace(model, dynamics=replace(model.dynamics, persistence=persistence))
    rng, ours = np.random.default_rng(0), LiveController(model, Policy(control="none"))
    least, covered, scored = np.inf, 0, 0
    for tick, row in enumerate(recording_of(model, ticks)):
        read = (rng.random(NODES) < 0.5) & (tick % 10_000 >= 200)
        junk = np.where(rng.random(NODES) < 0.001, 10 ** rng.uniform(2, 99), 0)
        ours.open_tick(tick)
        ours.report(np.flatnonzero(read), (row + junk)[read])
        field = ours.close_tick()
        if tick % 100 == 99:
            ours.end_tick()
            belief = ours.snapshot()["quantities"][""]["estimator"]["filter"]
            least = min(least, np.linalg.eigvalsh(belief["covariance"])[0])
        if tick >= 0.9 * ticks:
            covered += int((np.abs(field.values - row) < 1.96 * field.std)[~read].sum())
            scored += int((~read).sum())
    print(f"{ticks:,} ticks: least eigenvalue {least:.2g}, coverage {covered / scored:.1%}")
    return least > 0 and 0.93 <= covered / scored <= 0.97


if __name__ == "__main__":
    sys.exit(not main(int(sys.argv[1]) if sys.argv[1:] else 1_000_000))
