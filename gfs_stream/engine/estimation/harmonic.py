"""Harmonic interpolation: a node that has no readings is the weighted mean of its neighbours.

A learned model knows only the nodes that have reported. This gives the network's other nodes a
value. Its variance is how far the known nodes lie from the means of their own neighbours.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from gfs_stream.base.arrays import Mask
from gfs_stream.base.types import Network
from gfs_stream.engine.estimation.interface import Marginals
from gfs_stream.engine.snapshot import positions_in

_PULL = 1e-9  # towards the value that a node had, which one with no path to a known node keeps


class Harmonic:
    """A node that the network lacks has no neighbours."""

    def __init__(self, network: Network, ids: tuple[str, ...]) -> None:
        places = positions_in(network.ids, ids)
        nodes = np.flatnonzero(places >= 0)
        shape = len(ids), len(network.ids)
        pick = sparse.csr_array((np.ones(len(nodes)), (nodes, places[nodes])), shape)
        weights = pick @ network.weights @ pick.T
        degrees = weights.sum(axis=1)
        self._is_linked = degrees > 0
        self._means = sparse.diags_array(1 / np.where(self._is_linked, degrees, 1)) @ weights

    def fill(self, field: Marginals, unknown: Mask) -> None:
        """Change `field` in place at the `unknown` nodes."""
        values, variances = field
        known = self._is_linked & ~unknown
        nodes = np.flatnonzero(self._is_linked & unknown)
        if not len(nodes) or not known.any() or np.isnan(values[self._is_linked]).any():
            return
        rows = self._means[nodes]
        system = (1 + _PULL) * sparse.eye_array(len(nodes)) - rows[:, nodes]
        given = rows @ np.where(known, values, 0) + _PULL * values[nodes]
        values[nodes] = spsolve(system.tocsc(), given)
        # An unknown neighbour only repeats a node's own value, so it is left out of the check.
        shares = (self._means @ known.astype(float))[known]
        means = (self._means @ np.where(known, values, 0))[known]
        if (is_checked := shares > 0).any():
            errors = values[known][is_checked] - means[is_checked] / shares[is_checked]
            variances[nodes] = np.mean(errors**2) + np.mean(variances[known])
