"""The learned model: a mean and a covariance from past readings.

Implausible readings are set aside and gaps are filled by EM. The covariance is a blend of the
sample covariance with steadier candidates, weighted by how well they predict held-out stretches of
the history; the same stretches choose a warp. Nodes with no history are kriged from the rest.
The changes from step to step are learned in the same way, and give the dynamics.
"""

from collections.abc import Callable, Sequence

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.base.clock import clock_of
from gfs_stream.base.errors import InputError
from gfs_stream.base.ids import align_readings
from gfs_stream.base.limits import LARGEST_READING
from gfs_stream.base.machine import one_blas_thread
from gfs_stream.base.notes import listed, quoted
from gfs_stream.base.types import Network, Readings
from gfs_stream.model.dynamics import Dynamics
from gfs_stream.model.field_model import FieldModel
from gfs_stream.model.learning.gaps import Gaussian
from gfs_stream.model.learning.kernels import krige, kriging_covariance, network_kernels
from gfs_stream.model.learning.motion import Changes, changes_in, dynamics_of, noise_in
from gfs_stream.model.learning.screening import implausible
from gfs_stream.model.learning.validation import FOLDS, Learner, Trial
from gfs_stream.model.warp import PiecewiseWarp, power_warp, widened

MAX_NODES = 3000
MAX_RANK = 1000
MIN_STEPS = 8
MIN_READINGS = 4
MIN_CHANGES = 32
# Beyond these a random sample stands in for the whole, since more would only take longer.
MAX_STEPS = 20_000
_VALIDATION_SIZE = (2000, 400)
_WARP_SEARCH_SIZE = (800, 160)

_LEAST_COMPANY = 1.5
WARP_POWERS = (0.5, 0.25, 0.0)


def fit_model(
    history: Readings,
    network: Network | None = None,
    *,
    progress: Callable[[int, int], None] | None = None,
) -> FieldModel:
    """Learn a model of `network`'s nodes, or of `history`'s when there is no network.

    Columns are matched to nodes by id. `progress(done, total)` is called as the work advances.
    The model's `notes` tell what was left out or assumed. The same input gives the same model.
    """
    ids = history.ids if network is None else network.ids
    if len(ids) > MAX_NODES:
        raise InputError(
            f"a learned model takes up to {MAX_NODES:,} nodes and this has {len(ids):,}; "
            "split the network, or use the smooth model"
        )
    notes: list[str] = []
    values = _screened(_table(history, ids, notes), ids, notes)
    constant, unknown = _unlearnable(values, ids, network is not None, notes)
    learned = np.flatnonzero(~constant & ~unknown)
    _require_company(values[:, learned])
    kernels = network_kernels(network)

    done, total = 0, (3 + len(WARP_POWERS)) * (FOLDS + 1) + 1

    def step_done() -> None:
        nonlocal done
        done += 1
        if progress is not None:
            progress(done, total)

    table, their_kernels = values[:, learned], _among(kernels, learned)
    with one_blas_thread():
        warp, trial = _validate(table, their_kernels, step_done, notes)
    field = Learner(table, their_kernels, warp).fit(trial.weights)
    field = _extended(field, learned, np.flatnonzero(unknown), kernels, len(ids))
    factor, mu = factorised(field.covariance, np.flatnonzero(~constant))
    levels = np.nanmax(values[:, constant], axis=0)
    field.mean[constant] = levels if warp is None else warp.forward(levels)
    dynamics = _dynamics(history, ids, learned, field.covariance, kernels, warp, step_done, notes)
    done = total - 1
    step_done()
    positions = None if network is None else network.positions
    if trial.widening > 1:
        warp = widened(warp, trial.widening)
    return FieldModel(
        "learned", ids, factor, mu, field.mean, warp, positions, tuple(notes), dynamics
    )


