"""The retained `state` message, from which a restarted daemon carries on."""

import base64
import hashlib
from dataclasses import dataclass

import numpy as np
import orjson

from gfs_stream.arrays import Indices, Mask
from gfs_stream.model.field_model import FieldModel

_VERSION = 1


@dataclass(frozen=True, eq=False)
class State:
    """`selected` is empty if it was chosen for another model or budget."""

    tick: int | None
    selected: Indices
    offline: Mask


class StateCodec:
    def __init__(self, model: FieldModel, budget: int) -> None:
        self._node_count, self._budget = len(model.ids), budget
        self._nodes = hashlib.sha256(orjson.dumps(model.ids)).hexdigest()[:16]
        # A few prior variances tell models apart, and unlike a hash they survive rounding.
        rows = model.factor[np.linspace(0, len(model.ids) - 1, 4).astype(int)]
        self._model = [float(f"{variance:.6g}") for variance in np.vecdot(rows, rows)]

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
            }
        )

    def decode(self, payload: bytes) -> State:
        """Raises ValueError, with the reason, for a state that is of no use to this daemon."""
        try:
            stored = orjson.loads(payload)
            if stored["version"] != _VERSION:
                raise ValueError("it was written by a newer release")
            if stored["nodes"] != self._nodes:
                raise ValueError("it belongs to another set of nodes")
            bits = np.frombuffer(base64.b64decode(stored["offline"], validate=True), np.uint8)
            selected, tick = np.array(stored["selected"], np.intp), stored["tick"]
            same = stored["budget"] == self._budget and np.allclose(
                stored["model"], self._model, rtol=1e-4, atol=0
            )
        except (orjson.JSONDecodeError, TypeError, LookupError, OverflowError):
            raise ValueError("it is damaged") from None
        if (
            len(bits) != -(-self._node_count // 8)
            or selected.ndim != 1
            or not ((selected >= 0) & (selected < self._node_count)).all()
            or not (tick is None or (type(tick) is int and abs(tick) < 2**62))
        ):
            raise ValueError("it is damaged")
        offline = np.unpackbits(bits, count=self._node_count).astype(bool)
        return State(tick, selected if same else selected[:0], offline)
