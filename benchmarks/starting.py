"""What happens once, in the library alone: the basis and the first selection. K=100 and M=300."""

import time
from collections.abc import Iterator
from statistics import median

import numpy as np
from scipy.sparse import eye_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, eigsh, svds
from threadpoolctl import threadpool_limits

from benchmarks.common import Row, churn, shown, timed
from gfs_stream import Controller, FieldModel, Policy, bandlimited_model
from gfs_stream.base.machine import one_blas_thread
from gfs_stream.engine.sampling import Sampler
from gfs_stream.model.graph import basis, factoring, lanczos
from tests.support.models import sensor_network


def eigensolvers() -> Iterator[Row]:
    """Each is given the same factors and tolerance, and the threads that suit it better."""
    weights = sensor_network(100_000).weights
    order = reverse_cuthill_mckee(weights, symmetric_mode=True)
    weights = weights[order][:, order]
    matrix = basis.laplacian(weights)
    solve = factoring.solver(matrix / matrix.diagonal().mean() + 1e-7 * eye_array(len(order)))
    inverse = LinearOperator(matrix.shape, solve, solve, solve, float)
    with one_blas_thread():
        ours = timed(lanczos.by_blocks, solve, basis._null_space(weights, "combinatorial"), 99)
    rivals = {
        "ARPACK": lambda: eigsh(inverse, 100, tol=1e-7, rng=0),
        "PROPACK": lambda: svds(
            inverse,
            100,
            tol=1e-7,
            maxiter=400,
            return_singular_vectors="u",
            solver="propack",
            rng=0,
        ),
    }
    for name, rival in rivals.items():
        seconds = []
        for threads in 1, None:
            with threadpool_limits(threads):
                seconds.append(timed(rival))
        detail = f"{shown(ours)} against {shown(min(seconds))}"
        work = f"Block Lanczos, N=100,000, beside {name}"
        yield Row(work, min(seconds) / ours, "× faster", detail)


def million() -> Iterator[Row]:
    smaller = median(_start_up(100_000)[1] for _ in range(3))
    model, seconds = _start_up(1_000_000)
    work = "Start-up's growth in the library, N=100,000 to 1,000,000"
    yield Row(work, seconds / smaller, "×", f"{shown(seconds)} against {shown(smaller)}")

    floor = median(timed(model.factor.dot, np.ones(100)) for _ in range(50))
    online = next(churn(len(model.ids), 1))
    ours, exact = Sampler(model, 300), Sampler(model, 300, order="paper")
    with one_blas_thread():
        seconds, exact_seconds = timed(ours.update, online), timed(exact.update, online)
    work, detail = "First selection, N=1,000,000", f"{shown(seconds)}; a pass takes {shown(floor)}"
    yield Row(work, seconds / floor, "passes", detail)
    ratio = ours.sample.objective / exact.sample.objective
    detail = f"which takes {shown(exact_seconds)}"
    yield Row(f"{work}: objective over Algorithm 1's", ratio, "×", detail)


def _start_up(node_count: int) -> tuple[FieldModel, float]:
    network, start = sensor_network(node_count), time.perf_counter()
    model = bandlimited_model(network, 100)
    Controller(model, Policy(300))
    return model, time.perf_counter() - start
