"""The retained `state` message, from which a restarted daemon carries on."""

import base64
import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import orjson

from gfs_stream.base.arrays import Indices, Mask
from gfs_stream.daemon.core.packing import pack, unpack
from gfs_stream.engine.live import LiveController
from gfs_stream.engine.snapshot import Snapshot

_STANDING = 1  # the version of a run in which each tick stands alone
_IN_TURNS = 2
_MOST_HOLDS = 10_000
_MOST_NODES_IN_TURNS = 5000  # beyond, the turns would make the message too large for a broker
_MOST_BYTES_OF_TURNS = 2**24


@dataclass(frozen=True, eq=False)
class State:
    """`selected` is empty if it was chosen for another model or budget. See `Controller.holds`.

    Where nodes take turns, it also has the Unix `time` at which `tick` opened, and the `turns`.
    """

    tick: int | None
    selected: Indices
    offline: Mask
    holds: Indices
    time: float | None = None
    turns: Snapshot | None = None


class OtherNodes(ValueError):
    pass


class StateCodec:
    """A run whose nodes do not take turns writes version 1, which every release reads."""

    def __init__(self, controller: LiveController) -> None:
        ids = controller.ids
        self._controller = controller
        self._node_count = len(ids)
        self._budget = controller.policy.budget
        self._nodes = hashlib.sha256(orjson.dumps(ids)).hexdigest()[:16]
        self._model: list[float] | None = None
        if not controller.takes_turns:
            # A few prior covariances tell models apart, and unlike a hash they survive rounding.
            rows = controller.model.factor[np.linspace(0, len(ids) - 1, 4).astype(int)]
            self._model = [float(f"{variance:.6g}") for variance in rows @ rows.sum(axis=0)]

    def encode(self, tick: int | None, time: float | None, selected: Indices) -> bytes:
        controller = self._controller
        stored: dict[str, Any] = {"version": _STANDING, "nodes": self._nodes}
        if self._model is not None:
            stored |= {"model": self._model, "budget": self._budget}
        else:
            stored |= {"version": _IN_TURNS, "time": time}
            if self._node_count <= _MOST_NODES_IN_TURNS:
                stored["turns"] = base64.b64encode(pack(controller.turns())).decode()
        stored["tick"] = tick
        stored["selected"] = selected.tolist()
        stored["offline"] = base64.b64encode(np.packbits(~controller.announced).data).decode()
        return orjson.dumps(stored | {"holds": controller.holds[:_MOST_HOLDS].tolist()})

    def decode(self, payload: bytes) -> State:
        """Raises ValueError, with the reason, for a state that is of no use to this daemon."""
        try:
            stored = orjson.loads(payload)
            if stored["version"] not in (_STANDING, _IN_TURNS):
                raise ValueError("it was written by a newer release")
            if stored["nodes"] != self._nodes:
                raise OtherNodes("it belongs to another set of nodes")
            bits = np.frombuffer(base64.b64decode(stored["offline"], validate=True), np.uint8)
            selected = np.array(stored["selected"], np.intp)
            tick = stored["tick"]
            holds = np.array(stored.get("holds", []), np.intp).reshape(-1, 3)
            same = self._model is None or (
                stored["version"] == _STANDING
                and stored["budget"] == self._budget
                and np.allclose(
                    stored["model"], self._model, rtol=0, atol=1e-4 * max(map(abs, self._model))
                )
            )
            time = stored.get("time")
            turns = stored.get("turns") if self._model is None else None
            turns = turns and unpack(base64.b64decode(turns), _MOST_BYTES_OF_TURNS)
        except (orjson.JSONDecodeError, TypeError, LookupError, OverflowError):
            raise ValueError("it is damaged") from None
        if (
            len(bits) != -(-self._node_count // 8)
            or selected.ndim != 1
            or not all(0 <= node < self._node_count for node in (*selected, *holds[:, 0]))
            or not ((holds >= 0) & (holds < 2**40)).all()
            or not (tick is None or (type(tick) is int and abs(tick) < 2**62))
            or not (time is None or (type(time) in (int, float) and abs(time) < 2**62))
        ):
            raise ValueError("it is damaged")
        offline = np.unpackbits(bits, count=self._node_count).astype(bool)
        return State(tick, selected if same else selected[:0], offline, holds, time, turns)
