"""A folder of computed bases, so that a restart on a large network takes a moment."""

import hashlib
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from gfs_stream.base.atomic import replacing
from gfs_stream.base.machine import require_memory
from gfs_stream.model.graph.basis import Modes, Operator, lowest_modes

_FORMAT = 1  # part of the key, so a release with another format simply computes its own


def cached_modes(
    folder: Path | None,
    weights: csr_array,
    count: int,
    operator: Operator,
    most_components: int | None = None,
) -> tuple[Modes, tuple[str, ...]]:
    """`lowest_modes`, and notes on the cache. Trouble with the cache is never an error."""
    if folder is None:
        return lowest_modes(weights, count, operator, most_components), ()

    key = _key(weights, count, operator, most_components)
    path = Path(folder) / f"basis-{key}.npz"
    notes: tuple[str, ...] = ()
    require_memory(8 * 2 * weights.shape[0] * count, f"a basis of {count:,} × {weights.shape[0]:,}")
    try:
        return _load(path, key), (f"Read the basis from {path}.",)
    except (FileNotFoundError, NotADirectoryError):
        pass
    except Exception as error:  # zipfile and NumPy have many ways to say "damaged"
        notes += (f"The cached basis {path} is damaged ({error}), so it was computed again.",)

    modes = lowest_modes(weights, count, operator, most_components)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as file:
            np.savez(file, key=key, eigenvalues=modes.eigenvalues, vectors=modes.vectors)
    except OSError as error:
        notes += (f"The basis could not be cached in {folder}: {error.strerror}.",)
    return modes, notes


def _key(weights: csr_array, *settings: object) -> str:
    weights = weights.sorted_indices()
    digest = hashlib.sha256(repr((_FORMAT, weights.shape, settings)).encode())
    for array, kind in (weights.indptr, "<i8"), (weights.indices, "<i8"), (weights.data, "<f8"):
        digest.update(np.ascontiguousarray(array, kind).data)
    return digest.hexdigest()[:32]


def _load(path: Path, key: str) -> Modes:
    """Reading an array from a zip file checks its CRC."""
    with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
        if stored["key"] != key:
            raise ValueError("it belongs to another network")
        return Modes(stored["eigenvalues"], stored["vectors"])
