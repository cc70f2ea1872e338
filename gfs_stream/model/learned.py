"""The learned model: a mean and a covariance from past readings.

Implausible readings are set aside and gaps are filled by EM. The covariance is a blend of the
sample covariance with steadier candidates, weighted by how well they predict held-out stretches of
the history; the same stretches choose a warp. Nodes with no history are kriged from the rest.
The changes from step to step are learned in the same way, and give the dynamics. A large
network is learned in tiles.
"""

from collections.abc import Callable, Sequence

import numpy as np

from gfs_stream.base.arguments import NetworkLike, ReadingsLike, as_network, as_readings
from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.base.machine import one_blas_thread
from gfs_stream.base.types import Network, Readings
from gfs_stream.model.dynamics import Dynamics, Tiling
from gfs_stream.model.field_model import FieldModel
from gfs_stream.model.learning.kernels import network_kernels
from gfs_stream.model.learning.past import among, part_of, past_of, sample
from gfs_stream.model.learning.stages import VALIDATION_SIZE, Moves, levels_of
from gfs_stream.model.learning.validation import FOLDS, Blender, BlendScore
from gfs_stream.model.tiling.summary import summary_of
from gfs_stream.model.tiling.tiles import SIZES, Sizes, fit_tiles, kernels_among
from gfs_stream.model.warp import WARP_POWERS, PiecewiseWarp, power_warp, widened

MAX_RANK = 1000
_WARP_SEARCH_SIZE = (800, 160)


def fit_model(
    history: ReadingsLike,
    network: "NetworkLike | None" = None,
    *,
    progress: Callable[[int, int], None] | None = None,
) -> FieldModel:
    """Learn a model of `network`'s nodes, or of `history`'s when there is no network.

    Columns are matched to nodes by id. `progress(done, total)` is called as the work advances.
    The model's `notes` tell what was left out or assumed. The same input gives the same model.
    """
    network = None if network is None else as_network(network)
    return fit_by_size(as_readings(history), network, SIZES, progress)


def fit_by_size(
    history: Readings,
    network: Network | None,
    sizes: Sizes,
    progress: Callable[[int, int], None] | None = None,
) -> FieldModel:
    """`fit_model`, with the `sizes` at which it changes its ways."""
    ids = history.ids if network is None else network.ids
    notes: list[str] = []
    past = past_of(history, ids, network is not None, notes)
    is_tiled, is_whole = len(ids) > sizes.dense, len(ids) <= sizes.whole
    done = 0
    total = (3 + len(WARP_POWERS)) * (FOLDS + 1) + 1 + is_tiled * sizes.steps(len(ids))

    def step_done() -> None:
        nonlocal done
        done += 1
        if progress is not None:
            progress(done, total)

    dynamics: Dynamics | Tiling | None = None
    if is_whole:
        kernels, learned = network_kernels(network), np.flatnonzero(past.learnable)
        warp, score = _validate(past.values[:, learned], among(kernels, learned), step_done, notes)
        field = levels_of(past, kernels, warp, score.weights)
        mean = field.mean
        factor, mu = factorised(field.covariance, np.flatnonzero(~past.constant))
        if not is_tiled and (moves := Moves.of(past, warp)):
            with one_blas_thread():
                weights = moves.weights(kernels, step_done)
            dynamics = moves.dynamics(field.covariance, kernels, weights)
        del field, kernels
    else:
        some = np.flatnonzero(past.learnable)
        some = some[sample(len(some), _WARP_SEARCH_SIZE[1])]
        table = past.among(some).values
        warp, score = _validate(table, kernels_among(network, some), step_done, notes)
    if is_tiled:
        tiles = fit_tiles(past, network, warp, sizes, step_done)
        dynamics = tiles.tiling
        if not is_whole:
            mean, (factor, mu) = tiles.mean, summary_of(tiles.anomalies, tiles.unit)
    if dynamics is None:
        notes.append(
            "Too few readings follow one another to learn how the field moves, so the model has "
            "no memory."
        )
    done = total - 1
    step_done()
    positions = None if network is None else network.positions
    if score.widening > 1:
        warp = widened(warp, score.widening)
    unlearned = tuple(ids[node] for node in np.flatnonzero(past.unknown))
    return FieldModel(
        "learned", ids, factor, mu, mean, warp, positions, tuple(notes), dynamics, unlearned
    )


@one_blas_thread()
def _validate(
    values: Floats, kernels: Sequence[Floats], step_done: Callable[[], None], notes: list[str]
) -> tuple[PiecewiseWarp | None, BlendScore]:
    """Try ever stronger warps for as long as they help, and weigh the candidates under the best."""
    part = part_of(values, kernels, _WARP_SEARCH_SIZE)
    best_warp, best_power = None, 1.0
    best = Blender(*part, None).validate(step_done)
    for power in WARP_POWERS:
        warp = power_warp(values, power)
        if warp is None:
            break
        score = Blender(*part, warp).validate(step_done)
        if not score.beats(best):
            break
        best_warp, best_power, best = warp, power, score
    if part[0].shape != values.shape:
        best = Blender(*part_of(values, kernels, VALIDATION_SIZE), best_warp).validate(step_done)

    if best_warp is not None:
        scale = f"a power scale (exponent {best_power})" if best_power else "a logarithmic scale"
        notes.append(f"Noise grows with the level, so the model works on {scale}.")
    if np.isfinite(best.error):
        notes.append(
            "On held-out parts of the history, sampling a quarter of the nodes gave an RMSE of "
            f"{best.error:.3g} at the others."
        )
    return best_warp, best


def factorised(covariance: Floats, varying: Indices) -> tuple[Floats, float]:
    """F and μ with FFᵀ + μI = `covariance` among the `varying` nodes; F is zero at the others.

    Past `MAX_RANK` the weakest patterns are replaced by white noise of their mean variance.
    """
    variances, patterns = np.linalg.eigh(covariance[np.ix_(varying, varying)])
    # The floor bounds the condition number of every matrix that the sampler inverts.
    variances = np.maximum(variances[::-1], 1e-7 * variances[-1])
    rank = min(len(varying), MAX_RANK)
    mu = float(variances[rank:].mean() if rank < len(varying) else 0.9 * variances[-1])
    factor = np.zeros((len(covariance), rank))
    factor[varying] = patterns[:, ::-1][:, :rank] * np.sqrt(np.maximum(variances[:rank] - mu, 0))
    return factor, mu
