"""What each node is told, and what is told of each node: commands, estimates, discovery."""

import hashlib
from collections.abc import Iterator

import numpy as np
import orjson

from gfs_stream.base.errors import InputError
from gfs_stream.daemon.mqtt.outbox import Message, NodeFeed
from gfs_stream.daemon.settings import Settings
from gfs_stream.devices.table import Pattern
from gfs_stream.devices.topics import Topics
from gfs_stream.engine.controller import Field, Selection

_MOST_ESTIMATES = 10_000


class NodeTopics:
    """Lives on the event loop."""

    def __init__(self, ids: tuple[str, ...], settings: Settings) -> None:
        self._ids, self._settings, self._topics = ids, settings, Topics(settings.network)
        self._wants_estimates = settings.estimates or settings.home_assistant
        if self._wants_estimates and len(ids) > _MOST_ESTIMATES:
            raise InputError(
                f"a topic for each estimate is for up to {_MOST_ESTIMATES:,} nodes, not "
                f"{len(ids):,}: read the field topic instead"
            )
        self._templates = [
            (Pattern(devices.command_topic), devices, frozenset(devices.nodes))
            for devices in settings.devices
            if devices.command_topic is not None
        ]
        self._awake: set[int] | None = None
        self._field: Field | None = None
        self._commands = NodeFeed(len(ids), self._command)
        self._estimates = NodeFeed(len(ids), self._estimate)
        self._discovery = NodeFeed(len(ids), self._announcement)
        self.feeds = [self._commands, self._estimates, self._discovery]
        if settings.home_assistant:
            self._discovery.send_all()

    def follow_selection(self, selection: Selection) -> None:
        if not self._settings.commands:
            return
        before = self._awake or set()
        if self._awake is None:
            self._commands.send_all()
        self._awake = {*selection.nodes.tolist(), *selection.audit.tolist()}
        if self._awake != before:
            self._commands.send_first([*(self._awake - before), *(before - self._awake)])

    def follow_field(self, field: Field) -> None:
        if self._wants_estimates:
            self._field = field
            self._estimates.send_all()

    def farewells(self, earlier_members: list[str]) -> Iterator[Message]:
        """`sleep` for the nodes that an earlier run woke, and that have since left the network."""
        if self._settings.commands:
            for node_id in set(earlier_members).difference(self._ids):
                yield Message(self._topics.node(node_id, "command"), b"sleep")

    def _command(self, node: int) -> Iterator[Message]:
        node_id, awake = self._ids[node], node in (self._awake or ())
        yield Message(self._topics.node(node_id, "command"), b"sample" if awake else b"sleep")
        for pattern, devices, listed in self._templates:
            if not listed or node_id in listed:
                # Asked again, since the last message took time and the answer may have changed.
                awake = node in (self._awake or ())
                payload = devices.command_sample if awake else devices.command_sleep
                yield Message(pattern.topic_for(node_id), payload.encode(), devices.command_retain)

    def _estimate(self, node: int) -> Iterator[Message]:
        if (field := self._field) is not None:
            estimate = {
                "tick": field.tick,
                "value": float(field.values[node]),
                "std": float(field.std[node]),
                "wild": bool(np.any(field.wild == node)),
            }
            yield Message(self._topics.node(self._ids[node], "estimate"), orjson.dumps(estimate))

    def _announcement(self, node: int) -> Iterator[Message]:
        node_id, network = self._ids[node], self._settings.network
        estimate = self._topics.node(node_id, "estimate")
        config = {
            "name": node_id,
            "unique_id": _slug(network, node_id),
            "state_topic": estimate,
            "value_template": "{{ value_json.value }}",
            "json_attributes_topic": estimate,
            "json_attributes_template": "{{ {'std': value_json.std} | tojson }}",
            "availability_topic": self._topics.status,
            "state_class": "measurement",
            "suggested_display_precision": 2,
            "device": {"identifiers": [_slug(network)], "name": f"gfs-stream {network}"},
            "origin": {"name": "gfs-stream"},
        }
        if self._settings.unit:
            config["unit_of_measurement"] = self._settings.unit
        yield Message(f"homeassistant/sensor/{config['unique_id']}/config", orjson.dumps(config))


def _slug(*names: str) -> str:
    """Home Assistant allows only letters, digits, - and _ in a discovery topic."""
    return "gfs_" + hashlib.sha256(orjson.dumps(names)).hexdigest()[:16]
