"""The model file: a NumPy `.npz` archive of plain arrays with a JSON header, and no pickle."""

import json
import math
import os
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import Any, BinaryIO

import numpy as np

from gfs_stream.base.arguments import as_path, expect
from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.base.atomic import replacing
from gfs_stream.base.errors import InputError, NewerFormat
from gfs_stream.base.types import Positions
from gfs_stream.model.dynamics import Dynamics, Tile, Tiling
from gfs_stream.model.field_model import KINDS, FieldModel
from gfs_stream.model.warp import PiecewiseWarp

FORMAT = "gfs-stream model"
VERSION = 2
MAX_BYTES = 2**31

_OF_A_TILE = ("nodes", "mean", "warp", "modes", "persistence", "noise")
_NONE = np.empty(0)
_ZIP_MAGIC = b"PK\x03\x04"
# What zipfile and NumPy raise, between them, on flipped or missing bytes.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(ValueError, TypeError, SyntaxError, TokenError, OverflowError, MemoryError),
)


def save_model(model: FieldModel, path: str | os.PathLike[str]) -> None:
    """Write `model` to `path`. A crash or an error leaves whatever was there before."""
    expect(model, FieldModel, "the model")
    path = as_path(path)
    header: dict[str, object] = {
        "format": FORMAT,
        "version": VERSION,
        "kind": model.kind,
        "ids": model.ids,
        "mu": float(model.mu),
        "geographic": bool(model.positions is not None and model.positions.geographic),
        "notes": model.notes,
        "unlearned": model.unlearned,
    }
    floats = {"factor": model.factor}
    if model.mean is not None:
        floats["mean"] = model.mean
    if model.positions is not None:
        floats["positions"] = model.positions.coordinates
    if model.warp is not None and not isinstance(model.warp, PiecewiseWarp):
        raise InputError(f"a model file cannot hold a warp of type {type(model.warp).__name__}")
    if model.warp is not None:
        header["widening"] = float(model.warp.widening)
    floats |= _warp_arrays(model.warp)
    if model.dynamics is not None:
        header["step"] = model.dynamics.step
        floats |= _dynamics_arrays(model.dynamics)
    arrays: dict[str, Any] = {name: np.asarray(array, "<f8") for name, array in floats.items()}
    # The archive's own directory has no checksum, so a damaged name would just lose an array.
    header["arrays"] = list(arrays)
    with replacing(Path(path)) as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def _warp_arrays(warp: PiecewiseWarp | None) -> dict[str, Floats]:
    return {} if warp is None else {"warp": np.stack([warp.readings, warp.levels])}


def _dynamics_arrays(dynamics: Dynamics | Tiling) -> dict[str, Floats]:
    """A tile's arrays are named as a whole model's, after its number: `7/modes`."""
    if isinstance(dynamics, Dynamics):
        noise = dynamics.noise + np.zeros(len(dynamics.modes))
        return {"modes": dynamics.modes, "persistence": dynamics.persistence, "noise": noise}
    floats = {"owners": dynamics.owners.astype(float)}
    for number, tile in enumerate(dynamics.tiles):
        own = {"nodes": tile.nodes.astype(float), "mean": tile.mean}
        own |= _warp_arrays(tile.warp) | _dynamics_arrays(tile.dynamics)
        floats |= {f"{number}/{name}": array for name, array in own.items()}
    return floats


def load_model(path: str | os.PathLike[str]) -> FieldModel:
    """Read a file written by `save_model`. Anything else is an `InputError`."""
    path = as_path(path)
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    try:
        with file:
            return _read(file)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    except _DAMAGE as error:
        cause = " ".join(str(error).split())[:120]
        raise InputError(
            f"{path}: the model file is damaged ({cause}); copy it again or rerun `gfs-stream fit`"
        ) from error


def _read(file: BinaryIO) -> FieldModel:
    foreign = InputError("not a model file; `gfs-stream fit` writes one")
    if file.read(len(_ZIP_MAGIC)) != _ZIP_MAGIC:
        raise foreign
    with zipfile.ZipFile(file) as archive:
        if "header.npy" not in archive.namelist():
            raise foreign
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise InputError(f"the model unpacks to more than {MAX_BYTES >> 30} GiB")
        try:
            header = json.loads(_member(archive, "header").tobytes())
        except ValueError:
            raise foreign from None
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise foreign
        _check_version(header.get("version"))
        listed: Any = header.get("arrays")
        _require(_is_text_list(listed), "no list of arrays")
        arrays, members = {}, set(archive.namelist())
        for name in listed:
            _require(f"{name}.npy" in members, f"{name} is missing")
            array = _member(archive, name)
            _require(array.dtype.kind == "f", f"{name} does not hold real numbers")
            arrays[name] = np.ascontiguousarray(array, np.float64)
    return _assemble(header, arrays)


