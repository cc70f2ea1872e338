"""The array types used throughout."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Singles: TypeAlias = NDArray[np.float32]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

NO_NODES: Indices = np.empty(0, np.intp)


def upright(vectors: Floats) -> Floats:
    """Each column with its largest entry positive. LAPACK's signs differ between processors."""
    peaks = vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])]
    return vectors * np.where(peaks < 0, -1.0, 1.0)


def picked(values: NDArray[Any], places: Indices, blank: float = np.nan) -> NDArray[Any]:
    """The entries at `places` along the last axis, and `blank` where a place is −1."""
    result = np.full((*values.shape[:-1], len(places)), blank, values.dtype)
    result[..., places >= 0] = values[..., places[places >= 0]]
    return result
