"""What the daemon says of itself, as a bystander hears it. The devices know none of this."""

import operator
import struct
from collections.abc import Sequence

import numpy as np
import orjson
import structlog

from gfs_sim.fleet.families.own import level, root
from gfs_stream.base.arrays import Floats
from gfs_stream.devices.wire.outgoing import decode_field

_KEPT_FIELDS = 4

log = structlog.get_logger()


class Observer:
    def __init__(self, network: str, ids: Sequence[str], quantities: Sequence[str]) -> None:
        self.online = False
        self.tick: int | None = None  # of the latest selection
        self.nodes: list[str] = []
        self.asked: set[str] = set()
        self.suspect: list[str] = []
        self.commands: dict[str, bytes] = {}
        self._root = root(network) + "/"
        self._ids = ids
        self._leaves = [f"field/{level(name)}" for name in quantities]
        self._fields: dict[str, list[tuple[int, Floats]]] = {}

    @property
    def filters(self) -> list[str]:
        """`status` is last, so that the other retained messages are in before we act on it."""
        leaves = ("nodes/+/command", "nodes", "selection", "field", "field/+", "status")
        return [self._root + leaf for leaf in leaves]

    @property
    def commands_agree(self) -> bool:
        """Every node has been told what the selection says."""
        return all(
            (self.commands.get(f"nodes/{level(name)}/command") == b"sleep") != (name in self.asked)
            for name in self.nodes
        )

    @property
    def has_one_field(self) -> bool:
        return list(self._fields) == ["field"]

    def estimates(self, tick: int) -> Floats:
        """The latest fields up to `tick`, in our order of nodes and quantities."""
        rows = np.full((len(self._leaves), len(self._ids)), np.nan)
        unnamed = [leaf for leaf in self._leaves if leaf not in self._fields]
        for row, leaf in zip(rows, self._leaves, strict=True):
            for number, values in self._fields.get("field" if unnamed == [leaf] else leaf, ()):
                if number <= tick:
                    row[:] = values
        return rows

    def receive(self, topic: str, payload: bytes, retained: bool) -> None:
        leaf = topic.removeprefix(self._root)
        if leaf == topic:
            return
        try:
            if leaf == "status":
                self.online = payload == b"online"
            elif leaf.endswith("/command"):
                self.commands[leaf] = payload
            elif leaf == "nodes" and payload:
                self.nodes = list(map(str, orjson.loads(payload)["nodes"]))
            elif leaf == "selection" and payload:
                selection = orjson.loads(payload)
                self.asked = {*selection["nodes"], *selection["audit"]}
                self.tick = operator.index(selection["tick"])
            elif leaf in ("field", *self._leaves) and payload and not retained:
                self._on_field(leaf, payload)
        except (ValueError, LookupError, TypeError, struct.error) as error:
            log.warning("ignored a message that is not the daemon's", topic=topic, why=repr(error))

    def _on_field(self, leaf: str, payload: bytes) -> None:
        field = decode_field(payload)
        by_name = dict(zip(self.nodes, field["values"].tolist(), strict=True))
        fields = self._fields.setdefault(leaf, [])
        fields.append((field["tick"], np.array([by_name.get(name, np.nan) for name in self._ids])))
        del fields[:-_KEPT_FIELDS]
        self.suspect = field.get("suspect", [])