def _member(archive: zipfile.ZipFile, name: str) -> Any:
    with archive.open(f"{name}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        # zipfile verifies the checksum only on reaching the end.
        _require(not member.read(1), f"{name} is longer than it says")
    return array


def _check_version(version: object) -> None:
    if not isinstance(version, int) or version < 1:
        raise ValueError("no version")
    if version > VERSION:
        raise NewerFormat(
            f"the model file has version {version} and this gfs-stream reads up to {VERSION}; "
            "upgrade gfs-stream, or fit the model again with this one"
        )


def _assemble(header: dict[str, Any], arrays: dict[str, Floats]) -> FieldModel:
    kind: Any = header.get("kind")
    ids: Any = header.get("ids")
    mu: Any = header.get("mu")
    notes = header.get("notes", [])
    unlearned = header.get("unlearned", [])
    _require(isinstance(kind, str) and kind in KINDS, "unknown kind of model")
    _require(_is_text_list(ids) and 0 < len(ids) == len(set(ids)), "ids are missing or repeated")
    _require(_is_text_list(notes) and _is_text_list(unlearned), "notes are not text")
    _require(_is_positive(mu), "mu is not a positive number")

    _require("factor" in arrays, "factor is missing")
    factor, mean, coordinates = arrays["factor"], arrays.get("mean"), arrays.get("positions")
    _require(factor.ndim == 2 and len(factor) == len(ids) and factor.size > 0, "factor's shape")
    _require(mean.shape == (len(ids),) if mean is not None else kind != "learned", "mean's shape")
    for name in arrays.keys() - {"positions"}:
        _require(bool(np.isfinite(arrays[name]).all()), f"{name} is not finite")

    positions = None
    if coordinates is not None:
        _require(coordinates.shape in ((len(ids), 2), (len(ids), 3)), "positions' shape")
        positions = Positions(coordinates, geographic=header.get("geographic") is True)
    warp = _warp(arrays, header.get("widening", 1.0))
    dynamics: Dynamics | Tiling | None = None
    if "modes" in arrays:
        dynamics = _dynamics(arrays, len(ids), header.get("step"))
    elif any("/" in name or name == "owners" for name in arrays):
        _require(mean is not None, "mean is missing")
        dynamics = _tiling(arrays, len(ids), header.get("step"))
    return FieldModel(
        kind,
        tuple(ids),
        factor,
        float(mu),
        mean,
        warp,
        positions,
        tuple(notes),
        dynamics,
        tuple(unlearned),
    )


def _warp(arrays: dict[str, Floats], widening: Any) -> PiecewiseWarp | None:
    if (knots := arrays.get("warp")) is None:
        return None
    _require(knots.ndim == 2 and len(knots) == 2 and knots.shape[1] > 1, "warp's shape")
    _require(bool((np.diff(knots) > 0).all()), "warp does not increase")
    _require(_is_positive(widening), "widening is not a positive number")
    return PiecewiseWarp(knots[0], knots[1], float(widening))


def _dynamics(arrays: dict[str, Floats], node_count: int, step: Any) -> Dynamics:
    modes, persistence, noise = (arrays.get(n, _NONE) for n in ("modes", "persistence", "noise"))
    _require("mean" in arrays, "mean is missing")
    _require(modes.shape == (node_count, node_count), "the shape of modes")
    _require(persistence.shape == (node_count,), "persistence's shape")
    _require(bool(((persistence >= 0) & (persistence < 1)).all()), "persistence is not in [0, 1)")
    _require(step is None or _is_positive(step), "step is not a positive number")
    _require(noise.shape == (node_count,) and bool((noise >= 0).all()), "noise is not a variance")
    return Dynamics(modes, persistence, step, noise)


def _tiling(arrays: dict[str, Floats], node_count: int, step: Any) -> Tiling:
    owners = _positions_below(node_count, arrays.get("owners", _NONE), "owners")
    _require(len(owners) == node_count, "the shape of owners")
    tiles = []
    for number in range(owners.max() + 1):
        own = {name: arrays[key] for name in _OF_A_TILE if (key := f"{number}/{name}") in arrays}
        nodes = _positions_below(node_count, own.get("nodes", _NONE), "a tile's nodes")
        _require(len(nodes) > 0, "a tile is missing")
        _require(bool((np.diff(nodes) > 0).all()), "a tile's nodes do not ascend")
        dynamics = _dynamics(own, len(nodes), step)
        _require(own["mean"].shape == nodes.shape, "the shape of a tile's mean")
        tiles.append(Tile(nodes, own["mean"], _warp(own, 1.0), dynamics))
    tiling = Tiling(tuple(tiles), owners)
    _require(sum(map(len, tiling.cores)) == node_count, "a node is not in the tile that owns it")
    return tiling


def _positions_below(count: int, array: Floats, name: str) -> Indices:
    are_whole = bool(((array >= 0) & (array < count) & (array % 1 == 0)).all())
    _require(array.ndim == 1 and are_whole, f"{name} are out of range")
    return array.astype(np.intp)


def _is_positive(value: object) -> bool:
    return isinstance(value, int | float) and 0 < value < math.inf


def _is_text_list(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(item, str) for item in value)


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise ValueError(fault)
