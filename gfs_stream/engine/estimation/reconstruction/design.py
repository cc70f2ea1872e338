"""The linear algebra of one set of reporting nodes, done once for every β and every tick.

The readings are y = m·1 + s·(F_S z + √β·noise), with z and the noise white. A graph model leaves
the level m free, which comes to centring y and F_S; a learned model has none. After one singular
value decomposition of those rows, each quantity is a sum over the spectrum.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gfs_stream.base.arrays import Floats, Indices

_RANK_TOLERANCE = 1e-13


class Projection(NamedTuple):
    """Readings split into their level, their part along each singular vector, and the rest."""

    level: float
    along: Floats
    rest: Floats


class Design:
    """The decomposition of the rows of `factor` at `nodes`, for each of `betas`."""

    def __init__(self, factor: Floats, nodes: Indices, free_level: bool, betas: Floats) -> None:
        self.nodes = nodes
        self.free_level = free_level
        self._betas = betas
        rows = factor[nodes]
        size = float(np.vdot(rows, rows))
        self.mean_row: Floats = rows.mean(axis=0) if free_level else np.zeros(rows.shape[1])
        rows -= self.mean_row
        self.freedom = len(nodes) - free_level

        # Through the smaller Gram matrix, which is several times faster than an SVD.
        tall = rows.shape[0] > rows.shape[1]
        spectrum, vectors = np.linalg.eigh(rows.T @ rows if tall else rows @ rows.T)
        kept = spectrum > _RANK_TOLERANCE * size
        self.spectrum: Floats = spectrum[kept]
        vectors = vectors[:, kept]
        others = (rows if tall else rows.T) @ vectors / np.sqrt(self.spectrum)
        self._left: Floats = others if tall else vectors
        self._right: Floats = vectors if tall else others

        self._precisions = 1 / (betas[:, None] + self.spectrum)
        self.rest_freedom = unseen = self.freedom - len(self.spectrum)
        self.log_determinants: Floats = unseen * np.log(betas) - np.log(self._precisions).sum(
            axis=1
        )

    def project(self, readings: Floats) -> Projection:
        """Split readings along the singular vectors."""
        # Taking one reading off first makes equal readings exactly zero.
        level = readings[0] + (readings - readings[0]).mean() if self.free_level else 0.0
        centred = readings - level
        along = centred @ self._left
        return Projection(float(level), along, centred - self._left @ along)

    def misfits(self, projection: Projection) -> Floats:
        """yᵀH⁻¹y, with H = T_S + βI and the level taken out, for each of the β's."""
        rest = projection.rest @ projection.rest
        return self._precisions @ projection.along**2 + rest / self._betas

    def coefficients(self, projection: Projection, beta: float) -> tuple[Floats, float]:
        """The posterior mean as (z, offset): the field is F·z + offset."""
        z = self._right @ (projection.along * np.sqrt(self.spectrum) / (self.spectrum + beta))
        return z, projection.level - float(self.mean_row @ z)

    def variance_root(self, beta: float, centre: Floats) -> Floats:
        """R such that a node's posterior variance is s²·|[f − centre, 1]·R|²."""
        width = len(centre)
        shrinkage = 1 - np.sqrt(beta / (self.spectrum + beta))
        root = np.zeros((width + 1, width + 1))
        root[:width, :width] = np.eye(width) - (self._right * shrinkage) @ self._right.T
        root[width, :width] = (centre - self.mean_row) @ root[:width, :width]
        root[width, width] = math.sqrt(beta / len(self.nodes)) if self.free_level else 0
        return root

    def precision(self, beta: float) -> Floats:
        """P: H⁻¹ with the level taken out. Leaving reading i out, it residuals by (Py)_i / P_ii."""
        count = len(self.nodes)
        outside = np.eye(count) - self.free_level / count - self._left @ self._left.T
        return (
            self._left / (self.spectrum + beta)
        ) @ self._left.T + self._has_rest * outside / beta

    def normalised_squares(self, projection: Projection, beta: float) -> Floats:
        """(Py)_i² / P_ii, without forming P: each squared leave-one-out miss over its variance."""
        weights = 1 / (self.spectrum + beta)
        squares, outside = self._leverages
        weighted = (
            self._left @ (projection.along * weights) + self._has_rest * projection.rest / beta
        )
        return weighted**2 / np.maximum(squares @ weights + self._has_rest * outside / beta, 1e-300)

    @property
    def _has_rest(self) -> bool:
        """Without one, what seems to lie outside the singular vectors is rounding."""
        return self.rest_freedom > 0

    @cached_property
    def _leverages(self) -> tuple[Floats, Floats]:
        squares = self._left**2
        return squares, np.maximum(1 - self.free_level / len(self.nodes) - squares.sum(axis=1), 0)
