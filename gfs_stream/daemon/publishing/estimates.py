"""Each node's estimate on a topic of its own."""

import numpy as np
import orjson

from gfs_stream.base.errors import InputError
from gfs_stream.daemon.core.settings import Settings
from gfs_stream.engine.controller import Field
from gfs_stream.engine.nodes.states import State

MOST_ESTIMATES = 10_000


def are_wanted(settings: Settings) -> bool:
    return settings.estimates or settings.home_assistant


def check_size(settings: Settings, node_count: int) -> None:
    count = max(node_count, settings.max_nodes if settings.discover else 0) + len(settings.places)
    if are_wanted(settings) and count > MOST_ESTIMATES:
        raise InputError(
            f"--estimates and --home-assistant serve up to {MOST_ESTIMATES:,} nodes, not "
            f"{count:,}: read the field topic instead"
        )


def payload_of(field: Field, position: int, suspect: str | None) -> bytes:
    return orjson.dumps(
        {
            "tick": field.tick,
            "value": float(field.values[position]),
            "std": float(field.std[position]),
            "state": State(field.conditions.states[position]).label if field.conditions else None,
            "wild": bool(np.any(field.wild == position)),
            "suspect": suspect,
        }
    )