def _require_company(values: Floats) -> None:
    """Readings that stand alone in their rows would pass for a field that is the same all over."""
    counts = np.isfinite(values).sum(axis=1)
    others = float(counts @ (counts - 1) / counts.sum())
    if others < min(_LEAST_COMPANY, (values.shape[1] - 1) / 5):
        raise InputError(
            f"the sensors are almost never seen together: a reading has {others:.2g} others at its "
            "time, on average, so how they move together cannot be learned; try a longer --step"
        )


def _dynamics(
    history: Readings,
    ids: tuple[str, ...],
    learned: Indices,
    levels: Floats,
    kernels: Sequence[Floats],
    warp: PiecewiseWarp | None,
    step_done: Callable[[], None],
    notes: list[str],
) -> Dynamics | None:
    """From the latest stretch of the history, since neighbouring rows must stay together."""
    recent = slice(-MAX_STEPS // 2, None)
    clock = clock_of(history.times[recent])
    values = _table(Readings(history.ids, history.times[recent], history.values[recent]), ids, [])
    values = np.where(implausible(values), np.nan, values)[:, learned]
    changes = changes_in(values if warp is None else warp.forward(values), clock.ticks)
    moving = (np.abs(changes.values) > 0).sum(axis=0) >= MIN_READINGS
    if len(changes.values) < MIN_CHANGES or moving.sum() < len(learned) / 2:
        notes.append(
            "Too few readings follow one another to learn how the field moves, so the model has "
            "no memory."
        )
        return None
    table, known = changes.values[:, moving], learned[moving]
    their_kernels = _among(kernels, known)
    with one_blas_thread():
        trial = Learner(*part_of(table, their_kernels, _VALIDATION_SIZE), None).validate(step_done)
    field = Learner(table, their_kernels, None).fit(trial.weights)
    # A constant node keeps a little room, so that it can be followed if it does move.
    still = levels.diagonal() == 0
    others = np.setdiff1d(np.flatnonzero(~still), known)
    moves = _extended(field, known, others, kernels, len(ids)).covariance
    room = np.diag(still * field.covariance.diagonal().min())
    noise = np.zeros(len(ids))
    noise[known] = noise_in(Changes(table, changes.lags), field.covariance)
    return dynamics_of(levels + room, moves + 0.01 * room, changes.lags, clock.step, noise)


def _table(history: Readings, ids: tuple[str, ...], notes: list[str]) -> Floats:
    """The history with a column per id, and NaN for whatever is not a usable number."""
    rows = _sample(len(history.values), MAX_STEPS)
    if len(rows) < len(history.values):
        notes.append(f"Used a random {len(rows):,} of the {len(history.values):,} time steps.")
    times = tuple(history.times[row] for row in rows)
    aligned = align_readings(Readings(history.ids, times, history.values[rows]), ids)
    if history.ids != ids:
        notes += aligned.notes
    return np.where(np.abs(aligned.values) < LARGEST_READING, aligned.values, np.nan)


def _screened(values: Floats, ids: tuple[str, ...], notes: list[str]) -> Floats:
    wild = implausible(values)
    if wild.any():
        row, node = np.argwhere(wild)[0]
        notes.append(
            f"Implausible readings left out: {wild.sum():,}, "
            f"such as {values[row, node]:g} at {quoted(ids[node])}."
        )
    values = np.where(wild, np.nan, values)
    values = values[np.isfinite(values).any(axis=1)]
    if len(values) < MIN_STEPS:
        raise InputError(
            f"learning needs at least {MIN_STEPS} time steps with readings, "
            f"and the history has {len(values)}"
        )
    return values


def _unlearnable(
    values: Floats, ids: tuple[str, ...], has_network: bool, notes: list[str]
) -> tuple[Mask, Mask]:
    """The nodes that never change, and those with too few readings to tell."""
    counts = np.isfinite(values).sum(axis=0)
    flat = np.fmax.reduce(values) == np.fmin.reduce(values)
    constant = flat & (counts >= MIN_STEPS)
    unknown = ~constant & (flat | (counts < MIN_READINGS))
    if (constant | unknown).all():
        raise InputError(
            f"nothing to learn: no node in the history has {MIN_READINGS} readings that vary"
        )
    if constant.any():
        notes.append(f"Constant in the history, and assumed to stay so: {_named(ids, constant)}.")
    if unknown.any():
        source = "their neighbours" if has_network else "the mean of the others (there is no graph)"
        notes.append(f"Too little history, so modelled on {source}: {_named(ids, unknown)}.")
    return constant, unknown


def _validate(
    values: Floats, kernels: Sequence[Floats], step_done: Callable[[], None], notes: list[str]
) -> tuple[PiecewiseWarp | None, Trial]:
    """Try ever stronger warps for as long as they help, and weigh the candidates under the best."""
    part = part_of(values, kernels, _WARP_SEARCH_SIZE)
    best_warp, best_power = None, 1.0
    best = Learner(*part, None).validate(step_done)
    for power in WARP_POWERS:
        warp = power_warp(values, power)
        if warp is None:
            break
        trial = Learner(*part, warp).validate(step_done)
        if not trial.beats(best):
            break
        best_warp, best_power, best = warp, power, trial
    if part[0].shape != values.shape:
        best = Learner(*part_of(values, kernels, _VALIDATION_SIZE), best_warp).validate(step_done)

    if best_warp is not None:
        scale = f"a power scale (exponent {best_power})" if best_power else "a logarithmic scale"
        notes.append(f"Noise grows with the level, so the model works on {scale}.")
    if np.isfinite(best.error):
        notes.append(
            "On held-out parts of the history, sampling a quarter of the nodes gave an RMSE of "
            f"{best.error:.3g} at the others."
        )
    return best_warp, best


def part_of(
    values: Floats, kernels: Sequence[Floats], size: tuple[int, int]
) -> tuple[Floats, list[Floats]]:
    """The table cut down to `size` (steps, nodes), with its kernels."""
    table = values[_sample(len(values), size[0])]
    nodes = np.flatnonzero(np.isfinite(table).any(axis=0))
    if not nodes.size:
        return values, list(kernels)
    nodes = nodes[_sample(len(nodes), size[1])]
    return table[:, nodes], _among(kernels, nodes)


def _extended(
    field: Gaussian, known: Indices, unknown: Indices, kernels: Sequence[Floats], size: int
) -> Gaussian:
    """`field` spread over `size` nodes: each unknown one is a mix of known ones plus an error."""
    mean, covariance = np.zeros(size), np.zeros((size, size))
    mean[known], covariance[np.ix_(known, known)] = field.mean, field.covariance
    if unknown.size:
        # Its mean is unknown too, so the differences between means count as error.
        offsets = field.mean - field.mean.mean()
        moments = field.covariance + np.outer(offsets, offsets)
        kernel = kriging_covariance(kernels or [np.eye(size)], known, moments)
        weights, errors = krige(kernel, known, unknown)
        across = weights @ field.covariance
        mean[unknown] = weights @ field.mean
        covariance[np.ix_(unknown, known)], covariance[np.ix_(known, unknown)] = across, across.T
        covariance[np.ix_(unknown, unknown)] = across @ weights.T + errors
    return Gaussian(mean, covariance)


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


def _among(kernels: Sequence[Floats], nodes: Indices) -> list[Floats]:
    return [k if len(k) == len(nodes) else k[np.ix_(nodes, nodes)] for k in kernels]


def _sample(count: int, limit: int) -> Indices:
    """At most `limit` of `count` positions, in order. Random, as a stride could hide a cycle."""
    return np.sort(np.random.default_rng(0).permutation(count)[:limit])


def _named(ids: tuple[str, ...], which: Mask) -> str:
    return listed([ids[node] for node in np.flatnonzero(which)])
