"""The spectral proxy as printed, in enough digits to survive forming L²⁰."""

from decimal import Decimal, localcontext

import numpy as np
from scipy.sparse import csgraph

from gfs_sim.world.graphs import generate


def whole_weights(node_count, seed):
    weights = generate("sensor", node_count, np.random.default_rng(seed)).weights
    weights.data = np.ceil(weights.data * 1000)
    return weights


def lowest_proxy_mode(weights, sampled):
    """Ω₁₀ and its signal: the lowest eigenpair of L²⁰ on the unsampled nodes."""
    laplacian = csgraph.laplacian(weights).toarray().astype(int).astype(object)
    reduced = np.linalg.matrix_power(laplacian, 20)[np.ix_(~sampled, ~sampled)]
    size = len(reduced)
    with localcontext(prec=200):
        table = np.hstack([reduced, np.eye(size, dtype=object)]) * Decimal(1)
        for row in range(size):  # Gauss–Jordan
            pivot_row = table[row] / table[row, row]
            table -= np.outer(table[:, row], pivot_row)
            table[row] = pivot_row
    eigenvalues, vectors = np.linalg.eigh(table[:, size:].astype(float))
    signal = np.zeros(len(sampled))
    signal[~sampled] = vectors[:, -1]
    return eigenvalues[-1] ** (-1 / 20), signal
