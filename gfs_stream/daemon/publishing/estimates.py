"""Each node's estimate on a topic of its own, and its sensor in Home Assistant."""

import hashlib
from collections.abc import Iterator, Mapping

import numpy as np
import orjson

from gfs_stream.base.errors import InputError
from gfs_stream.daemon.settings import Settings
from gfs_stream.daemon.transport.outbox import Message
from gfs_stream.devices.topics import Topics, encode_level
from gfs_stream.engine.controller import Field

MOST_ESTIMATES = 10_000


def are_wanted(settings: Settings) -> bool:
    return settings.estimates or settings.home_assistant


def check_size(settings: Settings, node_count: int) -> None:
    count = max(node_count, settings.max_nodes if settings.discover else 0)
    if are_wanted(settings) and count > MOST_ESTIMATES:
        raise InputError(
            f"a topic for each estimate is for up to {MOST_ESTIMATES:,} nodes, not "
            f"{count:,}: read the field topic instead"
        )


def estimate_topics(settings: Settings, topics: Topics, node: str, quantity: int) -> list[str]:
    """The plain topic stands for the first quantity."""
    plain, names = topics.node(node, "estimate"), settings.quantities
    named = [f"{plain}/{encode_level(names[quantity])}"] if len(names) > 1 else []
    return [plain, *named] if quantity == 0 else named


def estimate(field: Field, index: Mapping[str, int], node: str) -> bytes:
    position = index[node]
    return orjson.dumps(
        {
            "tick": field.tick,
            "value": float(field.values[position]),
            "std": float(field.std[position]),
            "wild": bool(np.any(field.wild == position)),
        }
    )


def announcements(settings: Settings, topics: Topics, node: str) -> Iterator[Message]:
    network, names = settings.network, settings.quantities
    for quantity in range(max(len(names), 1)):
        state = estimate_topics(settings, topics, node, quantity)[0]
        # The first keeps its entity, and so its history, when a second is added.
        slug = _slug(network, node, names[quantity]) if quantity else _slug(network, node)
        config = {
            "name": f"{node} {names[quantity]}" if len(names) > 1 else node,
            "unique_id": slug,
            "state_topic": state,
            "value_template": "{{ value_json.value }}",
            "json_attributes_topic": state,
            "json_attributes_template": "{{ {'std': value_json.std} | tojson }}",
            "availability_topic": topics.status,
            "state_class": "measurement",
            "suggested_display_precision": 2,
            "device": {"identifiers": [_slug(network)], "name": f"gfs-stream {network}"},
            "origin": {"name": "gfs-stream"},
        }
        if unit := settings.unit_of(quantity):
            config["unit_of_measurement"] = unit
        yield Message(f"homeassistant/sensor/{slug}/config", orjson.dumps(config))


def erasures(settings: Settings, topics: Topics, node: str) -> Iterator[Message]:
    """What takes a node's estimates off the broker, and out of Home Assistant."""
    if settings.home_assistant:
        yield from (Message(m.topic, b"") for m in announcements(settings, topics, node))
    if are_wanted(settings):
        for quantity in range(max(len(settings.quantities), 1)):
            for topic in estimate_topics(settings, topics, node, quantity):
                yield Message(topic, b"")


def topic_announced(config: bytes) -> str:
    """The state topic of a sensor of Home Assistant, if it is one of ours."""
    try:
        sensor = orjson.loads(config)
        return str(sensor["state_topic"]) if sensor["origin"]["name"] == "gfs-stream" else ""
    except (ValueError, TypeError, LookupError):
        return ""


def _slug(*names: str) -> str:
    """Home Assistant allows only letters, digits, - and _ in a discovery topic."""
    return "gfs_" + hashlib.sha256(orjson.dumps(names)).hexdigest()[:16]
