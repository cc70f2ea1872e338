"""The samplers that the paper compares with GFS.

Each is greedy and returns `budget` online nodes in the order chosen, so a prefix is the set for a
smaller budget. Each scores all candidates at once by an update formula: it chooses as its printed
definition does, without a factorisation per candidate.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import blas
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import eigsh
from scipy.special import expit

from gfs_sim.paper.cutoff import SpectralProxy, leading_direction
from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.base.errors import InputError

MIA_TERMS = 10
CHEBYSHEV_ORDER = 25
SIGMOID_STEEPNESS = 30.0

# The eigenvalues of Ψ = V_SᵀV_S lie in [0, 1], so anything smaller is a zero.
_ZERO = 1e-14


def random_nodes(budget: int, online: Mask, rng: np.random.Generator) -> Indices:
    """Uniformly, without replacement."""
    _check_budget(budget, online)
    return rng.permutation(np.flatnonzero(online))[:budget]


def spectral_proxies(proxy: SpectralProxy, budget: int, online: Mask) -> Indices:
    """Anis, Gadde and Ortega: the peak of the smoothest signal that is zero on the samples.

    That signal is the lowest eigenvector of L²ᵏ on the unsampled nodes, and so the leading left
    singular vector of `factor`: L⁻ᵏ, less the directions that the samples see.
    """
    factor = np.asfortranarray(proxy.vectors / proxy.gains)

    def pick(chosen: list[int], candidates: Indices) -> int:
        nonlocal factor
        if chosen:
            factor = _without_row(factor, chosen[-1])
        sizes = np.sqrt(_row_dots(factor.T, factor.T))
        # A column adds its square to factor·factorᵀ, so one a millionth the size changes nothing.
        peaks = np.abs(leading_direction(factor[:, sizes >= 1e-6 * sizes.max()])[1][candidates])
        # The first signal is constant: take the first node rather than leave it to rounding.
        return int(np.argmax(peaks >= peaks.max() * (1 - 1e-9)))

    return _greedy(pick, budget, online)


def _without_row(factor: Floats, node: int) -> Floats:
    """Reflect the node's row onto its largest entry, in place, and drop that column."""
    pivot = int(np.abs(factor[node]).argmax())
    factor[:, [0, pivot]] = factor[:, [pivot, 0]]
    normal = factor[node] / (factor[node, 0] or 1.0)
    normal[0] = 1 + np.linalg.norm(normal)
    factor = _less(factor, factor @ normal, 2 * normal / (normal @ normal))
    factor[node] = 0
    return factor[:, 1:]


def e_optimal(basis: Floats, budget: int, online: Mask) -> Indices:
    """Chen, Varma, Sandryhaila and Kovačević: maximise the smallest singular value of V_S."""

    def pick(chosen: list[int], candidates: Indices) -> int:
        poles, weights = _spectrum(basis[chosen], basis[candidates])
        if len(poles) == 1:
            return int(weights.argmax())
        # A candidate's new lowest eigenvalue is the root of 1 + Σ weight/(pole − x) between the
        # first two poles. Bisect on x, dropping the candidates whose root is below it.
        low, high = poles[:2]
        best = np.arange(len(candidates))
        while len(best) > 1 and low < (middle := (low + high) / 2) < high:
            above = weights[best] @ (1 / (poles - middle)) < -1
            if above.any():
                best, low = best[above], middle
            else:
                high = middle
        return int(best[0])

    return _greedy(pick, budget, online)


def _spectrum(sampled: Floats, candidates: Floats) -> tuple[Floats, Floats]:
    """The ascending eigenvalues of Ψ, and each candidate row's squared projections on them.

    With fewer samples than modes, the null space comes first, as a single eigenvalue.
    """
    eigenvalues, vectors = np.linalg.eigh(sampled.T @ sampled)
    weights = (candidates @ vectors) ** 2
    nullity = sampled.shape[1] - len(sampled)
    if nullity <= 0:
        return eigenvalues, weights
    return (
        np.concatenate([[0], eigenvalues[nullity:]]),
        np.column_stack([weights[:, :nullity].sum(axis=1), weights[:, nullity:]]),
    )


