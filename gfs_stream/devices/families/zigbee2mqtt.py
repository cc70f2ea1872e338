"""Zigbee2MQTT."""

from typing import Any

from gfs_stream.devices.families.common import celsius_if_temperature
from gfs_stream.devices.pattern import under


def fields(quantity: str, prefix: str | None) -> dict[str, Any]:
    device, availability, state = under(
        prefix, "zigbee2mqtt", "{id}", "{id}/availability", "bridge/state"
    )

    return {
        "reading_topic": (device,),
        "reading_path": (quantity,),
        "unit": celsius_if_temperature(quantity),
        "time_path": "last_seen",
        "availability_topic": (availability,),
        "bridge_topic": state,
        "battery_topic": (device,),
        "battery_path": "battery",
        "not_devices": r"bridge(/.*)?|.*/(set|get|availability)(/.*)?",
        "id_levels": 3,
    }
