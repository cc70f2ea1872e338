"""The retained `state` message, from which a restarted daemon carries on."""

import base64
import hashlib
from dataclasses import dataclass

import numpy as np
import orjson

from gfs_stream.base.arrays import Indices, Mask
from gfs_stream.model.field_model import FieldModel

_VERSION = 1
_MOST_HOLDS = 10_000
_LONGEST_ID = 1000


@dataclass(frozen=True, eq=False)
class State:
    """`selected` is empty if it was chosen for another model or budget. See `Controller.holds`."""

    tick: int | None
    selected: Indices
    offline: Mask
    holds: Indices


class OtherNodes(ValueError):
    pass


def members_in(selection: bytes) -> list[str]:
    """The nodes that a retained `selection` had asked to sample; none if it is not one."""
    try:
        stored = orjson.loads(selection)
        members = stored["nodes"] + stored.get("audit", [])
    except (ValueError, TypeError, LookupError):
        return []
    return (
        [name for name in members if isinstance(name, str) and 0 < len(name) <= _LONGEST_ID]
        if isinstance(members, list)
        else []
    )


class StateCodec:
    def __init__(self, model: FieldModel, budget: int) -> None:
        self._node_count, self._budget = len(model.ids), budget
        self._nodes = hashlib.sha256(orjson.dumps(model.ids)).hexdigest()[:16]
        # A few prior covariances tell models apart, and unlike a hash they survive rounding.
        rows = model.factor[np.linspace(0, len(model.ids) - 1, 4).astype(int)]
        self._model = [float(f"{variance:.6g}") for variance in rows @ rows.sum(axis=0)]

    def encode(self, state: State) -> bytes:
        return orjson.dumps(
            {
                "version": _VERSION,
                "nodes": self._nodes,
                "model": self._model,
                "budget": self._budget,
                "tick": state.tick,
                "selected": state.selected.tolist(),
                "offline": base64.b64encode(np.packbits(state.offline).data).decode(),
                "holds": state.holds[:_MOST_HOLDS].tolist(),
            }
        )

    def decode(self, payload: bytes) -> State:
        """Raises ValueError, with the reason, for a state that is of no use to this daemon."""
        try:
            stored = orjson.loads(payload)
            if stored["version"] != _VERSION:
                raise ValueError("it was written by a newer release")
            if stored["nodes"] != self._nodes:
                raise OtherNodes("it belongs to another set of nodes")
            bits = np.frombuffer(base64.b64decode(stored["offline"], validate=True), np.uint8)
            selected, tick = np.array(stored["selected"], np.intp), stored["tick"]
            holds = np.array(stored.get("holds", []), np.intp).reshape(-1, 3)
            same = stored["budget"] == self._budget and np.allclose(
                stored["model"], self._model, rtol=0, atol=1e-4 * max(map(abs, self._model))
            )
        except (orjson.JSONDecodeError, TypeError, LookupError, OverflowError):
            raise ValueError("it is damaged") from None
        if (
            len(bits) != -(-self._node_count // 8)
            or selected.ndim != 1
            or not all(0 <= node < self._node_count for node in (*selected, *holds[:, 0]))
            or not ((holds >= 0) & (holds < 2**40)).all()
            or not (tick is None or (type(tick) is int and abs(tick) < 2**62))
        ):
            raise ValueError("it is damaged")
        offline = np.unpackbits(bits, count=self._node_count).astype(bool)
        return State(tick, selected if same else selected[:0], offline, holds)
