"""The messages that the simulator sends, queued in the order they must arrive."""

from collections import deque
from typing import NamedTuple

import numpy as np
import orjson

from gfs_sim.world.world import Delivery
from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.devices.wire.topics import Topics

# Brokers limit a message's size, so a large network announces itself in parts.
_IDS_PER_BATCH = 10_000


class Message(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False


class Outbox:
    """Encodes as a gateway would, in batches, or as the devices would, `per_node`."""

    def __init__(self, topics: Topics, ids: tuple[str, ...], per_node: bool) -> None:
        self.messages: deque[Message] = deque()
        self._topics = topics
        self._ids = np.array(ids, dtype=object)
        self._per_node = per_node

    def availability(self, nodes: Indices, online: Mask) -> None:
        """Announce the state that `nodes` have in `online`."""
        if self._per_node:
            self.messages.extend(
                Message(self._topics.node(name, "availability"), state, retain=True)
                for name, state in zip(
                    self._ids[nodes],
                    np.where(online[nodes], b"online", b"offline").tolist(),
                    strict=True,
                )
            )
            return
        for start in range(0, len(nodes), _IDS_PER_BATCH):
            part = nodes[start : start + _IDS_PER_BATCH]
            names, up = self._ids[part], online[part]
            self._add(
                self._topics.availability, online=names[up].tolist(), offline=names[~up].tolist()
            )

    def tick(self, tick: int, clock: dict[str, float]) -> None:
        self._add(self._topics.tick, tick=tick, **clock)

    def truth(self, tick: int, values: Floats) -> None:
        """NaN goes as null."""
        self._add(self._topics.truth, tick=tick, values=values)

    def readings(self, delivery: Delivery) -> None:
        values = dict(zip(self._ids[delivery.nodes], delivery.values.tolist(), strict=True))
        if self._per_node:
            for name, value in values.items():
                self._add(self._topics.node(name, "reading"), value=value, tick=delivery.tick)
        else:
            self._add(self._topics.readings, tick=delivery.tick, values=values)

    def _add(self, topic: str, **content: object) -> None:
        payload = orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)
        self.messages.append(Message(topic, payload))
