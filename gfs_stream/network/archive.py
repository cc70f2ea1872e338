"""NumPy's files, read without pickle, and the project's own .npz layout for a network.

A damaged file raises whatever NumPy or SciPy does: read within `Source.blaming`.
"""

import io
import math
from collections.abc import Mapping
from typing import IO, Any, BinaryIO

import numpy as np
import orjson
from numpy.typing import NDArray
from scipy.sparse import coo_array, csc_array, csr_array

from gfs_stream.base.arrays import Floats
from gfs_stream.base.errors import InputError
from gfs_stream.base.limits import check_cells, check_edges, check_nodes
from gfs_stream.base.types import Network, Positions
from gfs_stream.tables.source import Source

VERSION_KEY = "gfs_network_version"
VERSION = 1

Arrays = Mapping[str, NDArray[Any]]


def write_archive(network: Network, file: BinaryIO) -> None:
    """SciPy's layout for a sparse matrix, so `load_npz` reads it too, plus ids and positions."""
    weights = csr_array(network.weights)
    arrays: dict[str, Any] = {
        VERSION_KEY: VERSION,
        "ids": np.frombuffer(orjson.dumps(network.ids), dtype=np.uint8),
        "format": b"csr",
        "shape": weights.shape,
        "data": weights.data,
        "indices": weights.indices,
        "indptr": weights.indptr,
    }
    if network.positions is not None:
        arrays["coordinates"] = network.positions.coordinates
        arrays["geographic"] = network.positions.geographic
        if network.positions.elevations is not None:
            arrays["elevations"] = network.positions.elevations
    if network.costs is not None:
        arrays["costs"] = network.costs
    np.savez(file, **arrays)


def read_arrays(source: Source) -> Arrays:
    """Every array of a .npz file, or the one array of a .npy file."""
    if not source.data.startswith(b"PK"):
        return {"array": _read_array(source.name, io.BytesIO(source.data), len(source.data))}
    archive = source.archive()
    return {
        member.filename[:-4]: _read_array(source.name, archive.open(member), member.file_size)
        for member in archive.filelist
        if member.filename.endswith(".npy")
    }


def _read_array(name: str, file: IO[bytes], size: int) -> NDArray[Any]:
    npy = np.lib.format
    is_first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(f"{name} holds pickled objects, which are never loaded: save plain arrays")
    check_cells(name, math.prod(shape))
    if math.prod(shape) * dtype.itemsize > size:
        raise ValueError(f"too short for an array of shape {shape}")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def sparse_matrix(name: str, arrays: Arrays) -> coo_array:
    """The matrix that `scipy.sparse.save_npz` stored."""
    layout = arrays["format"].astype(str).item()
    shape = tuple(map(int, arrays["shape"]))
    check_nodes(name, max(shape))
    check_edges(name, arrays["data"].size // 2)
    if layout == "coo":
        at = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
        return coo_array((arrays["data"], tuple(at)), shape=shape)
    if layout not in ("csr", "csc"):
        raise InputError(f"{name}: save the matrix as CSR, CSC or COO, not {layout!r}")
    compressed = csr_array if layout == "csr" else csc_array
    matrix = compressed((arrays["data"], arrays["indices"], arrays["indptr"]), shape=shape)
    # SciPy's compiled code trusts the indices.
    matrix.check_format(full_check=True)
    if (np.diff(matrix.indptr) < 0).any():
        raise ValueError("indptr must not decrease")
    return matrix.tocoo()


def stored_nodes(name: str, arrays: Arrays) -> tuple[list[str], Positions | None, Floats | None]:
    """The ids, positions and costs that `write_archive` stored."""
    if (version := arrays[VERSION_KEY].tolist()) != VERSION:
        raise InputError(
            f"{name} is a network of format version {version}; this release reads {VERSION}"
        )
    ids = orjson.loads(arrays["ids"].tobytes())
    if not isinstance(ids, list) or set(map(type, ids)) != {str}:
        raise ValueError("the ids are not a list of strings")
    if not len(set(ids)) == len(ids) == arrays["shape"][0]:
        raise ValueError("there is not one id for each node")
    costs = arrays["costs"].astype(float) if "costs" in arrays else None
    if costs is not None and not (
        costs.shape == (len(ids),) and ((costs >= 0) & (costs < np.inf)).all()
    ):
        raise ValueError("there is not one cost of 0 or more for each node")
    if "coordinates" not in arrays:
        return ids, None, costs
    coordinates = arrays["coordinates"].astype(float)
    geographic = bool(arrays["geographic"])
    if coordinates.shape not in ((len(ids), 2), (len(ids), 2 if geographic else 3)):
        raise ValueError("there is not one position for each node")
    heights = (
        arrays["elevations"].astype(float).reshape(len(ids)) if "elevations" in arrays else None
    )
    return ids, Positions(coordinates, geographic, heights), costs
