"""Zigbee2MQTT."""

from collections.abc import Iterator
from typing import Any

from gfs_stream.devices.families.common import celsius_if_temperature
from gfs_stream.devices.table import Devices
from gfs_stream.devices.wire.pattern import under
from gfs_stream.devices.wire.records import Record, by_paths

_NEW_IN_EVERY_MESSAGE = ("last_seen", "linkquality", "elapsed")


def fields(quantity: str, prefix: str | None) -> dict[str, Any]:
    device, availability, state = under(
        prefix, "zigbee2mqtt", "{id}", "{id}/availability", "bridge/state"
    )

    return {
        "reading_topic": (device,),
        "reading_path": (quantity,),
        "unit": celsius_if_temperature(quantity),
        "records": _records,
        "time_path": "last_seen",
        "availability_topic": (availability,),
        "bridge_topic": state,
        "battery_topic": (device,),
        "battery_path": "battery",
        "not_devices": r"bridge(/.*)?|.*/(set|get|availability)(/.*)?",
        "id_levels": 3,
    }


def _records(table: Devices, device: str, content: Any) -> Iterator[Record]:
    """Whatever a device reports, Zigbee2MQTT publishes all of its latest values again."""
    values = content.items() if isinstance(content, dict) else ()
    others = frozenset(
        (key, str(value))  # as numbers, -1 and -2 have the same hash
        for key, value in values
        if key not in _NEW_IN_EVERY_MESSAGE and not isinstance(value, dict | list)
    )
    for record in by_paths(table, device, content):
        yield record._replace(others=hash(others))
