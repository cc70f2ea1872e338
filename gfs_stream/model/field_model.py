"""What every model boils down to: a factor of the field's prior covariance."""

from dataclasses import dataclass
from typing import Literal, Protocol

from gfs_stream.base.arrays import Floats
from gfs_stream.base.types import Positions

# μ = 1/(κ₀ − 1) bounds the condition number of G_S by κ₀; the paper takes κ₀ = 100.
PAPER_MU = 1 / 99


class Warp(Protocol):
    """A monotone change of units in which the field is closer to Gaussian."""

    def forward(self, readings: Floats) -> Floats:
        """Readings in the model's units: finite for every finite reading."""

    def backward(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """A Gaussian estimate in the model's units as a value and a variance in the user's."""


@dataclass(frozen=True, eq=False)
class FieldModel:
    """A field is `mean + factor @ z` with z white, and a reading adds white noise.

    `factor` is N×K in C order, a row per id. `mu` is the noise variance relative to that of z.
    A graph model knows only the shape of the covariance, so its level and scale are estimated
    from the readings. A learned model has a `mean` and is in the readings' units, after `warp`.
    """

    kind: Literal["bandlimited", "smooth", "learned"]
    ids: tuple[str, ...]
    factor: Floats
    mu: float = PAPER_MU
    mean: Floats | None = None
    warp: Warp | None = None
    positions: Positions | None = None
    notes: tuple[str, ...] = ()

    def local_variance(self, noise: float) -> float:
        """How much of `noise` is part of the field, and so unknown at an unsampled node.

        The paper's field has none. For the other models, noise is whatever is local to one node.
        """
        return 0.0 if self.kind == "bandlimited" else noise