def mfn(basis: Floats, budget: int, online: Mask) -> Indices:
    """Tsitsvero, Barbarossa and Di Lorenzo: minimise the Frobenius norm of V_S's pseudo-inverse."""
    bandwidth = basis.shape[1]
    # Until the rank is full, each row is a mix of the sampled rows plus a residual.
    residuals, mixes = np.array(basis, order="F"), np.zeros(basis.shape, order="F")
    solved = basis  # V·Ψ⁻¹, from then on

    def pick(chosen: list[int], candidates: Indices) -> int:
        nonlocal residuals, mixes, solved
        if len(chosen) < bandwidth:
            if chosen:
                residual, mix = residuals[chosen[-1]].copy(), mixes[chosen[-1]].copy()
                share = residuals @ residual / max(residual @ residual, _ZERO)
                mix[len(chosen) - 1] = -1
                residuals, mixes = _less(residuals, share, residual), _less(mixes, share, mix)
            # The block inverse of V_S·V_Sᵀ gives the rise in the squared norm: one over this.
            scores = _row_dots(residuals, residuals) / (1 + _row_dots(mixes, mixes))
        else:
            if len(chosen) == bandwidth:
                poles, vectors = np.linalg.eigh(basis[chosen].T @ basis[chosen])
                solved = np.asfortranarray(basis @ (vectors / np.maximum(poles, _ZERO) @ vectors.T))
            else:  # Sherman–Morrison
                overlaps = solved @ basis[chosen[-1]]
                solved = _less(solved, overlaps, solved[chosen[-1]] / (1 + overlaps[chosen[-1]]))
            scores = _row_dots(solved, solved) / (1 + _row_dots(solved, basis))
        return int(scores[candidates].argmax())

    return _greedy(pick, budget, online)


def chebyshev_low_pass(laplacian: csr_array, band_edge: float) -> Floats:
    """MIA's N×N filter: a Chebyshev polynomial of L fitted to a sigmoid step at `band_edge`."""
    node_count = laplacian.shape[0]
    start = np.random.default_rng(0).standard_normal(node_count)
    half_range = eigsh(laplacian, 1, v0=start, return_eigenvectors=False)[0] / 2
    coefficients = chebyshev.chebinterpolate(
        lambda x: expit(SIGMOID_STEEPNESS * (band_edge - half_range * (x + 1))), CHEBYSHEV_ORDER
    )
    shifted = csr_array(laplacian / half_range - eye_array(node_count))
    previous, current = np.eye(node_count), shifted.toarray()
    low_pass: Floats = coefficients[0] * previous + coefficients[1] * current
    for coefficient in coefficients[2:]:
        previous, current = current, (2 * shifted) @ current - previous
        low_pass += coefficient * current
    return low_pass


def mia(low_pass: Floats, budget: int, online: Mask) -> Indices:
    """Wang, Wang and Cheung: minimise the trace of the Neumann sum Σ (I − T_S)ˡ, l = 0…L."""

    def pick(chosen: list[int], candidates: Indices) -> int:
        # A candidate borders A = I − T_S with a column b and a corner c. That multiplies
        # det(I − zA) by 1 − cz − Σ bᵀAʲb·zʲ⁺², and Newton's identities turn those coefficients
        # into the rise in the trace of each power.
        rows = low_pass[chosen]
        inner, border = np.eye(len(chosen)) - rows[:, chosen], rows[:, candidates]
        powers = [border]
        while len(powers) <= MIA_TERMS // 2:
            powers.append(inner @ powers[-1])
        coefficients = [1 - low_pass[candidates, candidates]] + [
            np.einsum("sc,sc->c", powers[j // 2], powers[j - j // 2]) for j in range(MIA_TERMS - 1)
        ]
        rises: list[Floats] = []
        for power, coefficient in enumerate(coefficients, start=1):
            earlier = sum(a * rise for a, rise in zip(coefficients, rises[::-1], strict=False))
            rises.append(power * coefficient + earlier)
        return int(np.argmin(np.sum(rises, axis=0)))

    return _greedy(pick, budget, online)


def _greedy(pick: Callable[[list[int], Indices], int], budget: int, online: Mask) -> Indices:
    """`pick(chosen, candidates)` returns a position in `candidates`."""
    _check_budget(budget, online)
    chosen: list[int] = []
    candidates = np.flatnonzero(online)
    while len(chosen) < budget:
        position = pick(chosen, candidates)
        chosen.append(int(candidates[position]))
        candidates = np.delete(candidates, position)
    return np.array(chosen, np.intp)


def _less(matrix: Floats, column: Floats, row: Floats) -> Floats:
    """matrix − column·rowᵀ, in place when `matrix` is in Fortran order."""
    updated: Floats = blas.dger(-1.0, column, row, a=matrix, overwrite_a=True)
    return updated


def _row_dots(left: Floats, right: Floats) -> Floats:
    dots: Floats = np.einsum("nk,nk->n", left, right)
    return dots


def _check_budget(budget: int, online: Mask) -> None:
    if not 0 <= budget <= online.sum():
        raise InputError(f"cannot sample {budget} of {online.sum()} online nodes")
