"""Reconstruction from one tick's readings: kriging, or the paper's regularised least squares.

`auto` is the posterior mean with a free level and β from the restricted likelihood. The other
choices are the paper's T_VS (T_S + βI)⁻¹ y. They take their uncertainty from `auto` too: the error
to expect of any estimate is the posterior variance plus its squared distance from that mean.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.base.errors import InputError
from gfs_stream.base.limits import LARGEST_READING
from gfs_stream.engine.estimation.interface import (
    NO_INNOVATIONS,
    Estimate,
    Innovations,
    estimate_of,
)
from gfs_stream.engine.estimation.reconstruction.design import Design
from gfs_stream.engine.estimation.reconstruction.likelihood import NoiseLevel
from gfs_stream.engine.estimation.reconstruction.outliers import find_outliers
from gfs_stream.engine.estimation.reconstruction.persistence import Persistence
from gfs_stream.engine.estimation.reconstruction.variance import ExactVariances, TrackedVariances
from gfs_stream.engine.policy import Beta
from gfs_stream.model.field_model import FieldModel
from gfs_stream.model.scan import LARGE, products, scan_of


class Reconstructor:
    """Each field from its own tick's readings. Ticks pool only what they learn of the noise.

    `kept_inverse` gives G_S⁻¹ for a list of nodes if selection has it, which `mu` then reuses.
    """

    def __init__(
        self,
        model: FieldModel,
        beta: Beta = "auto",
        *,
        reject_wild: bool = False,
        kept_inverse: Callable[[Indices], Floats | None] = lambda nodes: None,
    ) -> None:
        if beta not in ("auto", "mu", "paper") and (
            isinstance(beta, str) or not 0 <= beta < math.inf
        ):
            raise InputError(
                f"beta must be auto, mu, paper or a number of at least 0, not {beta!r}"
            )
        self._model = model
        self._beta = beta
        self._reject_wild = reject_wild
        self._free_level = model.mean is None
        self.noise_level = NoiseLevel(model.mu, learned=not self._free_level)
        self._scan = scan_of(model) if len(model.ids) >= LARGE else None
        self._variances = (
            ExactVariances(model.factor)
            if self._scan is None
            else TrackedVariances(self._scan, self._free_level)
        )
        self._persistence = Persistence(len(model.ids)) if model.behaviour.within_modes else None
        self._design: Design | None = None
        self._unit_variances: tuple[Design, float, Floats] | None = None
        self._smallest_leverages: Floats | None = None
        self._kept_inverse = kept_inverse
        self._last: tuple[Design, Floats] | None = None

    def prepare(self, nodes: Indices) -> None:
        """Do now the work that does not depend on the readings of `nodes`."""
        if len(nodes):
            self._variances_at(self._design_for(nodes))

    def estimate(self, nodes: ArrayLike, readings: ArrayLike) -> Estimate:
        """The field, given `readings` at the distinct `nodes`, of which there must be one."""
        model = self._model
        noise_level = self.noise_level
        nodes = np.array(nodes, np.intp)
        readings = np.asarray(readings, float)
        if not 0 < len(nodes) == len(readings) or not np.abs(readings).max() <= LARGEST_READING:
            raise InputError("an estimate needs one finite reading for each of at least one node")
        if model.warp is not None:
            readings = model.warp.forward(readings)
        if model.mean is not None:
            readings = readings - model.mean[nodes]

        design = self._design_for(nodes)
        projection = design.project(readings)
        wild = nodes[:0]
        asked = len(nodes)
        if self._reject_wild and len(
            out := find_outliers(design, readings, projection, noise_level)
        ):
            wild = nodes[out]
            nodes = np.delete(nodes, out)
            readings = np.delete(readings, out)
            design = self._design_for(nodes)
            projection = design.project(readings)

        self._last = design, readings
        scale = noise_level.observe(design, design.misfits(projection))
        z, offset = design.coefficients(projection, noise_level.beta)
        variances = scale * self._variances_at(design)
        if self._persistence is not None:
            share = self._persistence.observe(nodes, projection.rest, design.rest_freedom)
            if share:
                variances += share * scale * noise_level.beta
        if self._beta == "auto":
            values = self._scan.field(z, offset) if self._scan else model.factor @ z + offset
        else:
            shifted = self._shifted_coefficients(nodes, readings, asked)
            values, posterior = products(model.factor, shifted, z)
            variances += (values - posterior - offset) ** 2

        if model.mean is not None:
            values += model.mean
        if model.warp is not None:
            values, variances = model.warp.backward(values, variances)
        return estimate_of(values, variances, wild)

    def innovations(self) -> Innovations:
        """Of the readings in the last estimate. The variances are in the model's unit."""
        if self._last is None or self._last[0].freedom < 1:
            return NO_INNOVATIONS
        design, readings = self._last
        model = self._model
        precision = design.precision(self.noise_level.beta)
        residuals = precision @ readings / precision.diagonal()
        if model.warp is not None:
            levels = readings + (0 if model.mean is None else model.mean[design.nodes])
            exact = np.zeros(len(levels))
            predicted = model.warp.backward(levels - residuals, exact)[0]
            residuals = model.warp.backward(levels, exact)[0] - predicted
        variances = 1 / design.precision(model.mu).diagonal()
        variances += model.local_variance(model.mu) - model.mu
        return Innovations(design.nodes, residuals, variances)

    def _design_for(self, nodes: Indices) -> Design:
        if self._design is None or not np.array_equal(self._design.nodes, nodes):
            betas = self.noise_level.betas
            self._design = Design(self._model.factor, nodes, self._free_level, betas)
        return self._design

    def _variances_at(self, design: Design) -> Floats:
        """Per unit of scale, at the current β."""
        beta = self.noise_level.beta
        if self._unit_variances is None or self._unit_variances[:2] != (design, beta):
            variances = self._variances.at(design.variance_root(beta, self._variances.centre))
            if noise := self._model.local_variance(beta):
                sampled = variances[design.nodes]
                variances = variances + noise
                variances[design.nodes] = sampled
            self._unit_variances = design, beta, variances
        return self._unit_variances[2]

    def _shifted_coefficients(self, nodes: Indices, readings: Floats, asked: int) -> Floats:
        """F_Sᵀ (T_S + βI)⁻¹ y."""
        rows = self._model.factor[nodes]
        if self._beta == "mu" and (inverse := self._kept_inverse(nodes)) is not None:
            return (inverse @ readings) @ rows
        if isinstance(self._beta, str):
            beta = self._model.mu if self._beta == "mu" else self._paper_beta(asked)
        else:
            beta = self._beta
        # As an augmented least-squares problem, which is also right for β = 0 at any rank.
        width = rows.shape[1]
        stacked = np.vstack([rows, math.sqrt(beta) * np.eye(width)])
        z: Floats = np.linalg.lstsq(stacked, np.concatenate([readings, np.zeros(width)]), 1e-10)[0]
        return z

    def _paper_beta(self, sample_count: int) -> float:
        """The M smallest T_ii, summed, over K."""
        factor = self._model.factor
        if self._smallest_leverages is None:
            self._smallest_leverages = np.sort(np.vecdot(factor, factor))
        return float(self._smallest_leverages[:sample_count].sum() / factor.shape[1])
