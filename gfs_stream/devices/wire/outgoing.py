"""The payloads that the daemon publishes."""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
import orjson

from gfs_stream.base.arrays import Indices
from gfs_stream.engine.controller import Field, Selection

# Magic and version, N, tick, samples, estimated MSE, and the offset that the values are added to.
_BINARY_HEADER = struct.Struct("<4sIqIdd")
_BINARY_MAGIC = b"GFS1"


def encode_selection(
    selection: Selection, ids: tuple[str, ...], earlier: Sequence[str] = ()
) -> bytes:
    """`earlier` are members that another run announced; those not kept are `removed` too."""
    nodes = _named(selection.nodes, ids)
    removed = _named(selection.removed, ids)
    if earlier:
        removed += sorted(set(earlier).difference(nodes, removed))
    added = _named(selection.added, ids)
    audit = _named(selection.audit, ids)
    return orjson.dumps(
        {"tick": selection.tick, "nodes": nodes, "added": added, "removed": removed, "audit": audit}
    )


def encode_summary(field: Field, ids: tuple[str, ...]) -> bytes:
    return orjson.dumps(_summary(field, ids))


def encode_field(field: Field, ids: tuple[str, ...], form: str, with_states: bool = False) -> bytes:
    return _binary_field(field) if form == "binary" else _json_field(field, ids, with_states)


def _json_field(field: Field, ids: tuple[str, ...], with_states: bool) -> bytes:
    """orjson writes whole arrays at once, and null for what is not finite."""
    # Seven digits are plenty for an uncertainty, and make it half as long.
    with np.errstate(over="ignore"):
        arrays = {"values": field.values, "std": field.std.astype(np.float32)}
    states = {"states": field.states.tolist()} if with_states else {}
    return orjson.dumps(_summary(field, ids) | arrays | states, option=orjson.OPT_SERIALIZE_NUMPY)


def _binary_field(field: Field) -> bytes:
    """A header, then N values and N standard deviations as little-endian float32."""
    # The offset keeps the digits of a field that varies little about a high level.
    known = np.isfinite(field.values)
    offset = float(field.values[known.argmax()]) if known.any() else 0.0
    error = np.nan if field.estimated_mse is None else field.estimated_mse
    arrays = np.empty((2, len(field.values)), "<f4")
    with np.errstate(over="ignore"):
        arrays[0] = field.values - offset
        arrays[1] = field.std
    header = (_BINARY_MAGIC, len(field.values), field.tick, field.samples, error, offset)
    return _BINARY_HEADER.pack(*header) + arrays.tobytes()


def blank_field(node_count: int) -> Field:
    """No estimate anywhere, as of tick −1."""
    unknown = np.full(node_count, np.nan)
    return Field(unknown, unknown, None, np.empty(0, np.intp), tick=-1, samples=0, audit_mse=None)


def decode_field(payload: bytes) -> dict[str, Any]:
    """A `field` payload of either form, with `values` and `std` as arrays; NaN stands for null."""
    if not payload.startswith(_BINARY_MAGIC):
        field: dict[str, Any] = orjson.loads(payload)
        return field | {name: np.array(field[name], dtype=float) for name in ("values", "std")}
    _, count, tick, samples, error, offset = _BINARY_HEADER.unpack_from(payload)
    arrays = np.frombuffer(payload, "<f4", 2 * count, _BINARY_HEADER.size).astype(float)
    return {
        "tick": tick,
        "samples": samples,
        "estimated_mse": None if np.isnan(error) else error,
        "values": arrays[:count] + offset,
        "std": arrays[count:],
    }


def _summary(field: Field, ids: tuple[str, ...]) -> dict[str, Any]:
    return {
        "tick": field.tick,
        "samples": field.samples,
        "estimated_mse": field.estimated_mse,
        "wild": _named(field.wild, ids),
        "suspect": _named(field.suspect, ids),
    }


def _named(nodes: Indices, ids: tuple[str, ...]) -> list[str]:
    return [ids[node] for node in nodes.tolist()]
