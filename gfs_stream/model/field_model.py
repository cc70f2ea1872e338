"""What every model boils down to: a factor of the field's prior covariance."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from gfs_stream.base.arrays import Floats
from gfs_stream.base.types import Positions
from gfs_stream.model.dynamics import Dynamics, Tile, Tiling

# μ = 1/(κ₀ − 1) bounds the condition number of G_S by κ₀; the paper takes κ₀ = 100.
PAPER_MU = 1 / 99


class Warp(Protocol):
    """A monotone change of units in which the field is closer to Gaussian."""

    def forward(self, readings: Floats) -> Floats:
        """Readings in the model's units: finite for every finite reading."""

    def backward(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """A Gaussian estimate in the model's units as a value and a variance in the user's."""


def warped(warp: Warp | None, readings: Floats) -> Floats:
    """Readings in the units of a model, which may have no warp."""
    return readings if warp is None else warp.forward(readings)


def unwarped(warp: Warp | None, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """An estimate in the user's units."""
    return (mean, variance) if warp is None else warp.backward(mean, variance)


class Behaviour(NamedTuple):
    """What the engine asks of a kind of model.

    `within_modes`: the field has nothing outside the factor's columns, so all that is local to a
    node is noise, and the samples must see every mode. `polished`: exchanges improve the first
    selection before any sensor is woken; the paper starts from Algorithm 1's set as it is.
    """

    within_modes: bool
    polished: bool


KINDS = {
    "bandlimited": Behaviour(within_modes=True, polished=False),
    "smooth": Behaviour(within_modes=False, polished=True),
    "learned": Behaviour(within_modes=False, polished=True),
}


@dataclass(frozen=True, eq=False)
class FieldModel:
    """A field is `mean + factor @ z` with z white, and a reading adds white noise.

    `factor` is N×K in C order, a row per id. `mu` is the noise variance relative to that of z.
    A graph model knows only the shape of the covariance, so its level and scale are estimated
    from the readings. A learned model has a `mean` and is in the readings' units, after `warp`.
    With `dynamics` it has memory, and `factor` serves only where that is not used.
    The `unlearned` nodes had too little history to learn from.
    """

    kind: Literal["bandlimited", "smooth", "learned"]
    ids: tuple[str, ...]
    factor: Floats
    mu: float = PAPER_MU
    mean: Floats | None = None
    warp: Warp | None = None
    positions: Positions | None = None
    notes: tuple[str, ...] = ()
    dynamics: Dynamics | Tiling | None = None
    unlearned: tuple[str, ...] = ()

    @property
    def behaviour(self) -> Behaviour:
        return KINDS[self.kind]

    def local_variance(self, noise: float) -> float:
        """How much of `noise` is part of the field, and so unknown at an unsampled node."""
        return 0.0 if self.behaviour.within_modes else noise

    def part(self, tile: Tile) -> "FieldModel":
        """A tile as a model of its own, for a filter. Its factor is cut to the leading pattern."""
        ids = tuple(self.ids[node] for node in tile.nodes.tolist())
        factor = self.factor[tile.nodes, :1]
        return FieldModel(
            self.kind, ids, factor, self.mu, tile.mean, tile.warp, dynamics=tile.dynamics
        )


def is_learned(model: FieldModel | None) -> bool:
    """From readings, by `fit` or by the daemon."""
    return model is not None and model.mean is not None
