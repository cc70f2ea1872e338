"""The paper's test for a bad initial set: its cutoff frequency against those of random sets."""

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csgraph, csr_array
from scipy.sparse.linalg import LinearOperator, eigsh

from gfs_sim.world.availability import initial_availability
from gfs_stream.base.arrays import Floats, Mask
from gfs_stream.base.types import Network

PROXY_ORDER = 10
# The test costs O(N³), and O(N·offline²) for each set. These limits hold it to about a second.
MAX_TESTED_NODES = 1100
MAX_TESTED_OFFLINE = 500

_REFERENCE_SETS = 50
_BAD_RANK = 5
# Nine draws in ten pass, unless all sets tie: on a complete graph, or one in many pieces.
_MOST_DRAWS = 8


def good_initial_availability(network: Network, p0: float, rng: np.random.Generator) -> Mask:
    """`initial_availability`, redrawn until its cutoff is above the fifth lowest of 50 others.

    If no draw passes, the best is returned. Past `MAX_TESTED_NODES` nodes, or with more than
    `MAX_TESTED_OFFLINE` of them offline, the first draw is returned untested.
    """
    node_count = len(network.ids)
    draws = [initial_availability(node_count, p0, rng)]
    offline = np.count_nonzero(~draws[0])
    if offline in (0, node_count) or node_count > MAX_TESTED_NODES or offline > MAX_TESTED_OFFLINE:
        return draws[0]

    proxy = SpectralProxy(network.weights)
    # A stream of their own, so that `rng` advances alike however many reference sets are needed.
    reference_rng = np.random.default_rng(rng.integers(2**63))
    references: list[float] = []

    def passes(cutoff: float) -> bool:
        # Five below it settle the matter, which takes a third of the 50 on average.
        while sum(other < cutoff for other in references) < _BAD_RANK:
            if len(references) == _REFERENCE_SETS:
                return False
            references.append(proxy.cutoff(initial_availability(node_count, p0, reference_rng)))
        return True

    cutoffs = [proxy.cutoff(draws[0])]
    while not passes(cutoffs[-1]) and len(draws) < _MOST_DRAWS:
        draws.append(initial_availability(node_count, p0, rng))
        cutoffs.append(proxy.cutoff(draws[-1]))
    return draws[int(np.argmax(cutoffs))]


class SpectralProxy:
    """The order-k estimate of bandwidth, (‖Lᵏf‖/‖f‖)^(1/k), of Anis, Gadde and Ortega.

    The eigenvalues of L²ᵏ span far more than 16 digits, so its small ones are lost if it is
    formed. In the eigenbasis that range is only a scaling, by `gains`, and Householder
    reflections that start from the large end keep the small end accurate.
    """

    def __init__(self, weights: csr_array, order: int = PROXY_ORDER) -> None:
        eigenvalues, self.vectors = np.linalg.eigh(csgraph.laplacian(weights).toarray())
        self._order = order
        self._top = float(eigenvalues[-1]) or 1.0
        self._component = csgraph.connected_components(weights, directed=False)[1]
        # The floor keeps the inverse squares finite.
        self.gains: Floats = np.maximum(eigenvalues / self._top, 1e-12) ** order

    def cutoff(self, sampled: Mask) -> float:
        """Ω_k: the least bandwidth of a signal that is zero on every sampled node."""
        if sampled.all():
            return np.inf
        if not np.bincount(self._component, sampled).all():
            return 0.0  # a constant on a component with no sample
        # Lᵏ on the unsampled nodes, largest gain first. Its R factor has the same singular values.
        scaled = (self.vectors[~sampled] * self.gains)[:, ::-1].T
        packed = lapack.dgeqrt(min(32, scaled.shape[1]), scaled)[0]
        inverse, singular = lapack.dtrtri(np.triu(packed[: scaled.shape[1]]))
        if singular:
            return 0.0
        return float(self._top * leading_direction(inverse)[0] ** (-1 / self._order))


def leading_direction(matrix: Floats) -> tuple[float, Floats]:
    """The largest singular value and its left singular vector."""
    if min(matrix.shape) <= 16:
        left, values, _ = np.linalg.svd(matrix, full_matrices=False)
        return float(values[0]), left[:, 0]
    scale = float(np.abs(matrix).max())
    unit = matrix / scale
    gram = LinearOperator((len(unit),) * 2, lambda vector: unit @ (vector @ unit), dtype=float)
    start = np.random.default_rng(0).standard_normal(len(unit))
    values, vectors = eigsh(gram, 1, v0=start, ncv=8, tol=1e-9)
    return scale * float(np.sqrt(values[0])), vectors[:, 0]
