"""Every node's posterior variance, from a `Design.variance_root`."""

import numpy as np

from gfs_stream.base.arrays import Floats
from gfs_stream.model.scan import Scan

_TOLERANCE = 0.01  # on each node's variance, so 0.5% on its standard deviation
_LARGEST_FALL = 10.0
_UPDATES_PER_REFRESH = 100


class ExactVariances:
    """O(NK²) each time."""

    def __init__(self, factor: Floats) -> None:
        self.centre: Floats = factor.mean(axis=0)
        self._rows = np.column_stack([factor - self.centre, np.ones(len(factor))])

    def at(self, root: Floats) -> Floats:
        """Each node's variance, per unit of scale."""
        projections = self._rows @ root
        variances: Floats = np.vecdot(projections, projections)
        return variances


class TrackedVariances:
    """For large networks: only the directions in which the covariance has changed are passed over.

    The covariance that the variances stand for is kept, and what is skipped is measured against
    it, so the error stays below `_TOLERANCE` at every node and does not add up. A result is valid
    until the next call.
    """

    def __init__(self, scan: Scan, has_level: bool) -> None:
        self._scan = scan
        self.centre = scan.centre
        self._has_level = has_level
        self._root: Floats | None = None
        self._variances = np.empty(0)
        self._updates = 0

    def at(self, root: Floats) -> Floats:
        """Each node's variance, per unit of scale."""
        if not self._has_level:
            # The last column is zero; any small value makes the root invertible.
            root = root.copy()
            root[-1, -1] = 1e-6 * np.abs(root).max()
        if self._root is not None and self._updates < _UPDATES_PER_REFRESH:
            relative = np.linalg.solve(root, self._root)
            ratios, turn = np.linalg.eigh(relative @ relative.T)
            # After a large fall, the rounding of the old variances would swamp the new.
            if ratios[0] > 0 and ratios[-1] < _LARGEST_FALL:
                changed = np.abs(ratios - 1) > _TOLERANCE
                directions = root @ turn
                if changed.any():
                    self._variances += self._scan.weighted_squares(
                        directions[:, changed].T, 1 - ratios[changed]
                    )
                    np.maximum(self._variances, 0, out=self._variances)
                    self._updates += 1
                self._root = directions * np.sqrt(np.where(changed, 1, ratios))
                return self._variances
        self._variances = self._scan.weighted_squares(root.T, np.ones(len(root))).astype(float)
        self._root = root
        self._updates = 0
        return self._variances
